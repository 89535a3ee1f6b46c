#include "htcore/codec/predict.hpp"

#include "htcore/codec/arrangement.hpp"
#include "htcore/codec/rans.hpp"
#include "htcore/codec/rows.hpp"

#include <tuple>

namespace htcore::codec {
namespace {

constexpr Index kHighestOrder = 3;
constexpr Index kHighestTotalOrder = 7; // a stencil then has at most 2^7 taps
constexpr Index kRun = Filter::kRun;
constexpr Index kMostCovered = 1 << 17;
// Below this many bits for each value, few runs meet anything but zeros, so more are tried.
constexpr double kRareBits = 0.4;
constexpr Index kLeastFiltered = 1 << 13; // values
constexpr double kFilteredShare = 0.98;   // of the bits, below which a filter is worth its time
constexpr double kSparseBits = 1.5;       // for each value
// Bytes of grouped values, beside which the 80 that all lanes cost their codes are nothing.
constexpr double kAllLanesFrom = 1 << 15;

enum Coding : std::uint8_t { kRows, kGroups, kPlain, kFiltered };
constexpr Index kCodings = 4;

// Runs of values on which predictors are tried.
class Trial {
public:
  // Takes one in `sparseness` of the values, up to a limit.
  Trial(const std::int32_t *values, const Shape &shape, Index sparseness = 64) : values_(values), shape_(shape) {
    const Index size = product(shape);
    const Index count = std::max<Index>(std::min(size, kMostCovered) / (sparseness * kRun), 8);
    const Index length = shape.back();
    Sampler sampler;
    for (Index run = 0; run < count; ++run) {
      // One from each stretch of rows, and within its row if that is long enough.
      const Index row = ((run * size) + sampler.below(size)) / count / length;
      const Index column = length >= kRun + kHighestOrder
                               ? kHighestOrder + sampler.below(length - kRun - kHighestOrder + 1)
                               : std::min(kHighestOrder, length - 1);
      Place place{std::min((row * length) + column, size - kRun), {}};
      for (Index axis = static_cast<Index>(shape.size()) - 1, rest = place.at; axis >= 0; rest /= shape[axis--]) {
        place.depths[axis] = std::min(rest % shape[axis], kHighestOrder);
      }
      places_.push_back(place);
    }
    // Alike places share a stencil.
    std::sort(places_.begin(), places_.end(),
              [](const Place &a, const Place &b) { return std::tie(a.depths, a.at) < std::tie(b.depths, b.at); });
  }

  [[nodiscard]] Shape places() const {
    Shape found(places_.size());
    std::transform(places_.begin(), places_.end(), found.begin(), [](const Place &place) { return place.at; });
    return found;
  }

  [[nodiscard]] std::int32_t median() const {
    std::vector<std::int32_t> seen;
    seen.reserve(places_.size());
    for (const Place &place : places_) {
      seen.push_back(values_[place.at]);
    }
    const auto middle = seen.begin() + static_cast<Index>(seen.size() / 2);
    std::nth_element(seen.begin(), middle, seen.end());
    return *middle;
  }

  [[nodiscard]] Predictor tried(const Shape &orders, std::int32_t base) const {
    simd::Stencil stencil;
    Depths built{-1};
    double sum = 0;
    double quiet = 0;
    for (const Place &place : places_) {
      Depths depths{};
      std::transform(orders.begin(), orders.end(), place.depths.begin(), depths.begin(),
                     [](Index order, Index depth) { return std::min(order, depth); });
      if (depths != built) {
        build(built = depths, stencil);
      }
      const auto constant = static_cast<std::int32_t>(stencil.taps == 1 ? -static_cast<std::uint32_t>(base) : 0);
      const float bits = kernels_.residual_bits(values_ + place.at, stencil, constant);
      sum += bits;
      quiet += bits < kRun / 4.0F ? 1 : 0;
    }
    const auto runs = static_cast<double>(places_.size());
    return {orders, base, sum / (kRun * runs), quiet / runs};
  }

private:
  using Depths = std::array<Index, kMostModeAxes>;

  struct Place {
    Index at;
    Depths depths; // how many values lie before it along each axis
  };

  void build(const Depths &orders, simd::Stencil &stencil) const {
    constexpr std::array<std::array<int, 4>, 4> kBinomials{{{1}, {1, -1}, {1, -2, 1}, {1, -3, 3, -1}}};
    stencil.offsets[0] = 0;
    stencil.weights[0] = 1;
    stencil.taps = 1;
    for (Index axis = static_cast<Index>(shape_.size()) - 1, stride = 1; axis >= 0; stride *= shape_[axis--]) {
      const int taps = stencil.taps;
      for (Index back = 1; back <= orders[axis]; ++back) {
        for (int tap = 0; tap < taps; ++tap, ++stencil.taps) {
          stencil.offsets[stencil.taps] = stencil.offsets[tap] + (back * stride);
          stencil.weights[stencil.taps] = stencil.weights[tap] * kBinomials[orders[axis]][back];
        }
      }
    }
  }

