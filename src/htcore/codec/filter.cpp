#include "htcore/codec/filter.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

constexpr Index kTaps = simd::kFilterTaps;
constexpr Index kLargestWeight = 1 << 12;
constexpr int kRounds = 4; // of reweighting
constexpr Index kPad = 2;  // zeros on both sides of a row

struct Tap {
  Index plane, row, column; // from the value that is predicted
};

// All places of earlier rows within a distance of root 5, in C order.
constexpr std::array<Tap, kTaps> all_taps() {
  std::array<Tap, kTaps> taps{};
  std::size_t count = 0;
  for (Index plane = -2; plane <= 0; ++plane) {
    for (Index row = -2; row <= (plane < 0 ? 2 : -1); ++row) {
      for (Index column = -2; column <= 2; ++column) {
        if ((plane * plane) + (row * row) + (column * column) <= 5) {
          taps[count++] = {plane, row, column};
        }
      }
    }
  }
  return taps;
}
constexpr std::array<Tap, kTaps> kTapPlaces = all_taps();
constexpr Index kAbove = kTaps - 3; // the same column of the row before
constexpr Index kFirstInPlane = kTaps - 8;

// The last three axes of an array, whose rows are numbered in C order.
struct Planes {
  explicit Planes(const Shape &shape)
      : length(shape.back()), rows(shape.end()[-2]), planes(shape.size() > 2 ? shape.end()[-3] : 1) {}

  // How many rows back a tap lies from this row of this plane. Beyond an edge, it takes the nearest earlier row.
  [[nodiscard]] Index back(Index plane, Index row, const Tap &tap) const {
    return std::max<Index>((std::min(plane, -tap.plane) * rows) + row - std::clamp<Index>(row + tap.row, 0, rows - 1),
                           1);
  }

  Index length, rows, planes;
};

// Solves the normal equations by Cholesky's method. The matrix has a last row and column for the right side.
std::array<double, kTaps> solved(const float *products, Index pitch, Index first) {
  std::array<std::array<double, kTaps>, kTaps + 1> lower{};
  for (Index row = first; row <= kTaps; ++row) {
    for (Index column = first; column <= std::min(row, kTaps - 1); ++column) {
      double rest = products[(row * pitch) + column];
      const double ridge = (1e-5 * rest) + 1e-3; // covers the rounding of the products
      for (Index at = first; at < column; ++at) {
        rest -= lower[row][at] * lower[column][at];
      }
      lower[row][column] = row == column ? std::sqrt(std::max(rest, 0.0) + ridge) : rest / lower[column][column];
    }
  }
  std::array<double, kTaps> weights{};
  for (Index row = kTaps - 1; row >= first; --row) {
    weights[row] = lower[kTaps][row];
    for (Index at = row + 1; at < kTaps; ++at) {
      weights[row] -= lower[at][row] * weights[at];
    }
    weights[row] /= lower[row][row];
  }
  return weights;
}

// Runs of differences: a line for each tap, and a last one for the value itself.
// All but that of `kAbove` are less that one, which keeps the normal equations well conditioned.
class Observations {
public:
  Observations(const std::int32_t *values, const Shape &shape, const Shape &places)
      : count_(static_cast<Index>(places.size()) * Filter::kRun), first_(Planes(shape).planes > 1 ? 0 : kFirstInPlane),
        lines_(kPitch * count_) {
    const Planes planes(shape);
    const auto *words = reinterpret_cast<const std::uint32_t *>(values);
    for (std::size_t run = 0; run < places.size(); ++run) {
      const Index number = places[run] / planes.length;
      const Index start = places[run] % planes.length;
      for (Index tap = first_; tap <= kTaps; ++tap) {
        const Index row = number - (tap < kTaps ? planes.back(number / planes.rows % planes.planes,
                                                              number % planes.rows, kTapPlaces[tap])
                                                : 0);
        const Index column = start + (tap < kTaps ? kTapPlaces[tap].column : 0);
        const Index end = row < 0 ? 0 : std::min(Filter::kRun, planes.length - std::max(column, start));
        float *to = line(tap) + (run * Filter::kRun);
        for (Index at = std::max<Index>(1 - std::min(column, start), 0), place = (row * planes.length) + column;
             at < end; ++at) {
          to[at] = static_cast<float>(static_cast<std::int32_t>(words[place + at] - words[place + at - 1]));
        }
        used_ += tap == kTaps ? end : 0;
      }
    }
    for (Index tap = first_; tap <= kTaps; ++tap) {
      if (tap != kAbove) {
        std::transform(line(tap), line(tap) + count_, line(kAbove), line(tap), std::minus<>());
      }
    }
  }

  [[nodiscard]] std::vector<float> residuals(const std::array<double, kTaps> &weights) {
    std::vector<float> rest(line(kTaps), line(kTaps) + count_);
    for (Index tap = first_; tap < kTaps; ++tap) {
      std::transform(
          rest.begin(), rest.end(), line(tap), rest.begin(),
          [weight = static_cast<float>(weights[tap])](float own, float other) { return own - (weight * other); });
    }
    return rest;
  }

