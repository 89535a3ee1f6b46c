// A tile's values as the encoder works on them: dense, in float32 or float64, and with its mask found.
#pragma once

#include "htcore/codec/mask.hpp"
#include "htcore/codec/moments.hpp"
#include "htcore/codec/options.hpp"
#include "htcore/codec/tile_format.hpp"

namespace htcore::codec {

template <class T> struct TileValues {
  TileValues(const Array &array, const Options &options, const Tile &tile);

  [[nodiscard]] T *group(Index number) const { return values.data() + (number * group_size); }
  [[nodiscard]] Range range() const;
  [[nodiscard]] std::vector<Moments> moments() const;
  // As `moments`, but only their counts and ranges.
  [[nodiscard]] std::vector<Moments> extremes() const;
  // Moves all values with these bits into the mask.
  void leave_out(T value);
  // Moves the largest value into the mask if it dwarfs all others, as a fill value does. Returns whether it has.
  bool leave_out_peak();

  Type type; // real
  bool complex;
  Index size, groups, group_size;
  // Unless the chunk is lossless, all are finite: a missing value is replaced by its group's first valid one.
  Buffer<T> values;
  bool unconverted = false; // they are the bits of integers that float64 may not hold
  Mask mask;
  std::vector<Range> ranges; // of each group's valid values; none if the chunk is lossless
  Shape valid;               // how many each group has
  std::vector<T> fills;      // the parts of the fill value

private:
  void convert_long_integers();
  void leave_out_missing();
  void leave_out_possible_fills(bool zeros);
  [[nodiscard]] Index copy_valid(Index number, T *copy) const;
  void replace_missing();
  bool find_ranges();

  bool unknown_fill_;
  std::optional<std::uint64_t> fill_bits_; // of a long integer, for a tile that is `unconverted`
};

} // namespace htcore::codec
