// A minimal test framework, and data that several tests share. main.cpp runs each TEST on every instruction set.
#pragma once

#include "htcore/codec/bits.hpp"

#include <cmath>
#include <random>
#include <string>

namespace tests {

using namespace htcore;
using namespace htcore::codec;

bool add_test(const char *file, const char *name, void (*run)());
// Throws, and so ends the test, unless the condition holds.
void check(bool condition, const char *text, int line);

#define TEST(name)                                                                                                     \
  void name();                                                                                                         \
  [[maybe_unused]] const bool name##_is_added = add_test(__FILE__, #name, name);                                       \
  void name()

#define CHECK(...) check((__VA_ARGS__), #__VA_ARGS__, __LINE__)

// That the statement takes its input for a bad chunk.
#define CHECK_REFUSES(...) check(refuses([&] { __VA_ARGS__; }), "refuses " #__VA_ARGS__, __LINE__)

template <class Run> bool refuses(const Run &run) {
  try {
    run();
  } catch (const ChunkError &) {
    return true;
  }
  return false;
}

using Integers = std::vector<std::int32_t>;

// The standard's distributions differ between libraries, but its engines do not.
class Random {
public:
  std::uint64_t bits() { return engine_(); }
  Index between(Index least, Index most) { return least + static_cast<Index>(bits() % (most - least + 1)); }
  // Within (0, 1).
  double uniform() { return (static_cast<double>(bits() >> 12U) + 0.5) * 0x1p-52; }
  // Laplacian, with about this mean magnitude.
  std::int32_t laplace(double scale) {
    const auto size = static_cast<std::int32_t>(std::lround(-scale * std::log(uniform())));
    return bits() % 2 == 0 ? size : -size;
  }

private:
  std::mt19937_64 engine_;
};

template <class T, class Make> std::vector<T> generated(Index size, const Make &value_at) {
  std::vector<T> values(size);
  for (Index at = 0; at < size; ++at) {
    values[at] = static_cast<T>(value_at(at));
  }
  return values;
}

// A copy with the slack that kernels may touch.
template <class T> Buffer<T> buffer_of(const std::vector<T> &values) {
  Buffer<T> buffer(static_cast<Index>(values.size()));
  std::fill_n(std::copy(values.begin(), values.end(), buffer.data()), simd::kSlack, T{});
  return buffer;
}

template <class T> bool holds(const Buffer<T> &buffer, const std::vector<T> &values) {
  return std::equal(values.begin(), values.end(), buffer.data());
}

template <class T> Index size_in(const std::vector<T> &values) { return static_cast<Index>(values.size()); }
inline ByteSpan span_of(const Bytes &bytes) { return {bytes.data(), size_in(bytes)}; }
inline Bytes without_last(Bytes bytes) {
  bytes.pop_back();
  return bytes;
}

// The order-0 entropy of all the values, in bytes.
double entropy_bytes(const Integers &values);

} // namespace tests