  // Least squares, in which a value counts by the inverse of its last residual, since bits grow slowly with size.
  [[nodiscard]] std::array<double, kTaps> refitted(const std::vector<float> &residuals) {
    const simd::Codec &kernels = vectorised();
    constexpr Index kPiece = 256;
    std::array<float, kPitch * kPitch> sums{};
    std::array<float, (kPitch * kPitch) + simd::kSlack> products{};
    const Buffer<float> turned(kPitch * kPiece);
    for (Index first = 0; first < count_; first += kPiece) {
      const Index taken = std::min(kPiece, count_ - first);
      kernels.transpose(line(0) + first, count_, kPitch, taken, turned.data(), kPitch);
      for (Index at = 0; at < taken; ++at) {
        const float weight = 1 / std::sqrt(std::abs(residuals[first + at]) + 1);
        std::for_each(&turned[at * kPitch], &turned[(at + 1) * kPitch], [&](float &value) { value *= weight; });
      }
      kernels.combine(turned.data(), kPitch, taken, kTaps + 1, turned.data(), kPitch, products.data());
      std::transform(sums.begin(), sums.end(), products.begin(), sums.begin(), std::plus<>());
    }
    return solved(sums.data(), kPitch, first_);
  }

  [[nodiscard]] Index used() const { return used_; }

private:
  static constexpr Index kPitch = 2 * simd::kSpan;
  float *line(Index tap) { return lines_.data() + (tap * count_); }

  Index count_, first_, used_ = 0;
  std::vector<float> lines_;
};

} // namespace

Filter Filter::fitted(const std::int32_t *values, const Shape &shape, const Shape &places) {
  Observations seen(values, shape, places);
  std::array<double, kTaps> weights{};
  for (int round = 0; round < kRounds; ++round) {
    weights = seen.refitted(seen.residuals(weights));
  }
  Filter filter;
  Index others = 0;
  for (Index tap = 0; tap < kTaps; ++tap) {
    const double code =
        std::isfinite(weights[tap]) ? std::floor(std::clamp(256 * weights[tap], -1000.0, 1000.0) + 0.5) : 0;
    filter.weights_[tap] = static_cast<std::int32_t>(code);
    others += tap != kAbove ? filter.weights_[tap] : 0;
    weights[tap] = code / 256;
  }
  filter.weights_[kAbove] =
      static_cast<std::int32_t>(std::clamp(256 + filter.weights_[kAbove] - others, -kLargestWeight, kLargestWeight));

  const std::vector<float> residuals = seen.residuals(weights);
  std::vector<std::int32_t> rounded(residuals.size());
  std::transform(residuals.begin(), residuals.end(), rounded.begin(),
                 [](float own) { return (static_cast<std::int32_t>(std::min(2 * std::abs(own), 2e9F)) + 1) / 2; });
  const simd::Stencil itself{{0}, {1}, 1};
  for (std::size_t at = 0; at < rounded.size(); at += kRun) {
    filter.bits_ += vectorised().residual_bits(rounded.data() + at, itself, 0);
  }
  filter.bits_ /= static_cast<double>(seen.used());
  return filter;
}

Filter Filter::read(ByteReader &in) {
  Filter filter;
  BitReader bits(in);
  for (std::int32_t &weight : filter.weights_) {
    weight = static_cast<std::int32_t>(bits.changed(0, 4, -kLargestWeight, kLargestWeight));
  }
  bits.finish();
  return filter;
}

void Filter::write(Bytes &out) const {
  BitWriter bits;
  for (const std::int32_t weight : weights_) {
    bits.signed_golomb(weight, 4);
  }
  bits.write(out);
}

void Filter::run(std::int32_t *values, const Shape &shape, bool adding) const {
  const Planes planes(shape);
  simd::Taps taps{};
  std::array<Tap, kTaps> places{};
  for (Index tap = 0; tap < kTaps; ++tap) {
    if (weights_[tap] != 0) {
      places[taps.count] = kTapPlaces[tap];
      taps.weights[taps.count++] = static_cast<float>(weights_[tap]) / 256;
    }
  }
  // The latest rows' differences as floats, in a ring that starts as zeros. Their first column stays 0.
  const Index rows = product(shape) / planes.length;
  const Index kept = (std::min<Index>(planes.planes - 1, 2) * planes.rows) + 3;
  const Index pitch = planes.length + kPad;
  const Buffer<float> ring((kept * pitch) + kPad);
  std::fill_n(ring.data(), (kept * pitch) + kPad, 0.0F);
  std::uint32_t first_before = 0;
  for (Index number = 0, row = 0, plane = 0, slot = 0; number < rows; ++number, values += planes.length) {
    for (int tap = 0; tap < taps.count; ++tap) {
      const Index from = slot - planes.back(plane, row, places[tap]);
      taps.rows[tap] = ring.data() + ((from < 0 ? from + kept : from) * pitch) + kPad + places[tap].column;
    }
    // A row's first difference reaches back to the end of the row before, so only its like can predict it.
    const auto first = static_cast<std::uint32_t>(values[0]);
    float *own = ring.data() + (slot * pitch) + kPad;
    vectorised().filter_row(taps, planes.length, adding, values, own);
    own[0] = 0;
    values[0] = static_cast<std::int32_t>(adding ? first + first_before : first - first_before);
    first_before = adding ? first + first_before : first;
    slot = slot + 1 < kept ? slot + 1 : 0;
    row = row + 1 < planes.rows ? row + 1 : 0;
    plane = row > 0 ? plane : (plane + 1) % planes.planes;
  }
}

} // namespace htcore::codec
