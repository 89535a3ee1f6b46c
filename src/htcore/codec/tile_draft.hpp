// A tile while it is encoded: its values, and the bytes of the mode that was written last.
#pragma once

#include "htcore/codec/levels.hpp"
#include "htcore/codec/logarithmic.hpp"
#include "htcore/codec/steps.hpp"
#include "htcore/codec/tile_encoder.hpp"
#include "htcore/codec/tile_values.hpp"

namespace htcore::codec {

template <class T> struct TileDraft {
  TileDraft(const Plan &shared, const Tile &place)
      : plan(shared), tile(place), own(plan.array, plan.options, tile), arrangement(tile.shape) {}

  [[nodiscard]] Index written() const { return static_cast<Index>(result.bytes.size()); }

  [[nodiscard]] bool is_small() const { return plan.options.effort == Effort::small; }

  [[nodiscard]] StepChoice choice(double step) const {
    return {plan.budget, plan.options, tile, own.ranges, own.valid, step};
  }

  void write_mask() {
    result.bytes.assign(1, 0);
    if (!own.mask.empty()) {
      own.mask.write(own.type, own.size, arrangement, result.bytes);
    }
    mask_end = written();
  }

  // Drops what another mode has written.
  Bytes &begin(Mode mode, int flags = 0) {
    result.bytes.resize(mask_end);
    result.bytes[0] = static_cast<int>(mode) | flags | (mask_end > 1 ? kHasMask : 0);
    result.learned_leaves.clear();
    result.uses_reference = false;
    std::fill(result.errors.begin(), result.errors.end(), 0);
    return result.bytes;
  }

  simd::Wholeness wholeness() {
    if (is_integer(own.type)) {
      return own.unconverted ? simd::Wholeness::none : simd::Wholeness::all;
    }
    if (!wholeness_) {
      wholeness_ = vectorised<T>().wholeness(own.values.data(), own.size);
    }
    return *wholeness_;
  }

  template <class Level> static int flags_of(const Scaling &scaling, const LevelEncoder<Level> &encoder) {
    return (scaling.gains.empty() ? 0 : kHasGains) | (encoder.has_table() ? kHasTable : 0) |
           (sizeof(Level) == 8 ? kHasWideLevels : 0);
  }

  // Calls decide(write, the levels' encoder), where write() stores the tile on this grid.
  template <class Decide> void with_grid(const Scaling &scaling, double largest, const Decide &decide) {
    const auto run = [&](auto level) {
      using Level = decltype(level);
      Buffer<Level> levels(own.size);
      for (Index group = 0; group < own.groups; ++group) {
        to_levels(own.group(group), own.group_size, scaling.scale(group), levels.data() + (group * own.group_size));
      }
      LevelEncoder<Level> encoder(std::move(levels), own.size, arrangement, own.mask.missing());
      const auto write = [&] {
        Bytes &out = begin(scaling.ranges.empty() ? Mode::whole : Mode::grid, flags_of(scaling, encoder));
        if (!scaling.ranges.empty()) {
          scaling.write(own.type, out);
        }
        encoder.write(plan.options.effort, out);
        std::array<Level, kPiece + simd::kSlack> piece;
        measure([&](Index first, Index count, T *decoded) {
          const simd::Scale scale = scaling.scale(first / own.group_size);
          to_levels(own.values.data() + first, count, scale, piece.data());
          from_levels(piece.data(), count, scale, decoded);
        });
      };
      decide(write, encoder);
    };
    largest < INT32_MAX ? run(std::int32_t{}) : run(std::int64_t{});
  }

  [[nodiscard]] bool may_meet_fill() const {
    return !own.ranges.empty() && std::any_of(own.fills.begin(), own.fills.end(), [&](T fill) {
      return fill != 0 && own.range().low <= fill && fill <= own.range().high;
    });
  }

  // Calls visit(group, first, count, values) with the values as a reader gets them, and those left out as they are held
  // here. decode(first, count, out) gives at most kPiece of one group.
  template <class Decode, class Visit> void each_piece(const Decode &decode, const Visit &visit) const {
    std::array<T, kPiece + simd::kSlack> decoded{};
    for (Index group = 0; group < own.groups; ++group) {
      for (Index first = group * own.group_size, end = first + own.group_size; first < end; first += kPiece) {
        const Index count = std::min(kPiece, end - first);
        decode(first, count, decoded.data());
        round_to(own.type, decoded.data(), count);
        for (Index at = 0; !own.mask.empty() && at < count; ++at) {
          decoded[at] = own.mask.numbers()[first + at] != 0 ? own.values[first + at] : decoded[at];
        }
        visit(group, first, count, decoded.data());
      }
    }
  }

  // Finds the groups' errors if they are wanted, and whether a value decodes to the fill value.
  template <class Decode> void measure(const Decode &decode) {
    const bool near_fill = may_meet_fill();
    if (result.errors.empty() && !near_fill) {
      return;
    }
    each_piece(decode, [&](Index group, Index first, Index count, const T *decoded) {
      meets_fill = meets_fill || (near_fill && std::find_first_of(decoded, decoded + count, own.fills.begin(),
                                                                  own.fills.end()) != decoded + count);
      const double tolerance = result.errors.empty() ? 0 : plan.budget.tolerance(plan.budget.number(tile, group));
      if (tolerance > 0) {
        result.errors[group] += vectorised<T>().squared_error(own.values.data() + first, decoded, count, 1 / tolerance);
      }
    });
  }

  const Plan &plan;
  const Tile &tile;
  TileValues<T> own;
  Arrangement arrangement;
  EncodedTile result;
  Index mask_end = 1;      // in the bytes
  bool meets_fill = false; // a value decodes to the fill value

private:
  std::optional<simd::Wholeness> wholeness_;
};

} // namespace htcore::codec