  const simd::Codec &kernels_ = vectorised();
  const std::int32_t *values_;
  const Shape &shape_;
  std::vector<Place> places_;
};

// Calls pass(outer, size, inner, first) for each difference that is taken, or for them in reverse.
template <class Pass> void each_difference(const Shape &shape, const Shape &orders, bool reverse, const Pass &pass) {
  const auto axes = static_cast<Index>(shape.size());
  for (Index turn = 0; turn < axes * kHighestOrder; ++turn) {
    const Index number = reverse ? (axes * kHighestOrder) - 1 - turn : turn;
    const Index axis = number / kHighestOrder;
    const Index first = (number % kHighestOrder) + 1;
    if (first <= orders[axis] && first < shape[axis]) {
      // Along the last axis they run on from line to line.
      const Index outer = axis + 1 < axes ? product(shape, 0, axis) : 1;
      const Index inner = product(shape, axis + 1, axes);
      pass(outer, product(shape) / outer / inner, inner, first);
    }
  }
}

void clear_missing(std::int32_t *__restrict values, const std::uint8_t *__restrict missing, Index size) {
  for (Index at = 0; missing != nullptr && at < size; ++at) {
    values[at] = missing[at] != 0 ? 0 : values[at];
  }
}

// A missing value repeats the one before it. Its difference is then 0, and the next reaches across it.
void repeat_over_missing(std::int32_t *values, const std::uint8_t *missing, Index outer, Index size, Index inner,
                         Index first) {
  for (Index slab = 0; missing != nullptr && slab < outer; ++slab) {
    for (Index at = ((slab * size) + first) * inner; at < (slab + 1) * size * inner; ++at) {
      const std::int32_t before = values[at - inner];
      values[at] = missing[at] != 0 ? before : values[at];
    }
  }
}

// Noise that fills its range takes the same bits for each value. Returns whether it has written that.
bool encode_plain(const std::int32_t *values, Index size, double estimated_bits, Bytes &out) {
  if (estimated_bits < kSparseBits) {
    return false;
  }
  std::int32_t least = values[0];
  std::int32_t most = least;
  for (Index at = 0; at < size; ++at) {
    least = std::min(least, values[at]);
    most = std::max(most, values[at]);
  }
  const int width = bit_length(std::int64_t{most} - least);
  if (width > estimated_bits) {
    return false;
  }
  put_number(out, kPlain);
  put_number(out, zigzag(least));
  put_number(out, width);
  BitWriter bits;
  std::for_each(values, values + size, [&](std::int32_t value) { bits.put(std::int64_t{value} - least, width); });
  bits.write(out);
  return true;
}

void decode_plain(ByteReader &in, Index size, std::int32_t *values) {
  const auto width = static_cast<int>(in.number(0, 32));
  BitReader bits(in);
  std::generate_n(values, size, [&] { return static_cast<std::int32_t>(bits.get(width)); });
  bits.finish();
}

Shape groups_of(const Rows &rows) {
  Shape shape = rows.counts;
  shape.push_back(ceil_div(rows.length, simd::kRansLanes));
  return shape;
}

// The groups' codes are an array of their own, and are predicted in turn. `bits` is an estimate for all values.
void encode_grouped(const Rows &rows, const std::int32_t *values, double bits, Bytes &out) {
  const Shape shape = groups_of(rows);
  const Buffer<std::int32_t> codes(product(shape));
  vectorised().group_codes(values, rows.count(), rows.length, codes.data());
  Buffer<std::int32_t> copy(product(shape));
  std::copy_n(codes.data(), product(shape), copy.data());
  const Arrangement arrangement(shape);
  copy = arrangement.arranged(std::move(copy));
  Predictor predictor = choose_predictor(copy.data(), arrangement.shape());
  predictor.all_lanes = bits / 8 >= kAllLanesFrom;
  encode_predicted(copy.data(), arrangement.shape(), predictor, nullptr, out);
  encode_groups({values, codes.data(), rows.count(), rows.length}, out);
}

void decode_grouped(const Rows &rows, ByteReader &in, std::int32_t *values) {
  const Arrangement arrangement(groups_of(rows));
  const Buffer<std::int32_t> codes = arrangement.restored(decode_predicted(arrangement.shape(), nullptr, in, false));
  RansDecoder rans(in, rows.count() * rows.length);
  rans.read_groups(codes.data(), rows.count(), rows.length, values);
  rans.finish();
}

Predictor best_on(const Trial &trial, const Shape &shape) {
  Predictor best = trial.tried(Shape(shape.size()), trial.median());
  // Adds the difference that saves most, while one saves more than the sample's noise and is worth its time.
  std::vector<bool> open(shape.size(), true);
  for (Index total = 0; total < kHighestTotalOrder; ++total) {
    Predictor next = best;
    next.bits *= 0.99;
    for (std::size_t axis = 0; axis < shape.size(); ++axis) {
      Shape orders = best.orders;
      if (open[axis] && ++orders[axis] <= std::min(kHighestOrder, shape[axis] - 1)) {
        const Predictor other = trial.tried(orders, best.base);
        open[axis] = other.bits < best.bits;
        next = other.bits < next.bits ? other : next;
      }
    }
    if (next.orders == best.orders) {
      break;
    }
    best = next;
  }
  // The base costs a pass. After differences along the rows, or along two axes, it would change few values.
  const auto plain = std::count(best.orders.begin(), best.orders.end(), 0);
  best.base = best.orders.back() > 0 || static_cast<Index>(shape.size()) - plain > 1 ? 0 : best.base;
  return best;
}

} // namespace

Predictor choose_predictor(const std::int32_t *values, const Shape &shape) {
  if (product(shape) < kRun) {
    Predictor along_rows{Shape(shape.size()), values[0], 32};
    along_rows.orders.back() = 1;
    return along_rows;
  }
  const Predictor first = best_on(Trial(values, shape), shape);
  return first.bits < kRareBits ? best_on(Trial(values, shape, 12), shape) : first;
}

Predictor with_filter(const std::int32_t *values, const Shape &shape, Predictor plain) {
  const auto outer = plain.orders.end() - std::min<Index>(static_cast<Index>(shape.size()), 3);
  if (product(shape) < kLeastFiltered || shape.back() < kRun || plain.bits < kSparseBits ||
      std::any_of(plain.orders.begin(), outer, [](Index order) { return order > 0; })) {
    return plain;
  }
  const Trial trial(values, shape);
  const Filter filter = Filter::fitted(values, shape, trial.places());
  const double share = filter.bits() / trial.tried(plain.orders, plain.base).bits;
  if (!(share < kFilteredShare)) {
    return plain;
  }
  Predictor filtered{Shape(shape.size()), 0, share * plain.bits, plain.quiet, false, filter};
  filtered.orders.back() = 1;
  return filtered;
}

double predicted_bits(const std::int32_t *values, const Shape &shape, const Predictor &predictor) {
  return Trial(values, shape).tried(predictor.orders, predictor.base).bits;
}

void encode_predicted(std::int32_t *values, const Shape &shape, const Predictor &predictor, const std::uint8_t *missing,
                      Bytes &out) {
  const simd::Codec &kernels = vectorised();
  const Index size = product(shape);
  Index packed = 0;
  for (std::size_t axis = 0; axis < shape.size(); ++axis) {
    packed |= predictor.orders[axis] << (2 * axis);
  }
  if (packed == 0 && missing == nullptr && encode_plain(values, size, predictor.bits, out)) {
    return;
  }
  const Coding unfiltered = predictor.grouped ? kGroups : kRows;
  put_number(out, (kCodings * packed) + (predictor.filter ? kFiltered : unfiltered));
  put_number(out, zigzag(predictor.base));
  if (predictor.base != 0) {
    kernels.add(values, size, static_cast<std::int32_t>(-static_cast<std::uint32_t>(predictor.base)));
  }
  clear_missing(values, missing, size);
  each_difference(shape, predictor.orders, false, [&](Index outer, Index length, Index inner, Index first) {
    repeat_over_missing(values, missing, outer, length, inner, first);
    kernels.difference(values, outer, length, inner, first);
  });
  const Rows rows = rows_of(shape, missing);
  if (predictor.filter) {
    predictor.filter->write(out);
    predictor.filter->subtract(values, shape);
  } else if (predictor.grouped) {
    encode_grouped(rows, values, predictor.bits * static_cast<double>(size), out);
    return;
  }
  // Where most values are 0, the others lie along fronts: the nearest rows tell most, and many rows are empty.
  const bool sparse = predictor.bits < kSparseBits;
  const RowModel model{sparse || predictor.filter ? 3 : 6, 4, sparse, false, false, predictor.all_lanes};
  encode_rows(rows, model, values, out);
}

Buffer<std::int32_t> decode_predicted(const Shape &shape, const std::uint8_t *missing, ByteReader &in, bool may_group) {
  const simd::Codec &kernels = vectorised();
  const Index size = product(shape);
  const Index packed = in.number(0, (kCodings << (2 * shape.size())) - 1);
  const Index coding = packed % kCodings;
  require((may_group || coding != kGroups) && (missing == nullptr || coding != kFiltered),
          "an array has a coding that is not allowed");
  Shape orders(shape.size());
  for (std::size_t axis = 0; axis < shape.size(); ++axis) {
    orders[axis] = ((packed / kCodings) >> (2 * axis)) & 3;
  }
  const auto base = static_cast<std::int32_t>(unzigzag(in.number(0, UINT32_MAX)));
  Buffer<std::int32_t> values(size);
  if (coding == kPlain) {
    decode_plain(in, size, values.data());
  } else if (coding == kGroups) {
    decode_grouped(rows_of(shape, missing), in, values.data());
  } else {
    const std::optional<Filter> filter = coding == kFiltered ? std::optional(Filter::read(in)) : std::nullopt;
    decode_rows(rows_of(shape, missing), false, in, values.data());
    if (filter) {
      filter->add(values.data(), shape);
    }
  }
  each_difference(shape, orders, true, [&](Index outer, Index length, Index inner, Index first) {
    kernels.accumulate(values.data(), outer, length, inner, first);
    clear_missing(values.data(), missing, size);
  });
  if (base != 0) {
    kernels.add(values.data(), size, base);
  }
  return values;
}

} // namespace htcore::codec
