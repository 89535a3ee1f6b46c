// The values of a tile that its mode leaves out: NaN, infinities, masked values, and fill values far from the rest.
#pragma once

#include "htcore/codec/arrangement.hpp"
#include "htcore/codec/array.hpp"
#include "htcore/codec/bits.hpp"

namespace htcore::codec {

class Mask {
public:
  [[nodiscard]] bool empty() const { return kinds_.empty(); }
  [[nodiscard]] bool has_masked() const;
  // 0 for each value that is not left out, in the tile's order.
  [[nodiscard]] const std::uint8_t *numbers() const { return numbers_.data(); }
  // The same in the arranged order, once it is written or read. Null if the mode has every value.
  [[nodiscard]] const std::uint8_t *missing() const { return missing_.data(); }

  // These add to what is left out already.
  void add_masked(const Array &mask);
  template <class T> void add_equal(const T *values, Index size, T value);
  // A copy in which the flagged values that are not yet left out decode to 0. It takes the flags' memory.
  [[nodiscard]] Mask with_zeros(Buffer<std::uint8_t> flags, Index size) const;

  void write(Type type, Index size, const Arrangement &arrangement, Bytes &out);
  static Mask read(Type type, Index size, const Arrangement &arrangement, ByteReader &in);

  // Puts the values back.
  template <class T> void restore(Type type, T *values, Index size) const;
  [[nodiscard]] Buffer<std::uint8_t> masked(Index size) const;

private:
  // A masked float decodes to NaN; a masked integer stays in its mode.
  struct Kind {
    bool masked;
    double value;
  };

  void begin(Index size);
  void note_missing(Type type, const std::int32_t *arranged, Index size);

  std::vector<Kind> kinds_; // numbered from 1
  Buffer<std::uint8_t> numbers_, missing_;
};

// Gives each missing value a mean of the valid ones near it, so that a transform sees no edge.
void fill_smoothly(float *values, const std::uint8_t *missing, const Shape &shape);

} // namespace htcore::codec
