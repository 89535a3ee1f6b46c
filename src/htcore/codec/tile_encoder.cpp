#include "htcore/codec/tile_encoder.hpp"

#include "htcore/codec/levels.hpp"
#include "htcore/codec/packed.hpp"
#include "htcore/codec/pointwise.hpp"
#include "htcore/codec/screening.hpp"
#include "htcore/codec/steps.hpp"
#include "htcore/codec/tile_values.hpp"
#include "htcore/codec/transform.hpp"

namespace htcore::codec {
namespace {

// A value of this many steps is tried as a fill value.
constexpr double kSuspiciousLevels = 0x1p22;
constexpr int kMostFillValues = 3;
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
// On a logarithmic grid, each edge of a region of zeros takes about 20 bits. Up to this share of the values, that is
// little beside their other bits, and saves the time of a mask.
constexpr double kFewZeroEdges = 0.01;
// An error is inferred in chunks of so many tiles, if it is known to within this share.
constexpr Index kManyTiles = 16;
constexpr double kLargestDoubt = 0.015;

template <class T> class TileEncoder {
public:
  TileEncoder(const Plan &plan, const Tile &tile)
      : plan_(plan), tile_(tile), own_(plan.array, plan.options, tile), arrangement_(tile.shape) {}

  ErrorCurve curve() {
    ErrorCurve curve;
    double valid = 0;
    std::for_each(own_.valid.begin(), own_.valid.end(), [&](Index count) { valid += static_cast<double>(count); });
    if (own_.unconverted) {
      return curve;
    }
    const std::optional<TransformScaling> scaled = choice(kUsualStep).transform(means());
    if ((plan_.options.effort == Effort::fast && !plan_.options.reference) || !scaled ||
        scaled->largest_step > 1.001F) {
      curve.add_large(valid);
      return curve;
    }
    write_mask();
    const Buffer<float> reference = reference_for(scaled->scaling);
    const Buffer<float> floats = scaled_values(scaled->scaling, reference);
    transformed(floats, reference, false)->add_to(curve, valid / static_cast<double>(arrangement_.size()));
    return curve;
  }

  std::vector<AxisLines> lines(double step, const std::vector<bool> &tried) {
    const std::optional<TransformScaling> scaled = own_.unconverted ? std::nullopt : choice(step).transform(means());
    if (!scaled) {
      return {};
    }
    write_mask();
    const Buffer<float> reference = reference_for(scaled->scaling);
    const Buffer<float> floats = scaled_values(scaled->scaling, reference);
    const std::unique_ptr<TransformEncoder> encoder = transformed(floats, reference, true);
    SearchedLeaves &searched = plan_.searched_leaves[tile_.number];
    searched = {searched.codes};
    const LeafSearch search = encoder->search();
    std::vector<AxisLines> found;
    for (Index axis = 0; axis < static_cast<Index>(searched.codes.size()); ++axis) {
      const Index size = arrangement_.shape()[axis];
      const Index origin = arrangement_.origins()[axis];
      if (origin >= 0 && origin < plan_.tiling.axes() && tried[tile_.order[origin]] && size <= simd::kLongestLeaf &&
          4 * size * size <= own_.size) {
        DrawnLines lines = search.lines(axis, std::max<Index>(10 * size * size, 1 << 15));
        const double bits = lines.bits(leaf_of(searched.codes[axis], size, {}));
        found.push_back({tile_.order[origin], tile_.start[tile_.order[origin]], std::move(lines), bits});
      }
    }
    return found;
  }

  EncodedTile encode(double step) {
    const Options &options = plan_.options;
    if (options.roles.samples && !options.bounds.relative() && !options.bounds.lossless()) {
      result_.moments = own_.moments();
    }
    if (options.roles.samples || options.bounds.relative()) {
      result_.errors.resize(own_.groups);
    }
    result_.masked = own_.mask.has_masked();
    if (options.bounds.lossless() || own_.unconverted) {
      if (wholeness() == simd::Wholeness::with_negative_zeros) {
        own_.mask.add_equal(own_.values.data(), own_.size, -T{});
      }
      write_mask();
      write_exact();
    } else {
      write_lossy(step);
    }
    if (const Index raw = (own_.size * size_of(own_.type)) + (result_.masked ? mask_end_ : 1); written() >= raw) {
      write_raw();
    }
    return std::move(result_);
  }

private:
  [[nodiscard]] Index written() const { return static_cast<Index>(result_.bytes.size()); }
  [[nodiscard]] bool is_small() const { return plan_.options.effort == Effort::small; }
  [[nodiscard]] StepChoice choice(double step) const {
    return {plan_.budget, plan_.options, tile_, own_.ranges, own_.valid, step};
  }

  void write_mask() {
    result_.bytes.assign(1, 0);
    if (!own_.mask.empty()) {
      own_.mask.write(own_.type, own_.size, arrangement_, result_.bytes);
    }
    mask_end_ = written();
  }

  // Drops what another mode has written.
  Bytes &begin(Mode mode, int flags = 0) {
    result_.bytes.resize(mask_end_);
    result_.bytes[0] = static_cast<int>(mode) | flags | (mask_end_ > 1 ? kHasMask : 0);
    result_.learned_leaves.clear();
    result_.uses_reference = false;
    std::fill(result_.errors.begin(), result_.errors.end(), 0);
    return result_.bytes;
  }

  void store_values(Index count, Bytes &out) const {
    out.resize(mask_end_ + (count * size_of(own_.type)));
    copy_values(Array::dense(own_.values.data(), own_.unconverted ? own_.type : kTypeOf<T>, {count}),
                Array::dense(out.data() + mask_end_, own_.type, {count}));
  }

  void write_raw() {
    mask_end_ = result_.masked ? mask_end_ : 1;
    Bytes &out = begin(Mode::raw);
    own_.mask.restore(own_.type, own_.values.data(), own_.size);
    store_values(own_.size, out);
  }

  simd::Wholeness wholeness() {
    if (is_integer(own_.type)) {
      return own_.unconverted ? simd::Wholeness::none : simd::Wholeness::all;
    }
    if (!wholeness_) {
      wholeness_ = vectorised<T>().wholeness(own_.values.data(), own_.size);
    }
    return *wholeness_;
  }

  void write_exact() {
    const T *values = own_.values.data();
    // The format has no constant tile of long integers with values left out.
    const bool may_be_constant = !is_long_integer(own_.type) || own_.mask.empty() || own_.mask.has_masked();
    if (may_be_constant && std::memcmp(values, values + 1, (own_.size - 1) * sizeof(T)) == 0) {
      Bytes &out = begin(Mode::constant);
      store_values(1, out);
    } else if (write_packed()) {
      return;
    } else if (wholeness() != simd::Wholeness::none) {
      std::array<T, 2> pair{};
      vectorised<T>().extremes(values, own_.size, pair.data());
      with_grid(Scaling(), Range{pair[0], pair[1]}.peak(),
                [&](const auto &write, const auto & /*encoder*/) { write(); });
    } else {
      write_bits();
    }
  }

  // Returns whether the values have a packing.
  bool write_packed() {
    if (plan_.options.packings.empty() || own_.type != kTypeOf<T>) {
      return false;
    }
    const T *values = own_.values.data();
    Buffer<std::int32_t> levels(own_.size);
    const std::vector<PackedRun> runs =
        find_runs(values, own_.groups, own_.group_size, plan_.options.packings, levels.data());
    if (runs.empty()) {
      return false;
    }
    if (std::any_of(values, values + own_.size, is_plain_nan<T>)) {
      own_.mask.add_equal(values, own_.size, std::numeric_limits<T>::quiet_NaN());
      write_mask();
    }
    LevelEncoder<std::int32_t> encoder(std::move(levels), own_.size, arrangement_, own_.mask.missing());
    Bytes &out = begin(Mode::packed, encoder.has_table() ? kHasTable : 0);
    write_runs(runs, own_.type, out);
    encoder.write(plan_.options.effort, out);
    return true;
  }

  // Floats become integers of the same order. Bits that are 0 in all values are left out.
  void write_bits() {
    using Level = BitsOf<T>;
    using Word = std::make_unsigned_t<Level>;
    constexpr int kSignBit = (8 * sizeof(T)) - 1;
    const T *values = own_.values.data();
    Word used = Word{1} << kSignBit;
    std::for_each(values, values + own_.size, [&](T value) { used |= bits_as<Word>(value); });
    const int zeros = __builtin_ctzll(used);
    const Word is_float = is_integer(own_.type) ? 0 : ~Word{};
    Buffer<Level> levels(own_.size);
    std::transform(values, values + own_.size, levels.data(), [&](T value) {
      const Word negative = static_cast<Word>(bits_as<Level>(value) >> kSignBit) & is_float;
      return (static_cast<Level>(bits_as<Word>(value) ^ (negative << kSignBit)) >> zeros) ^
             static_cast<Level>(negative);
    });
    LevelEncoder<Level> encoder(std::move(levels), own_.size, arrangement_, own_.mask.missing());
    Bytes &out = begin(Mode::bits, encoder.has_table() ? kHasTable : 0);
    put_number(out, zeros);
    encoder.write(plan_.options.effort, out);
  }

  // Calls decide(write, the levels' encoder), where write() stores the tile on this grid.
  template <class Decide> void with_grid(const Scaling &scaling, double largest, const Decide &decide) {
    const auto run = [&](auto level) {
      using Level = decltype(level);
      Buffer<Level> levels(own_.size);
      for (Index group = 0; group < own_.groups; ++group) {
        to_levels(own_.group(group), own_.group_size, scaling.scale(group), levels.data() + (group * own_.group_size));
      }
      LevelEncoder<Level> encoder(std::move(levels), own_.size, arrangement_, own_.mask.missing());
      const auto write = [&] {
        Bytes &out = begin(scaling.ranges.empty() ? Mode::whole : Mode::grid, flags_of(scaling, encoder));
        if (!scaling.ranges.empty()) {
          scaling.write(own_.type, out);
        }
        encoder.write(plan_.options.effort, out);
        std::array<Level, kPiece + simd::kSlack> piece;
        measure([&](Index first, Index count, T *decoded) {
          const simd::Scale scale = scaling.scale(first / own_.group_size);
          to_levels(own_.values.data() + first, count, scale, piece.data());
          from_levels(piece.data(), count, scale, decoded);
        });
      };
      decide(write, encoder);
    };
    largest < INT32_MAX ? run(std::int32_t{}) : run(std::int64_t{});
  }

  void write_lossy(double step) {
    for (int found = 0;
         found < kMostFillValues && choice(step).levels() > kSuspiciousLevels && own_.leave_out_peak();) {
      ++found;
    }
    write_mask();
    const StepChoice steps = choice(step);
    const Range range = own_.range();
    const std::optional<Scaling> grid = steps.grid(wholeness() != simd::Wholeness::none);
    if (!grid || range.low == range.high) {
      write_exact();
      return;
    }
    if (steps.logarithmic() && !grid->ranges.empty()) {
      write_logarithmic(*grid);
    } else {
      write_even(steps, *grid);
    }
    if (meets_fill_) {
      write_mask();
      write_exact();
    }
  }

  void write_even(const StepChoice &steps, const Scaling &grid) {
    const double largest = steps.largest(grid);
    with_grid(grid, largest, [&](const auto &write, auto &encoder) {
      const Predictor plain = encoder.predictor();
      if (is_small()) {
        encoder.try_filter();
      }
      if (!(may_transform(encoder, plain) && write_transform_below(steps, grid, encoder))) {
        write();
      }
    });
    // A grid that is finer than the floats has levels that no value takes.
    if (!is_integer(own_.type) && !grid.ranges.empty() &&
        largest > (own_.type == Type::f16 ? 0x1p10 : 1 / std::numeric_limits<T>::epsilon())) {
      EncodedTile on_grid = result_;
      write_bits();
      if (written() > static_cast<Index>(on_grid.bytes.size())) {
        result_ = std::move(on_grid);
      }
    }
  }

  void write_logarithmic(const Scaling &even) {
    const PointwiseQuantiser<T> quantiser(own_, tile_, plan_.budget, even);
    const double largest = quantiser.largest();
    const Range range = own_.range();
    const bool apart = largest <= kLargestWhole && quantiser.has_gap_at_zero();
    if (apart && range.low <= 0 && range.high >= 0 && (is_small() || zero_edges() > kFewZeroEdges)) {
      own_.leave_out(0);
      own_.leave_out(-T{});
      write_mask();
    }
    const bool signs = apart && range.low < 0 && range.high > 0;
    if (largest > kLargestWhole || !(largest < INT32_MAX ? write_log_levels<std::int32_t>(quantiser, signs)
                                                         : write_log_levels<std::int64_t>(quantiser, signs))) {
      write_exact();
    }
  }

  // The share of neighbours of which just one is 0, from a sample.
  [[nodiscard]] double zero_edges() const {
    constexpr Index kRuns = 64;
    const Index length = std::min<Index>(own_.size - 1, 64);
    Sampler sampler;
    Index edges = 0;
    for (Index run = 0; run < kRuns; ++run) {
      const T *values = own_.values.data() + sampler.below(own_.size - length);
      for (Index at = 0; at < length; ++at) {
        edges += (values[at] == 0) != (values[at + 1] == 0) ? 1 : 0;
      }
    }
    return static_cast<double>(edges) / static_cast<double>(kRuns * length);
  }

  // Returns whether the grid keeps the bounds.
  template <class Level> bool write_log_levels(const PointwiseQuantiser<T> &quantiser, bool signs_apart) {
    Buffer<Level> levels(own_.size);
    if (!quantiser.quantise(plan_.options.repeatable, levels.data())) {
      return false;
    }
    Buffer<std::int32_t> signs = signs_apart ? Buffer<std::int32_t>(own_.size) : Buffer<std::int32_t>();
    if (signs_apart) {
      Level *const end = levels.data() + own_.size;
      std::transform(levels.data(), end, signs.data(), [](Level level) { return level < 0 ? 1 : 0; });
      std::transform(levels.data(), end, levels.data(), [](Level level) { return std::abs(level); });
    }
    LevelEncoder<Level> encoder(std::move(levels), own_.size, arrangement_, own_.mask.missing());
    if (is_small()) {
      encoder.try_filter();
    }
    Bytes &out =
        begin(Mode::logarithmic, flags_of<Level>(quantiser.scaling(), encoder) | (signs_apart ? kHasSigns : 0));
    quantiser.write(out);
    encoder.write(plan_.options.effort, out);
    if (signs_apart) {
      signs = arrangement_.arranged(std::move(signs));
      encode_predicted(signs.data(), arrangement_.shape(), choose_predictor(signs.data(), arrangement_.shape()),
                       own_.mask.missing(), out);
    }
    measure([&](Index first, Index count, T *decoded) { quantiser.decode(first, count, decoded); });
    return true;
  }

  template <class Level> static int flags_of(const Scaling &scaling, const LevelEncoder<Level> &encoder) {
    return (scaling.gains.empty() ? 0 : kHasGains) | (encoder.has_table() ? kHasTable : 0) |
           (sizeof(Level) == 8 ? kHasWideLevels : 0);
  }

  template <class Encoder> [[nodiscard]] bool may_transform(const Encoder &grid, const Predictor &plain) const {
    const auto seems_below = [&](double share) {
      return !grid.has_table() &&
             transform_seems_below(share * (grid.predictor().filter ? grid.predictor().bits / plain.bits : 1),
                                   grid.arranged(), arrangement_.shape(), plain);
    };
    if (plan_.options.repeatable || plan_.options.reference) {
      return !plan_.options.repeatable;
    }
    if (plan_.options.effort == Effort::fast) {
      return grid.bits() < kLowBits && seems_below(kFastShare);
    }
    // Without corrections a transform mostly wins, and boxes of levels show neither learned leaves nor filled holes.
    return plan_.options.bounds.relative() || plan_.learned.low_rank() || !own_.mask.empty() ||
           seems_below((grid.bits() < kLowBits ? kLowBitsShare : kShare) * (is_small() ? kWiderShares : 1));
  }

  // Writes a transform tile if that seems smaller than the grid's estimated bits, and returns whether it has.
  template <class Encoder> bool write_transform_below(const StepChoice &steps, const Scaling &grid, Encoder &on_grid) {
    const std::optional<TransformScaling> scaled = steps.transform(means());
    if (!scaled) {
      return false;
    }
    const Buffer<float> reference = reference_for(scaled->scaling);
    const Buffer<float> floats = scaled_values(scaled->scaling, reference);
    const std::unique_ptr<TransformEncoder> found = transformed(floats, reference, !plan_.searched_leaves.empty());
    TransformEncoder &encoder = *found;
    float step = scaled->largest_step;
    double bits = 0;
    RateAndError estimate{};
    if (scaled->limit && kStepOfLimit * *scaled->limit < step) {
      const float limit = *scaled->limit;
      estimate = encoder.estimate(kStepOfLimit * limit);
      // Where most coefficients are 0, errors are below those of rounding, which leaves room for a larger step.
      step = std::min(step,
                      kStepOfLimit * limit *
                          static_cast<float>(std::clamp(1 - (0.2 * log2_of((12 * estimate.error) + 1e-9)), 1.0, 2.0)));
      step *= is_small() ? kTrellisStep : 1;
      bits = estimate.bits + (kCorrectionBits * std::min(12 * estimate.error, 1.0));
    } else {
      estimate = encoder.estimate(step);
      // The step was found for transforms, so more error on a grid counts twice.
      const double saved = grid_error(grid, scaled->scaling) - (estimate.error * step * step);
      bits = estimate.bits - (saved * (saved > 0 ? 2 : 1) / kErrorOfBit);
    }
    if (bits >= on_grid.bits()) {
      return false;
    }
    const bool guards_signs = may_change_signs();
    if (!guards_signs) {
      on_grid.discard();
    }
    Bytes &out = begin(Mode::transform, scaled->scaling.gains.empty() ? 0 : kHasGains);
    scaled->scaling.write(own_.type, out);
    result_.learned_leaves = encoder.learned_leaves();
    result_.uses_reference = encoder.uses_reference();
    encoder.write(step, is_small(), out);
    if (!scaled->limit && !guards_signs && !may_meet_fill() && infer_error(encoder, scaled->scaling)) {
      return true;
    }
    Buffer<float> decoded = encoder.decode();
    if (scaled->limit) {
      encoder.correct(decoded.data(), *scaled->limit, own_.mask.missing(), is_small(), out);
    }
    if (result_.errors.empty() && !guards_signs && !may_meet_fill()) {
      return true;
    }
    decoded = arrangement_.restored(std::move(decoded));
    const auto decode = [&](Index first, Index count, T *values) {
      vectorised<T>().from_floats(decoded.data() + first, count, scaled->scaling.scale(first / own_.group_size),
                                  values);
    };
    if (guards_signs) {
      return keep_signs(decode, (on_grid.bits() - bits) * static_cast<double>(own_.size) / 8);
    }
    measure(decode);
    return true;
  }

  [[nodiscard]] bool keeps_sign(Index group) const {
    return Bounds::of_field(plan_.options.bounds.keep_sign, tile_.first_field + (group % tile_.fields), 0) != 0;
  }

  // On a grid no sign changes, and the clamp keeps those of a field that lies on one side of 0.
  [[nodiscard]] bool may_change_signs() const {
    for (Index field = 0; field < tile_.fields; ++field) {
      Range all{kUnbounded, -kUnbounded};
      for (Index group = field; keeps_sign(field) && group < own_.groups; group += tile_.fields) {
        all = {std::min(all.low, own_.ranges[group].low), std::max(all.high, own_.ranges[group].high)};
      }
      if (all.low <= 0 && all.high >= 0) {
        return true;
      }
    }
    return false;
  }

  // Adds the zeros of a written transform tile to its mask, and the values that have crossed 0, which is nearer to
  // them. Returns false, and leaves the mask as it was, if that takes more than `spare` bytes.
  template <class Decode> bool keep_signs(const Decode &decode, double spare) {
    Buffer<std::uint8_t> flags(own_.size);
    each_piece(decode, [&](Index group, Index first, Index count, const T *decoded) {
      if (keeps_sign(group)) {
        vectorised<T>().find_sign_changes(own_.values.data() + first, decoded, count, flags.data() + first);
      } else {
        std::fill_n(flags.data() + first, count, 0);
      }
    });
    if (std::memchr(flags.data(), 1, own_.size) == nullptr) {
      measure(decode);
      return true;
    }
    Mask mask = own_.mask.with_zeros(std::move(flags), own_.size);
    Bytes bytes(1, result_.bytes[0] | kHasMask);
    mask.write(own_.type, own_.size, arrangement_, bytes);
    const Index added = static_cast<Index>(bytes.size()) - mask_end_;
    if (static_cast<double>(added) > spare || written() + added >= own_.size * size_of(own_.type)) {
      return false;
    }
    bytes.insert(bytes.end(), result_.bytes.begin() + mask_end_, result_.bytes.end());
    result_.bytes = std::move(bytes);
    measure([&](Index first, Index count, T *values) {
      decode(first, count, values);
      std::transform(values, values + count, mask.numbers() + first, values,
                     [](T value, std::uint8_t kind) { return kind != 0 ? 0 : value; });
    });
    return true;
  }

  [[nodiscard]] bool may_meet_fill() const {
    return !own_.ranges.empty() && std::any_of(own_.fills.begin(), own_.fills.end(), [&](T fill) {
      return fill != 0 && own_.range().low <= fill && fill <= own_.range().high;
    });
  }

  // Takes the most that the tile's error can be from its coefficients, if that is all that is needed and rounding
  // leaves little doubt. A chunk of few tiles is decoded all the same, to spend what clamping saves.
  bool infer_error(const TransformEncoder &encoder, const Scaling &scaling) {
    const Bounds &bounds = plan_.options.bounds;
    const bool only_sum = own_.groups == 1 || (!bounds.per_sample && bounds.normalisation == Normalisation::none);
    if (!only_sum || !scaling.gains.empty() || !own_.mask.empty() || is_integer(own_.type) ||
        encoder.uses_reference() || plan_.tiling.count() * plan_.options.peers.size < kManyTiles) {
      return false;
    }
    const auto [norm, doubt] = encoder.error();
    // Unscaling rounds twice in float64, and then to the tile's type.
    const double peak = own_.range().peak();
    const double last =
        std::sqrt(static_cast<double>(own_.size)) * (spacing(own_.type, peak) + (0x1p-50 * peak)) / scaling.step;
    if (doubt + last > kLargestDoubt * norm) {
      return false;
    }
    const double error = (norm + doubt + last) * (scaling.step / plan_.budget.tolerance(plan_.budget.number(tile_, 0)));
    result_.errors[0] = error * error;
    return true;
  }

  // The mean squared error on the grid, in the other scaling's squared steps, from a sample.
  [[nodiscard]] double grid_error(const Scaling &grid, const Scaling &other) const {
    constexpr Index kSampled = 256;
    Sampler sampler;
    double sum = 0;
    for (Index taken = 0; taken < kSampled; ++taken) {
      const Index at = sampler.below(own_.size);
      if (const Index group = at / own_.group_size; other.gain(group) > 0) {
        std::int64_t level = 0;
        T decoded = 0;
        to_levels(own_.values.data() + at, 1, grid.scale(group), &level);
        from_levels(&level, 1, grid.scale(group), &decoded);
        const double error = (decoded - own_.values[at]) / other.scale(group).unit;
        sum += error * error;
      }
    }
    return sum / kSampled;
  }

  // For each field, from a sample.
  [[nodiscard]] std::vector<double> means() const {
    const Index count = std::max<Index>(256 / tile_.fields, 8);
    std::vector<double> means(tile_.fields);
    Sampler sampler;
    for (Index field = 0; field < tile_.fields; ++field) {
      for (Index taken = 0; taken < count; ++taken) {
        const T *group = own_.group((sampler.below(tile_.samples) * tile_.fields) + field);
        means[field] += group[sampler.below(own_.group_size)] / static_cast<double>(count);
      }
    }
    return means;
  }

  // Empty if there is none, or a search has found no use for it.
  [[nodiscard]] Buffer<float> reference_for(const Scaling &scaling) const {
    const std::optional<Array> &reference = plan_.options.reference;
    const bool unused = is_small() && !plan_.searched_leaves[tile_.number].uses_reference;
    return reference && !unused ? scaled_reference(tile_.within(*reference), tile_, scaling, arrangement_)
                                : Buffer<float>();
  }

  [[nodiscard]] Buffer<float> scaled_values(const Scaling &scaling, const Buffer<float> &reference) const {
    Buffer<float> floats(own_.size);
    for (Index group = 0; group < own_.groups; ++group) {
      const simd::Scale scale = scaling.scale(group);
      vectorised<T>().to_floats(own_.group(group), own_.group_size, scale.centre, scale.unit > 0 ? 1 / scale.unit : 0,
                                floats.data() + (group * own_.group_size));
    }
    floats = arrangement_.arranged(std::move(floats));
    const std::uint8_t *missing = own_.mask.missing();
    if (missing != nullptr && !reference) {
      fill_smoothly(floats.data(), missing, arrangement_.shape());
    } else if (missing != nullptr) { // it is the change from the reference that must be smooth
      const Buffer<float> changes(arrangement_.size());
      std::transform(floats.data(), floats.data() + arrangement_.size(), reference.data(), changes.data(),
                     std::minus<>());
      fill_smoothly(changes.data(), missing, arrangement_.shape());
      for (Index at = 0; at < arrangement_.size(); ++at) {
        floats[at] = missing[at] != 0 ? reference[at] + changes[at] : floats[at];
      }
    }
    return floats;
  }

  // With the leaves that an earlier search has found, or else with a first choice, which a `search` then improves.
  [[nodiscard]] std::unique_ptr<TransformEncoder> transformed(const Buffer<float> &floats,
                                                              const Buffer<float> &reference, bool search) const {
    const LeafChoices choices = leaf_choices();
    Shape codes = plan_.searched_leaves.empty() ? Shape() : plan_.searched_leaves[tile_.number].codes;
    search = search && !plan_.searched_leaves[tile_.number].final;
    if (codes.empty()) {
      codes = choose_leaves(floats.data(), reference.data(), arrangement_.shape(), choices);
    }
    const auto make = [&] {
      return std::make_unique<TransformEncoder>(floats.data(), reference.data(), arrangement_.shape(), codes,
                                                choices.leaves);
    };
    std::unique_ptr<TransformEncoder> encoder = make();
    const bool wanted = search && (is_small() || encoder->estimate(1).bits < kSparseBits);
    for (int round = 0; wanted && round < (plan_.thorough ? 3 : 1); ++round) {
      Shape better = codes;
      const double saved = encoder->search().improve(choices, plan_.thorough ? 1 << 16 : 1 << 14, better);
      if (saved > (is_small() ? 0 : kBalancedSaving)) {
        codes = std::move(better);
        encoder = nullptr;
        encoder = make();
      }
      if (saved < kSearchedOn) {
        break;
      }
    }
    if (search) {
      plan_.searched_leaves[tile_.number] = {codes, true, encoder->uses_reference()};
    }
    return encoder;
  }

  [[nodiscard]] LeafChoices leaf_choices() const {
    LeafChoices choices{plan_.learned.leaves(), {}, plan_.options.bounds.limits_values() ? 2 : 1};
    for (const Index origin : arrangement_.origins()) {
      const bool of_array = origin >= 0 && origin < plan_.tiling.axes();
      choices.numbers.push_back(of_array ? plan_.learned.number(tile_.order[origin], tile_.start[tile_.order[origin]])
                                         : -1);
    }
    return choices;
  }

  // Calls visit(group, first, count, values) with the values as a reader gets them, and those left out as they are held
  // here. decode(first, count, out) gives at most kPiece of one group.
  template <class Decode, class Visit> void each_piece(const Decode &decode, const Visit &visit) const {
    std::array<T, kPiece + simd::kSlack> decoded{};
    for (Index group = 0; group < own_.groups; ++group) {
      for (Index first = group * own_.group_size, end = first + own_.group_size; first < end; first += kPiece) {
        const Index count = std::min(kPiece, end - first);
        decode(first, count, decoded.data());
        round_to(own_.type, decoded.data(), count);
        for (Index at = 0; !own_.mask.empty() && at < count; ++at) {
          decoded[at] = own_.mask.numbers()[first + at] != 0 ? own_.values[first + at] : decoded[at];
        }
        visit(group, first, count, decoded.data());
      }
    }
  }

  // Finds the groups' errors if they are wanted, and whether a value decodes to the fill value.
  template <class Decode> void measure(const Decode &decode) {
    const bool near_fill = may_meet_fill();
    if (result_.errors.empty() && !near_fill) {
      return;
    }
    each_piece(decode, [&](Index group, Index first, Index count, const T *decoded) {
      meets_fill_ = meets_fill_ || (near_fill && std::find_first_of(decoded, decoded + count, own_.fills.begin(),
                                                                    own_.fills.end()) != decoded + count);
      const double tolerance = result_.errors.empty() ? 0 : plan_.budget.tolerance(plan_.budget.number(tile_, group));
      if (tolerance > 0) {
        result_.errors[group] +=
            vectorised<T>().squared_error(own_.values.data() + first, decoded, count, 1 / tolerance);
      }
    });
  }

  const Plan &plan_;
  const Tile &tile_;
  TileValues<T> own_;
  Arrangement arrangement_;
  EncodedTile result_;
  Index mask_end_ = 1;
  bool meets_fill_ = false;
  std::optional<simd::Wholeness> wholeness_;
};

} // namespace

std::vector<Moments> measure_tile(const Array &array, const Options &options, const Tile &tile) {
  const auto measure = [&](const auto &own) { return options.bounds.relative() ? own.moments() : own.extremes(); };
  return needs_double(options.type) ? measure(TileValues<double>(array, options, tile))
                                    : measure(TileValues<float>(array, options, tile));
}

ErrorCurve tile_curve(const Plan &plan, const Tile &tile) {
  return needs_double(plan.options.type) ? TileEncoder<double>(plan, tile).curve()
                                         : TileEncoder<float>(plan, tile).curve();
}

std::vector<AxisLines> tile_lines(const Plan &plan, const Tile &tile, double step, const std::vector<bool> &tried) {
  return needs_double(plan.options.type) ? TileEncoder<double>(plan, tile).lines(step, tried)
                                         : TileEncoder<float>(plan, tile).lines(step, tried);
}

EncodedTile encode_tile(const Plan &plan, const Tile &tile, double step) {
  return needs_double(plan.options.type) ? TileEncoder<double>(plan, tile).encode(step)
                                         : TileEncoder<float>(plan, tile).encode(step);
}

} // namespace htcore::codec
