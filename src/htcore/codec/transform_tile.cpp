// Whether a transform beats a grid, and what it needs to keep the bounds.
#include "htcore/codec/tile_modes.hpp"

#include "htcore/codec/screening.hpp"
#include "htcore/codec/transform.hpp"

namespace htcore::codec {
namespace {

// At high rates, one more bit for each value saves this much squared error, in squared steps.
constexpr double kErrorOfBit = 0.115;
// Under `max_error`: a transform's step over the limit, and the bits for each value that corrections then take.
constexpr float kStepOfLimit = 2;
constexpr float kTrellisStep = 0.93F; // times that
constexpr double kCorrectionBits = 0.35;
// A transform is tried if it seems to take less than these shares of a grid's bits. At few bits for each value, where
// the grid's own rounding is most of them, it gains more than it seems to.
constexpr double kLowBits = 2;
constexpr double kShare = 0.6;
constexpr double kLowBitsShare = 0.8;
constexpr double kFastShare = 0.05;
constexpr double kWiderShares = 1.3; // times the first two, with `Effort::small`
// A search for leaves takes another round after one that has saved this share of the bits.
constexpr double kSearchedOn = 0.02;
// At few bits for each value, what is coded is too smooth for the first choice of leaves to see. So `Effort::balanced`
// searches too below so many bits, and transforms again if that saves this share of them.
constexpr double kSparseBits = 0.25;
constexpr double kBalancedSaving = 0.05;
// An error is inferred in chunks of so many tiles, if it is known to within this share.
constexpr Index kManyTiles = 16;
constexpr double kLargestDoubt = 0.015;

// For each field, from a sample.
template <class T> std::vector<double> means(const TileDraft<T> &draft) {
  const Index count = std::max<Index>(256 / draft.tile.fields, 8);
  std::vector<double> means(draft.tile.fields);
  Sampler sampler;
  for (Index field = 0; field < draft.tile.fields; ++field) {
    for (Index taken = 0; taken < count; ++taken) {
      const T *group = draft.own.group((sampler.below(draft.tile.samples) * draft.tile.fields) + field);
      means[field] += group[sampler.below(draft.own.group_size)] / static_cast<double>(count);
    }
  }
  return means;
}

// Empty if there is none, or a search has found no use for it.
template <class T> Buffer<float> reference_for(const TileDraft<T> &draft, const Scaling &scaling) {
  const std::optional<Array> &reference = draft.plan.options.reference;
  const bool unused = draft.is_small() && !draft.plan.searched_leaves[draft.tile.number].uses_reference;
  return reference && !unused ? scaled_reference(draft.tile.within(*reference), draft.tile, scaling, draft.arrangement)
                              : Buffer<float>();
}

template <class T>
Buffer<float> scaled_values(const TileDraft<T> &draft, const Scaling &scaling, const Buffer<float> &reference) {
  Buffer<float> floats(draft.own.size);
  for (Index group = 0; group < draft.own.groups; ++group) {
    const simd::Scale scale = scaling.scale(group);
    vectorised<T>().to_floats(draft.own.group(group), draft.own.group_size, scale.centre,
                              scale.unit > 0 ? 1 / scale.unit : 0, floats.data() + (group * draft.own.group_size));
  }
  floats = draft.arrangement.arranged(std::move(floats));
  const std::uint8_t *missing = draft.own.mask.missing();
  if (missing != nullptr && !reference) {
    fill_smoothly(floats.data(), missing, draft.arrangement.shape());
  } else if (missing != nullptr) { // it is the change from the reference that must be smooth
    const Buffer<float> changes(draft.arrangement.size());
    std::transform(floats.data(), floats.data() + draft.arrangement.size(), reference.data(), changes.data(),
                   std::minus<>());
    fill_smoothly(changes.data(), missing, draft.arrangement.shape());
    for (Index at = 0; at < draft.arrangement.size(); ++at) {
      floats[at] = missing[at] != 0 ? reference[at] + changes[at] : floats[at];
    }
  }
  return floats;
}

template <class T> LeafChoices leaf_choices(const TileDraft<T> &draft) {
  LeafChoices choices{draft.plan.learned.leaves(), {}, draft.plan.options.bounds.limits_values() ? 2 : 1};
  for (const Index origin : draft.arrangement.origins()) {
    const bool of_array = origin >= 0 && origin < draft.plan.tiling.axes();
    choices.numbers.push_back(
        of_array ? draft.plan.learned.number(draft.tile.order[origin], draft.tile.start[draft.tile.order[origin]])
                 : -1);
  }
  return choices;
}

// With the leaves that an earlier search has found, or else with a first choice, which a `search` then improves.
template <class T>
std::unique_ptr<TransformEncoder> transformed(const TileDraft<T> &draft, const Buffer<float> &floats,
                                              const Buffer<float> &reference, bool search) {
  const LeafChoices choices = leaf_choices(draft);
  Shape codes = draft.plan.searched_leaves.empty() ? Shape() : draft.plan.searched_leaves[draft.tile.number].codes;
  search = search && !draft.plan.searched_leaves[draft.tile.number].final;
  if (codes.empty()) {
    codes = choose_leaves(floats.data(), reference.data(), draft.arrangement.shape(), choices);
  }
  const auto make = [&] {
    return std::make_unique<TransformEncoder>(floats.data(), reference.data(), draft.arrangement.shape(), codes,
                                              choices.leaves);
  };
  std::unique_ptr<TransformEncoder> encoder = make();
  const bool wanted = search && (draft.is_small() || encoder->estimate(1).bits < kSparseBits);
  for (int round = 0; wanted && round < (draft.plan.thorough ? 3 : 1); ++round) {
    Shape better = codes;
    const double saved = encoder->search().improve(choices, draft.plan.thorough ? 1 << 16 : 1 << 14, better);
    if (saved > (draft.is_small() ? 0 : kBalancedSaving)) {
      codes = std::move(better);
      encoder = nullptr;
      encoder = make();
    }
    if (saved < kSearchedOn) {
      break;
    }
  }
  if (search) {
    draft.plan.searched_leaves[draft.tile.number] = {codes, true, encoder->uses_reference()};
  }
  return encoder;
}

// The mean squared error on the grid, in the other scaling's squared steps, from a sample.
template <class T> double grid_error(const TileDraft<T> &draft, const Scaling &grid, const Scaling &other) {
  constexpr Index kSampled = 256;
  Sampler sampler;
  double sum = 0;
  for (Index taken = 0; taken < kSampled; ++taken) {
    const Index at = sampler.below(draft.own.size);
    if (const Index group = at / draft.own.group_size; other.gain(group) > 0) {
      std::int64_t level = 0;
      T decoded = 0;
      to_levels(draft.own.values.data() + at, 1, grid.scale(group), &level);
      from_levels(&level, 1, grid.scale(group), &decoded);
      const double error = (decoded - draft.own.values[at]) / other.scale(group).unit;
      sum += error * error;
    }
  }
  return sum / kSampled;
}

// Takes the most that the tile's error can be from its coefficients, if that is all that is needed and rounding
// leaves little doubt. A chunk of few tiles is decoded all the same, to spend what clamping saves.
template <class T> bool infer_error(TileDraft<T> &draft, const TransformEncoder &encoder, const Scaling &scaling) {
  const Bounds &bounds = draft.plan.options.bounds;
  const bool only_sum = draft.own.groups == 1 || (!bounds.per_sample && bounds.normalisation == Normalisation::none);
  if (!only_sum || !scaling.gains.empty() || !draft.own.mask.empty() || is_integer(draft.own.type) ||
      encoder.uses_reference() || draft.plan.tiling.count() * draft.plan.options.peers.size < kManyTiles) {
    return false;
  }
  const auto [norm, doubt] = encoder.error();
  // Unscaling rounds twice in float64, and then to the tile's type.
  const double peak = draft.own.range().peak();
  const double last = std::sqrt(static_cast<double>(draft.own.size)) *
                      (spacing(draft.own.type, peak) + (0x1p-50 * peak)) / scaling.step;
  if (doubt + last > kLargestDoubt * norm) {
    return false;
  }
  const double error =
      (norm + doubt + last) * (scaling.step / draft.plan.budget.tolerance(draft.plan.budget.number(draft.tile, 0)));
  draft.result.errors[0] = error * error;
  return true;
}

template <class T> bool keeps_sign(const TileDraft<T> &draft, Index group) {
  return Bounds::of_field(draft.plan.options.bounds.keep_sign, draft.tile.first_field + (group % draft.tile.fields),
                          0) != 0;
}

// On a grid no sign changes, and the clamp keeps those of a field that lies on one side of 0.
template <class T> bool may_change_signs(const TileDraft<T> &draft) {
  for (Index field = 0; field < draft.tile.fields; ++field) {
    Range all{kUnbounded, -kUnbounded};
    for (Index group = field; keeps_sign(draft, field) && group < draft.own.groups; group += draft.tile.fields) {
      all = {std::min(all.low, draft.own.ranges[group].low), std::max(all.high, draft.own.ranges[group].high)};
    }
    if (all.low <= 0 && all.high >= 0) {
      return true;
    }
  }
  return false;
}

// Adds the zeros of a written transform tile to its mask, and the values that have crossed 0, which is nearer to
// them. Returns false, and leaves the mask as it was, if that takes more than `spare` bytes.
template <class T, class Decode> bool keep_signs(TileDraft<T> &draft, const Decode &decode, double spare) {
  Buffer<std::uint8_t> flags(draft.own.size);
  draft.each_piece(decode, [&](Index group, Index first, Index count, const T *decoded) {
    if (keeps_sign(draft, group)) {
      vectorised<T>().find_sign_changes(draft.own.values.data() + first, decoded, count, flags.data() + first);
    } else {
      std::fill_n(flags.data() + first, count, 0);
    }
  });
  if (std::memchr(flags.data(), 1, draft.own.size) == nullptr) {
    draft.measure(decode);
    return true;
  }
  Mask mask = draft.own.mask.with_zeros(std::move(flags), draft.own.size);
  Bytes bytes(1, draft.result.bytes[0] | kHasMask);
  mask.write(draft.own.type, draft.own.size, draft.arrangement, bytes);
  const Index added = static_cast<Index>(bytes.size()) - draft.mask_end;
  if (static_cast<double>(added) > spare || draft.written() + added >= draft.own.size * size_of(draft.own.type)) {
    return false;
  }
  bytes.insert(bytes.end(), draft.result.bytes.begin() + draft.mask_end, draft.result.bytes.end());
  draft.result.bytes = std::move(bytes);
  draft.measure([&](Index first, Index count, T *values) {
    decode(first, count, values);
    std::transform(values, values + count, mask.numbers() + first, values,
                   [](T value, std::uint8_t kind) { return kind != 0 ? 0 : value; });
  });
  return true;
}

} // namespace

template <class T> ErrorCurve curve_of(TileDraft<T> &draft) {
  ErrorCurve curve;
  double valid = 0;
  std::for_each(draft.own.valid.begin(), draft.own.valid.end(),
                [&](Index count) { valid += static_cast<double>(count); });
  if (draft.own.unconverted) {
    return curve;
  }
  const std::optional<TransformScaling> scaled = draft.choice(kUsualStep).transform(means(draft));
  if ((draft.plan.options.effort == Effort::fast && !draft.plan.options.reference) || !scaled ||
      scaled->largest_step > 1.001F) {
    curve.add_large(valid);
    return curve;
  }
  draft.write_mask();
  const Buffer<float> reference = reference_for(draft, scaled->scaling);
  const Buffer<float> floats = scaled_values(draft, scaled->scaling, reference);
  transformed(draft, floats, reference, false)->add_to(curve, valid / static_cast<double>(draft.arrangement.size()));
  return curve;
}

template <class T> std::vector<AxisLines> lines_of(TileDraft<T> &draft, double step, const std::vector<bool> &tried) {
  const std::optional<TransformScaling> scaled =
      draft.own.unconverted ? std::nullopt : draft.choice(step).transform(means(draft));
  if (!scaled) {
    return {};
  }
  draft.write_mask();
  const Buffer<float> reference = reference_for(draft, scaled->scaling);
  const Buffer<float> floats = scaled_values(draft, scaled->scaling, reference);
  const std::unique_ptr<TransformEncoder> encoder = transformed(draft, floats, reference, true);
  SearchedLeaves &searched = draft.plan.searched_leaves[draft.tile.number];
  searched = {searched.codes};
  const LeafSearch search = encoder->search();
  std::vector<AxisLines> found;
  for (Index axis = 0; axis < static_cast<Index>(searched.codes.size()); ++axis) {
    const Index size = draft.arrangement.shape()[axis];
    const Index origin = draft.arrangement.origins()[axis];
    if (origin >= 0 && origin < draft.plan.tiling.axes() && tried[draft.tile.order[origin]] &&
        size <= simd::kLongestLeaf && 4 * size * size <= draft.own.size) {
      DrawnLines lines = search.lines(axis, std::max<Index>(10 * size * size, 1 << 15));
      const double bits = lines.bits(leaf_of(searched.codes[axis], size, {}));
      found.push_back({draft.tile.order[origin], draft.tile.start[draft.tile.order[origin]], std::move(lines), bits});
    }
  }
  return found;
}

template <class T, class Encoder>
bool may_transform(const TileDraft<T> &draft, const Encoder &grid, const Predictor &plain) {
  const auto seems_below = [&](double share) {
    return !grid.has_table() &&
           transform_seems_below(share * (grid.predictor().filter ? grid.predictor().bits / plain.bits : 1),
                                 grid.arranged(), draft.arrangement.shape(), plain);
  };
  if (draft.plan.options.repeatable || draft.plan.options.reference) {
    return !draft.plan.options.repeatable;
  }
  if (draft.plan.options.effort == Effort::fast) {
    return grid.bits() < kLowBits && seems_below(kFastShare);
  }
  // Without corrections a transform mostly wins, and boxes of levels show neither learned leaves nor filled holes.
  return draft.plan.options.bounds.relative() || draft.plan.learned.low_rank() || !draft.own.mask.empty() ||
         seems_below((grid.bits() < kLowBits ? kLowBitsShare : kShare) * (draft.is_small() ? kWiderShares : 1));
}

// Writes a transform tile if that seems smaller than the grid's estimated bits, and returns whether it has.
template <class T, class Encoder>
bool write_transform_below(TileDraft<T> &draft, const StepChoice &steps, const Scaling &grid, Encoder &on_grid) {
  const std::optional<TransformScaling> scaled = steps.transform(means(draft));
  if (!scaled) {
    return false;
  }
  const Buffer<float> reference = reference_for(draft, scaled->scaling);
  const Buffer<float> floats = scaled_values(draft, scaled->scaling, reference);
  const std::unique_ptr<TransformEncoder> found =
      transformed(draft, floats, reference, !draft.plan.searched_leaves.empty());
  TransformEncoder &encoder = *found;
  float step = scaled->largest_step;
  double bits = 0;
  RateAndError estimate{};
  if (scaled->limit && kStepOfLimit * *scaled->limit < step) {
    const float limit = *scaled->limit;
    estimate = encoder.estimate(kStepOfLimit * limit);
    // Where most coefficients are 0, errors are below those of rounding, which leaves room for a larger step.
    step =
        std::min(step, kStepOfLimit * limit *
                           static_cast<float>(std::clamp(1 - (0.2 * log2_of((12 * estimate.error) + 1e-9)), 1.0, 2.0)));
    step *= draft.is_small() ? kTrellisStep : 1;
    bits = estimate.bits + (kCorrectionBits * std::min(12 * estimate.error, 1.0));
  } else {
    estimate = encoder.estimate(step);
    // The step was found for transforms, so more error on a grid counts twice.
    const double saved = grid_error(draft, grid, scaled->scaling) - (estimate.error * step * step);
    bits = estimate.bits - (saved * (saved > 0 ? 2 : 1) / kErrorOfBit);
  }
  if (bits >= on_grid.bits()) {
    return false;
  }
  const bool guards_signs = may_change_signs(draft);
  if (!guards_signs) {
    on_grid.discard();
  }
  Bytes &out = draft.begin(Mode::transform, scaled->scaling.gains.empty() ? 0 : kHasGains);
  scaled->scaling.write(draft.own.type, out);
  draft.result.learned_leaves = encoder.learned_leaves();
  draft.result.uses_reference = encoder.uses_reference();
  encoder.write(step, draft.is_small(), out);
  if (!scaled->limit && !guards_signs && !draft.may_meet_fill() && infer_error(draft, encoder, scaled->scaling)) {
    return true;
  }
  Buffer<float> decoded = encoder.decode();
  if (scaled->limit) {
    encoder.correct(decoded.data(), *scaled->limit, draft.own.mask.missing(), draft.is_small(), out);
  }
  if (draft.result.errors.empty() && !guards_signs && !draft.may_meet_fill()) {
    return true;
  }
  decoded = draft.arrangement.restored(std::move(decoded));
  const auto decode = [&](Index first, Index count, T *values) {
    vectorised<T>().from_floats(decoded.data() + first, count, scaled->scaling.scale(first / draft.own.group_size),
                                values);
  };
  if (guards_signs) {
    return keep_signs(draft, decode, (on_grid.bits() - bits) * static_cast<double>(draft.own.size) / 8);
  }
  draft.measure(decode);
  return true;
}

template ErrorCurve curve_of(TileDraft<float> &);
template ErrorCurve curve_of(TileDraft<double> &);
template std::vector<AxisLines> lines_of(TileDraft<float> &, double, const std::vector<bool> &);
template std::vector<AxisLines> lines_of(TileDraft<double> &, double, const std::vector<bool> &);
template bool may_transform(const TileDraft<float> &, const LevelEncoder<std::int32_t> &, const Predictor &);
template bool may_transform(const TileDraft<double> &, const LevelEncoder<std::int32_t> &, const Predictor &);
template bool write_transform_below(TileDraft<float> &, const StepChoice &, const Scaling &,
                                    LevelEncoder<std::int32_t> &);
template bool write_transform_below(TileDraft<double> &, const StepChoice &, const Scaling &,
                                    LevelEncoder<std::int32_t> &);
template bool may_transform(const TileDraft<float> &, const LevelEncoder<std::int64_t> &, const Predictor &);
template bool may_transform(const TileDraft<double> &, const LevelEncoder<std::int64_t> &, const Predictor &);
template bool write_transform_below(TileDraft<float> &, const StepChoice &, const Scaling &,
                                    LevelEncoder<std::int64_t> &);
template bool write_transform_below(TileDraft<double> &, const StepChoice &, const Scaling &,
                                    LevelEncoder<std::int64_t> &);

} // namespace htcore::codec
