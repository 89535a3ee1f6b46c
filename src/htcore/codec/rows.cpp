#include "htcore/codec/rows.hpp"

#include "htcore/codec/rans.hpp"
#include "htcore/codec/trellis.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

constexpr Index kShortestRow = 32;
constexpr int kMostNeighbours = 4;
constexpr std::array<float, kMostNeighbours + 1> kSixteenthOfMean{0, 1.0F / 16, 1.0F / 32, 1.0F / 48, 1.0F / 64};
constexpr Index kLargestGain = 160;
// With gains, added to the neighbours' mean, so that a gain can also raise a context of 0.
constexpr float kLeastMean = 0x1p-7F;

// Gains are in quarter octaves: 1, 1.25, 1.5, 1.75, 2, 2.5 and so on.
float gain_of(Index code) { return bits_as<float>(static_cast<std::int32_t>((508 + code) * (1 << 21))); }

Index code_of(float gain) {
  return std::clamp<Index>(((bits_as<std::int32_t>(gain) + (1 << 20)) >> 21) - 508, -kLargestGain, kLargestGain);
}

// Contexts are for what is coded, and the index of a trellis's level is about half of it.
float index_of_level(const RowModel &model) { return model.trellis ? 0.5F : 1; }

// A number is coded as its change from the one before; the first of a line, from the first of the line before.
class Prediction {
public:
  [[nodiscard]] Index expected(bool first) const { return first ? first_ : last_; }

  Index note(bool first, Index number) {
    first_ = first ? number : first_;
    return last_ = number;
  }

private:
  Index first_ = 0, last_ = 0;
};

