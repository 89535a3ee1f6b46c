// What the encoder and the decoder of a tile share: its first byte, its ranges and its scaling.
#pragma once

#include "htcore/codec/bits.hpp"
#include "htcore/codec/tiling.hpp"

#include <optional>

namespace htcore::codec {

// The numbers are the format's.
enum class Mode : std::uint8_t { raw, constant, bits, whole, grid, transform, logarithmic, packed };

// A tile's first byte is its mode, plus these.
constexpr std::uint8_t kModeBits = 7;
constexpr std::uint8_t kHasMask = 8;
constexpr std::uint8_t kHasGains = 16;
constexpr std::uint8_t kHasTable = 32;
constexpr std::uint8_t kHasWideLevels = 64;
constexpr std::uint8_t kHasSigns = 128;

// Single values are stored in the chunk's real type.
void put_value(Bytes &out, Type type, double value);
double get_value(ByteReader &in, Type type);

struct Range {
  double low = 0, high = 0;

  [[nodiscard]] double peak() const { return std::max(-low, high); }
};

// From a grid's levels, or a transform's floats, to the values of each group. By default the levels are the values.
struct Scaling {
  double step = 1;
  std::vector<Range> ranges; // for each field; decoded values are clamped to them
  std::vector<std::uint8_t>
      centres;               // for each field, 1 + 254ths of its range, or 0 for its value nearest 0; none on a grid
  std::vector<double> gains; // for each group, or none; 0 where the group is constant
  std::vector<double> constants; // for each group, if there are gains

  // The nearest below that can be stored.
  static double storable_step(double step);
  static double storable_gain(double gain);

  [[nodiscard]] double gain(Index group) const { return gains.empty() ? 1 : gains[group]; }
  [[nodiscard]] double centre(Index field) const;
  [[nodiscard]] simd::Scale scale(Index group) const;

  void write(Type type, Bytes &out) const;
  static Scaling read(const Tile &tile, Type type, bool centred, bool has_gains, ByteReader &in);
};

template <class T, class Level> void to_levels(const T *values, Index size, const simd::Scale &scale, Level *levels) {
  const double factor = scale.unit > 0 ? 1 / scale.unit : 0;
  if constexpr (sizeof(Level) == 4) {
    vectorised<T>().to_levels(values, size, factor, levels);
  } else {
    std::transform(values, values + size, levels,
                   [&](T value) { return bits_as<Level>((value * factor) + 0x1.8p52) - bits_as<Level>(0x1.8p52); });
  }
}

template <class T, class Level> void from_levels(const Level *levels, Index size, const simd::Scale &scale, T *values) {
  if constexpr (sizeof(Level) == 4) {
    vectorised<T>().from_levels(levels, size, scale, values);
  } else {
    std::transform(levels, levels + size, values, [&](Level level) {
      const auto value = static_cast<T>((static_cast<double>(level) * scale.unit) + scale.centre);
      return std::min(static_cast<T>(scale.high), std::max(static_cast<T>(scale.low), value));
    });
  }
}

// Integers as wide as T.
template <class T> using BitsOf = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;

} // namespace htcore::codec
