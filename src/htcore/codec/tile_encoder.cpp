#include "htcore/codec/tile_encoder.hpp"

#include "htcore/codec/tile_modes.hpp"

namespace htcore::codec {
namespace {

// A value of this many steps is tried as a fill value.
constexpr double kSuspiciousLevels = 0x1p22;
constexpr int kMostFillValues = 3;

template <class T> void write_even(TileDraft<T> &draft, const StepChoice &steps, const Scaling &grid) {
  const double largest = steps.largest(grid);
  draft.with_grid(grid, largest, [&](const auto &write, auto &encoder) {
    const Predictor plain = encoder.predictor();
    if (draft.is_small()) {
      encoder.try_filter();
    }
    if (!(may_transform(draft, encoder, plain) && write_transform_below(draft, steps, grid, encoder))) {
      write();
    }
  });
  // A grid that is finer than the floats has levels that no value takes.
  if (!is_integer(draft.own.type) && !grid.ranges.empty() &&
      largest > (draft.own.type == Type::f16 ? 0x1p10 : 1 / std::numeric_limits<T>::epsilon())) {
    EncodedTile on_grid = draft.result;
    write_bits(draft);
    if (draft.written() > static_cast<Index>(on_grid.bytes.size())) {
      draft.result = std::move(on_grid);
    }
  }
}

template <class T> void write_lossy(TileDraft<T> &draft, double step) {
  for (int found = 0;
       found < kMostFillValues && draft.choice(step).levels() > kSuspiciousLevels && draft.own.leave_out_peak();) {
    ++found;
  }
  draft.write_mask();
  const StepChoice steps = draft.choice(step);
  const Range range = draft.own.range();
  const std::optional<Scaling> grid = steps.grid(draft.wholeness() != simd::Wholeness::none);
  if (!grid || range.low == range.high) {
    write_exact(draft);
    return;
  }
  if (steps.logarithmic() && !grid->ranges.empty()) {
    write_logarithmic(draft, *grid);
  } else {
    write_even(draft, steps, *grid);
  }
  if (draft.meets_fill) {
    draft.write_mask();
    write_exact(draft);
  }
}

template <class T> EncodedTile encode(TileDraft<T> &draft, double step) {
  const Options &options = draft.plan.options;
  if (options.roles.samples && !options.bounds.relative() && !options.bounds.lossless()) {
    draft.result.moments = draft.own.moments();
  }
  if (options.roles.samples || options.bounds.relative()) {
    draft.result.errors.resize(draft.own.groups);
  }
  draft.result.masked = draft.own.mask.has_masked();
  if (options.bounds.lossless() || draft.own.unconverted) {
    if (draft.wholeness() == simd::Wholeness::with_negative_zeros) {
      draft.own.mask.add_equal(draft.own.values.data(), draft.own.size, -T{});
    }
    draft.write_mask();
    write_exact(draft);
  } else {
    write_lossy(draft, step);
  }
  if (const Index raw = (draft.own.size * size_of(draft.own.type)) + (draft.result.masked ? draft.mask_end : 1);
      draft.written() >= raw) {
    write_raw(draft);
  }
  return std::move(draft.result);
}

template <class Use> auto with_draft(const Plan &plan, const Tile &tile, const Use &use) {
  if (needs_double(plan.options.type)) {
    TileDraft<double> draft(plan, tile);
    return use(draft);
  }
  TileDraft<float> draft(plan, tile);
  return use(draft);
}

} // namespace

std::vector<Moments> measure_tile(const Array &array, const Options &options, const Tile &tile) {
  const auto measure = [&](const auto &own) { return options.bounds.relative() ? own.moments() : own.extremes(); };
  return needs_double(options.type) ? measure(TileValues<double>(array, options, tile))
                                    : measure(TileValues<float>(array, options, tile));
}

ErrorCurve tile_curve(const Plan &plan, const Tile &tile) {
  return with_draft(plan, tile, [&](auto &draft) { return curve_of(draft); });
}

std::vector<AxisLines> tile_lines(const Plan &plan, const Tile &tile, double step, const std::vector<bool> &tried) {
  return with_draft(plan, tile, [&](auto &draft) { return lines_of(draft, step, tried); });
}

EncodedTile encode_tile(const Plan &plan, const Tile &tile, double step) {
  return with_draft(plan, tile, [&](auto &draft) { return encode(draft, step); });
}

} // namespace htcore::codec
