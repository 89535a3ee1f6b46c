// What all stages of the chunk codec use.
#pragma once

#include "htcore/codec/simd/table.hpp"
#include "htcore/kernels/isa.hpp"
#include "htcore/support/view.hpp"
#include "htcore/support/workspace.hpp"

#include <cstring>
#include <memory>
#include <stdexcept>

namespace htcore::codec {

// In a tile. Those of a stream may be larger, which `Effort::small` uses.
constexpr Index kMostTileValues = Index{1} << 19;
constexpr Index kMostStreamTileValues = Index{1} << 22;

// A chunk is cut, altered or made up.
class ChunkError : public std::runtime_error {
public:
  using std::runtime_error::runtime_error;
};

inline void require(bool condition, const char *fault) {
  if (!condition) {
    throw ChunkError(fault);
  }
}

inline const simd::Codec &vectorised() { return *kernel_table().codec; }

template <class T> const simd::ValueKernels<T> &vectorised() {
  if constexpr (std::is_same_v<T, float>) {
    return vectorised().f32;
  } else {
    return vectorised().f64;
  }
}

template <class To, class From> To bits_as(From value) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  std::memcpy(&result, &value, sizeof result);
  return result;
}

constexpr int bit_length(std::uint64_t value) { return value == 0 ? 0 : 64 - __builtin_clzll(value); }

// Uninitialised values, and the slack that kernels may touch after them.
template <class T> class Buffer {
public:
  Buffer() = default;
  explicit Buffer(Index count) : bytes_(rounded((count + simd::kSlack) * static_cast<Index>(sizeof(T)))) {}

  [[nodiscard]] T *data() const { return reinterpret_cast<T *>(bytes_.data()); }
  T &operator[](Index at) const { return data()[at]; }
  explicit operator bool() const { return data() != nullptr; }

private:
  // Large buffers have few sizes, so that tiles of any shape reuse the same ones.
  static Index rounded(Index bytes) {
#ifdef HTCORE_SANITIZE
    return bytes;
#else
    return bytes > 512 * kKiB ? round_up(bytes, 1536 * kKiB) : bytes;
#endif
  }

  Workspace<char> bytes_;
};

// Room for a worst case. Its pages take memory only once they are written, which those of a reused buffer have been.
template <class T> class Untouched {
public:
  explicit Untouched(Index count) : values_(new T[count + simd::kSlack]) {}

  [[nodiscard]] T *data() const { return values_.get(); }
  T &operator[](Index at) const { return data()[at]; }

private:
  std::unique_ptr<T[]> values_; // NOLINT(modernize-avoid-c-arrays): a vector would clear them
};

// Within 1e-6, and the same on every machine, which the C library's is not. For x > 0.
inline double log2_of(double x) {
  const auto bits = bits_as<std::int64_t>(x);
  const std::int64_t exponent = (bits - bits_as<std::int64_t>(0.70710678)) >> 52;
  const auto mantissa = bits_as<double>(bits - (exponent * (std::int64_t{1} << 52)));
  const double t = (mantissa - 1) / (mantissa + 1);
  return static_cast<double>(exponent) + (t * (2.88539008 + (t * t * (0.96179669 + (t * t * 0.589)))));
}

// Pseudo-random places to sample, the same in every run.
class Sampler {
public:
  Index below(Index limit) {
    state_ = (state_ * 6364136223846793005U) + 1442695040888963407U;
    return static_cast<Index>((static_cast<__uint128_t>(state_) * static_cast<std::uint64_t>(limit)) >> 64U);
  }

private:
  std::uint64_t state_ = 1;
};

} // namespace htcore::codec
