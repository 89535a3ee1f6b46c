// A tile's integer levels, of 32 or 64 bits: predicted, or as indices into a table of their few values.
#pragma once

#include "htcore/codec/arrangement.hpp"
#include "htcore/codec/options.hpp"
#include "htcore/codec/predict.hpp"

namespace htcore::codec {

// Estimates when it is made, so that another mode can still be taken.
template <class Level> class LevelEncoder {
public:
  // `levels` are in the tile's order, and `missing` in the arranged one.
  LevelEncoder(Buffer<Level> levels, Index size, const Arrangement &arrangement, const std::uint8_t *missing);

  // For each value.
  [[nodiscard]] double bits() const { return bits_; }
  // Of the levels' highest bits, or of their indices.
  [[nodiscard]] const std::int32_t *arranged() const { return planes_[0].values.data(); }
  [[nodiscard]] const Predictor &predictor() const { return planes_[0].predictor; }
  [[nodiscard]] bool has_table() const { return !table_.empty(); }
  // Fits a filter to the highest bits, which can lower `bits`. Call it last, since `predictor` then has no stencil.
  void try_filter();
  void discard() { planes_.clear(); }
  void write(Effort effort, Bytes &out);

private:
  struct Plane {
    Buffer<std::int32_t> values;
    Predictor predictor;
  };

  [[nodiscard]] Plane plane_of(Buffer<std::int32_t> values) const;
  void split(Buffer<Level> levels, Index size);

  const Arrangement &arrangement_;
  const std::uint8_t *missing_;
  Bytes table_, head_;
  std::vector<Plane> planes_;
  double bits_ = 0;
};

template <class Level>
Buffer<Level> decode_levels(bool has_table, Index size, const Arrangement &arrangement, const std::uint8_t *missing,
                            ByteReader &in);

} // namespace htcore::codec