// The order of rows and their contexts, for both directions. `Coder` writes or reads all that is stored.
template <class Coder> class Walk {
public:
  Walk(const Rows &rows, RowModel model, Coder &coder)
      : rows_(rows), model_(model), coder_(coder), axes_(static_cast<Index>(rows.counts.size())),
        slots_(product(rows.counts, 1, axes_)), pitch_(round_up(rows.length, simd::kSpan) + (2 * simd::kSpan)),
        smoothed_((slots_ + 1) * pitch_), contexts_(rows.length), index_contexts_(model.trellis ? rows.length : 0),
        held_(slots_, -1), filled_(slots_, rows.length), index_(axes_), strides_(axes_), counts_(axes_ + 1) {
    std::fill_n(slot_at(slots_) - 1, pitch_, 0.0F);
    if (model.trellis) {
      states_.resize(rows.length + simd::kSlack);
    }
    for (Index axis = 0; axis < axes_; ++axis) {
      strides_[axis] = product(rows.counts, axis + 1, axes_);
    }
  }

  // The rows from `row` on that share their indices before `axis`. They use the slots from `slot` on.
  void run(Index axis = 0, Index row = 0, Index slot = 0) {
    const Index most = axis < axes_ ? rows_.counts[axis] : ceil_div(rows_.length, rows_.unit);
    const bool first = axis == 0 || index_[axis - 1] == 0;
    Index count = most;
    if (model_.trimmed) {
      const Index stride = axis < axes_ ? strides_[axis] : 0;
      count = counts_[axis].note(first, coder_.count(row, stride, most, counts_[axis].expected(first)));
    }
    if (axis == axes_) {
      if (count > 0) {
        code_row(row, slot, std::min(count * rows_.unit, rows_.length), first);
      }
      return;
    }
    for (Index at = 0; at < count; ++at) {
      index_[axis] = at;
      run(axis + 1, row + (at * strides_[axis]), axis == 0 ? 0 : slot + (at * strides_[axis]));
    }
  }

private:
  [[nodiscard]] float *slot_at(Index slot) const { return smoothed_.data() + (slot * pitch_) + simd::kSpan; }

  [[nodiscard]] simd::Neighbours<float> neighbours(Index row, Index slot) const {
    simd::Neighbours<float> near;
    near.count = 0;
    for (Index axis = axes_ - 1; axis >= 0 && near.count < kMostNeighbours; --axis) {
      if (index_[axis] > 0) {
        const Index back = axis == 0 ? slot : slot - strides_[axis];
        near.rows[near.count++] = slot_at(held_[back] == row - strides_[axis] ? back : slots_);
      }
    }
    return near;
  }

  // The first row has no neighbours, so its contexts are stored, for some values at a time.
  void first_contexts(Index size) {
    const Index segment = round_up(ceil_div(rows_.length, 64), simd::kSpan);
    Index code = 0;
    for (Index at = 0; at < size; at += segment) {
      const Index count = std::min(segment, size - at);
      code = coder_.level(at, count, code);
      std::fill_n(contexts_.data() + at, count, gain_of(4 * code) + simd::kContextFloor);
    }
  }

  void code_row(Index row, Index slot, Index size, bool first) {
    const simd::Neighbours<float> near = neighbours(row, slot);
    if (near.count == 0) {
      first_contexts(size);
    } else {
      const float gain =
          model_.gains ? gain_of(gain_.note(first, coder_.gain(row, size, near, gain_.expected(first)))) : 1;
      const float weight = gain * kSixteenthOfMean[near.count];
      kernels_.contexts(near, size, weight * static_cast<float>(16 - (2 * model_.side)),
                        weight * static_cast<float>(model_.side),
                        simd::kContextFloor + (model_.gains ? gain * kLeastMean : 0), contexts_.data());
    }
    const std::uint8_t *skipped = rows_.skipped ? rows_.skipped(row) : nullptr;
    if (skipped != nullptr) {
      kernels_.mark_skipped(skipped, size, contexts_.data());
    }
    const std::int32_t *values = nullptr;
    if (model_.trellis) {
      const simd::TrellisRow step = trellis_row(row);
      kernels_.trellis_contexts(contexts_.data(), states_.data(), step, size, index_contexts_.data());
      values = coder_.code_indices(row, size, index_contexts_.data(), step, states_.data());
    } else {
      values = coder_.code(row, size, contexts_.data());
    }

    float *smoothed = slot_at(slot);
    kernels_.blend(contexts_.data(), values, size, static_cast<float>(model_.keep) / 16, index_of_level(model_),
                   skipped != nullptr, smoothed);
    if (filled_[slot] > size) {
      std::fill(smoothed + size, smoothed + filled_[slot], 0.0F);
    }
    smoothed[-1] = smoothed[0];
    smoothed[rows_.length] = smoothed[rows_.length - 1];
    filled_[slot] = size;
    held_[slot] = row;
  }

  const simd::Codec &kernels_ = vectorised();
  const Rows &rows_;
  RowModel model_;
  Coder &coder_;
  // A slot has the smoothed magnitudes of the latest row with its indices after the first. One more holds zeros.
  Index axes_, slots_, pitch_;
  Buffer<float> smoothed_, contexts_, index_contexts_;
  std::vector<std::int32_t> states_; // of the trellis, for each column
  Shape held_, filled_;              // for each slot, its row, and the place from which it is 0
  Shape index_, strides_;
  std::vector<Prediction> counts_;
  Prediction gain_;
};

struct Encoder {
  const Rows &rows;
  const std::int32_t *values;
  Extents extents;
  RansEncoder rans;
  BitWriter side;
  Buffer<std::int32_t> indices; // of one row of a trellis
  float scale;

  // Of the groups of `stride` rows up to the last that is not all 0; without a stride, of the row's units.
  Index count(Index row, Index stride, Index most, Index expected) {
    Index count = ceil_div(extents[row], rows.unit);
    if (stride > 0) {
      Index end = most * stride;
      while (end > 0 && extents[row + end - 1] == 0) {
        --end;
      }
      count = ceil_div(end, stride);
    }
    side.signed_golomb(count - expected, 0);
    return count;
  }

  Index level(Index first, Index count, Index last) {
    float sum = 0;
    for (Index at = first; at < first + count; ++at) {
      sum += std::abs(static_cast<float>(values[at]));
    }
    const Index code = (code_of(((sum * scale) + 0.5F) / static_cast<float>(count)) + 2) >> 2;
    side.signed_golomb(code - last, 0);
    return code;
  }

  Index gain(Index row, Index size, const simd::Neighbours<float> &near, Index last) {
    std::array<float, 3> sums{};
    vectorised().row_sums(near, values + (row * rows.length), size, sums.data());
    const float expected = (sums[0] / static_cast<float>(near.count)) + (kLeastMean * static_cast<float>(size));
    const Index change = code_of(((sums[1] * scale) + 0.5F) / expected) - last;
    // Contexts that are off by one code cost about 0.04 bits for each value that is not 0.
    const bool repays = 0.04F * sums[2] * static_cast<float>(change * change) >
                        static_cast<float>(2 + (2 * bit_length(std::abs(change))));
    side.signed_golomb(repays ? change : 0, 0);
    return last + (repays ? change : 0);
  }

