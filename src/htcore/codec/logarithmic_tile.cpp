// The mode of `pointwise_rtol`.
#include "htcore/codec/tile_modes.hpp"

#include "htcore/codec/pointwise.hpp"

namespace htcore::codec {
namespace {

// On a logarithmic grid, each edge of a region of zeros takes about 20 bits. Up to this share of the values, that is
// little beside their other bits, and saves the time of a mask.
constexpr double kFewZeroEdges = 0.01;

// The share of neighbours of which just one is 0, from a sample.
template <class T> double zero_edges(const TileDraft<T> &draft) {
  constexpr Index kRuns = 64;
  const Index length = std::min<Index>(draft.own.size - 1, 64);
  Sampler sampler;
  Index edges = 0;
  for (Index run = 0; run < kRuns; ++run) {
    const T *values = draft.own.values.data() + sampler.below(draft.own.size - length);
    for (Index at = 0; at < length; ++at) {
      edges += (values[at] == 0) != (values[at + 1] == 0) ? 1 : 0;
    }
  }
  return static_cast<double>(edges) / static_cast<double>(kRuns * length);
}

// Returns whether the grid keeps the bounds.
template <class T, class Level>
bool write_log_levels(TileDraft<T> &draft, const PointwiseQuantiser<T> &quantiser, bool signs_apart) {
  Buffer<Level> levels(draft.own.size);
  if (!quantiser.quantise(draft.plan.options.repeatable, levels.data())) {
    return false;
  }
  Buffer<std::int32_t> signs = signs_apart ? Buffer<std::int32_t>(draft.own.size) : Buffer<std::int32_t>();
  if (signs_apart) {
    Level *const end = levels.data() + draft.own.size;
    std::transform(levels.data(), end, signs.data(), [](Level level) { return level < 0 ? 1 : 0; });
    std::transform(levels.data(), end, levels.data(), [](Level level) { return std::abs(level); });
  }
  LevelEncoder<Level> encoder(std::move(levels), draft.own.size, draft.arrangement, draft.own.mask.missing());
  if (draft.is_small()) {
    encoder.try_filter();
  }
  Bytes &out =
      draft.begin(Mode::logarithmic, draft.flags_of(quantiser.scaling(), encoder) | (signs_apart ? kHasSigns : 0));
  quantiser.write(out);
  encoder.write(draft.plan.options.effort, out);
  if (signs_apart) {
    signs = draft.arrangement.arranged(std::move(signs));
    encode_predicted(signs.data(), draft.arrangement.shape(), choose_predictor(signs.data(), draft.arrangement.shape()),
                     draft.own.mask.missing(), out);
  }
  draft.measure([&](Index first, Index count, T *decoded) { quantiser.decode(first, count, decoded); });
  return true;
}

} // namespace

template <class T> void write_logarithmic(TileDraft<T> &draft, const Scaling &even) {
  const PointwiseQuantiser<T> quantiser(draft.own, draft.tile, draft.plan.budget, even);
  const double largest = quantiser.largest();
  const Range range = draft.own.range();
  const bool apart = largest <= kLargestWhole && quantiser.has_gap_at_zero();
  if (apart && range.low <= 0 && range.high >= 0 && (draft.is_small() || zero_edges(draft) > kFewZeroEdges)) {
    draft.own.leave_out(0);
    draft.own.leave_out(-T{});
    draft.write_mask();
  }
  const bool signs = apart && range.low < 0 && range.high > 0;
  if (largest > kLargestWhole || !(largest < INT32_MAX ? write_log_levels<T, std::int32_t>(draft, quantiser, signs)
                                                       : write_log_levels<T, std::int64_t>(draft, quantiser, signs))) {
    write_exact(draft);
  }
}

template void write_logarithmic(TileDraft<float> &, const Scaling &);
template void write_logarithmic(TileDraft<double> &, const Scaling &);

} // namespace htcore::codec