  const std::int32_t *code(Index row, Index size, const float *contexts) {
    rans.add(values + (row * rows.length), contexts, size);
    return values + (row * rows.length);
  }

  const std::int32_t *code_indices(Index row, Index size, const float *contexts, const simd::TrellisRow &step,
                                   std::int32_t *states) {
    vectorised().to_indices(values + (row * rows.length), size, indices.data());
    rans.add(indices.data(), contexts, size);
    vectorised().from_indices(indices.data(), step, size, states, indices.data());
    return values + (row * rows.length);
  }
};

struct Decoder {
  RansDecoder rans;
  const Rows &rows;
  std::int32_t *values;
  Extents extents;
  Index done = 0;

  Index count(Index /*row*/, Index /*stride*/, Index most, Index expected) {
    return rans.side().changed(expected, 0, 0, most);
  }

  Index level(Index /*first*/, Index /*count*/, Index last) {
    return rans.side().changed(last, 0, -kLargestGain / 4, kLargestGain / 4);
  }

  Index gain(Index /*row*/, Index /*size*/, const simd::Neighbours<float> & /*near*/, Index last) {
    return rans.side().changed(last, 0, -kLargestGain, kLargestGain);
  }

  const std::int32_t *code(Index row, Index size, const float *contexts) {
    clear_until(row * rows.length);
    rans.read(contexts, size, values + done);
    extents[row] = static_cast<std::int32_t>(size);
    return values + std::exchange(done, done + size);
  }

  const std::int32_t *code_indices(Index row, Index size, const float *contexts, const simd::TrellisRow &step,
                                   std::int32_t *states) {
    std::int32_t *own = values + (row * rows.length);
    vectorised().from_indices(code(row, size, contexts), step, size, states, own);
    return own;
  }

  void clear_until(Index end) {
    if (done < end) {
      std::fill(values + done, values + end, 0);
      done = end;
    }
  }
};

} // namespace

Rows rows_of(const Shape &shape, const std::uint8_t *missing) {
  Rows rows{shape, 1, 1, {}};
  while (rows.length < kShortestRow && !rows.counts.empty()) {
    rows.length *= rows.counts.back();
    rows.counts.pop_back();
  }
  rows.unit = rows.length;
  if (missing != nullptr) {
    rows.skipped = [missing, length = rows.length](Index row) { return missing + (row * length); };
  }
  return rows;
}

Extents encode_rows(const Rows &rows, RowModel model, const std::int32_t *values, Bytes &out) {
  const Index count = rows.count();
  Encoder encoder{rows,
                  values,
                  Extents(count, static_cast<std::int32_t>(rows.length)),
                  RansEncoder(count * rows.length),
                  {},
                  Buffer<std::int32_t>(model.trellis ? rows.length : 0),
                  index_of_level(model)};
  for (Index row = 0; model.trimmed && row < count; ++row) {
    encoder.extents[row] = static_cast<std::int32_t>(vectorised().extent(values + (row * rows.length), rows.length));
  }
  encoder.side.put(model.keep, 4);
  encoder.side.put(model.side, 3);
  encoder.side.put(model.trimmed ? 1 : 0, 1);
  encoder.side.put(model.gains ? 1 : 0, 1);
  Walk(rows, model, encoder).run();
  encoder.rans.finish(encoder.side, out, model.all_lanes);
  return std::move(encoder.extents);
}

Extents decode_rows(const Rows &rows, bool trellis, ByteReader &in, std::int32_t *values) {
  const Index count = rows.count();
  Decoder decoder{RansDecoder(in, count * rows.length), rows, values, Extents(count)};
  BitReader &side = decoder.rans.side();
  const RowModel model{side.small(4), side.small(3), side.get(1) != 0, side.get(1) != 0, trellis};
  Walk(rows, model, decoder).run();
  decoder.clear_until(count * rows.length);
  decoder.rans.finish();
  return std::move(decoder.extents);
}

} // namespace htcore::codec
