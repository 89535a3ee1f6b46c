#include "htcore/codec/learning.hpp"

#include <numeric>

namespace htcore::codec {
namespace {

// Leaves are tried on axes up to this size, and on longer ones whose lines are this similar.
constexpr Index kShortAxis = 32;
constexpr double kSimilar = 0.35;
constexpr double kLowRankSimilarity = 0.36; // given to less similar lines that have a low rank
// With fewer values or lines, a leaf would not repay its bytes and time.
constexpr Index kLeastValues = 1 << 15;
constexpr Index kLeastLines = 256;
constexpr Index kMostLines = 2048;
constexpr FitOptions kQuickFit{0.2, 1, 48};
constexpr double kLeastSaving = 0.002; // bits for each value
constexpr double kNat = 1.4427;        // in bits
constexpr Index kPiece = 128;          // lines

using Vector = std::vector<double>;

// Some indices of one axis.
struct Stretch {
  Index axis, start, size;
};

double dot(const double *a, const double *b, Index size) {
  std::array<double, 4> sums{};
  Index at = 0;
  for (; at + 4 <= size; at += 4) {
    for (Index lane = 0; lane < 4; ++lane) {
      sums[lane] += a[at + lane] * b[at + lane];
    }
  }
  return std::inner_product(a + at, a + size, b + at, (sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// Reads lines along one axis at random places.
class LineSampler {
public:
  LineSampler(const Array &array, const Options &options, Index axis, Index start, Index size)
      : array_(array.real()), mask_(options.mask), axis_(axis), size_(size), index_(array_.shape.size()),
        copy_(line_copy(array_, Array{})) {
    index_[axis] = start;
  }

  Shape &next() {
    for (Index axis = 0; axis < static_cast<Index>(index_.size()); ++axis) {
      index_[axis] = axis == axis_ ? index_[axis] : sampler_.below(array_.shape[axis]);
    }
    return index_;
  }

  // Infinite where a value is masked.
  void read(double *line) const {
    copy_(first_in(array_), array_.strides[axis_], reinterpret_cast<char *>(line), sizeof(double), size_);
    for (Index at = 0; mask_ && at < size_; ++at) {
      line[at] = first_in(*mask_)[at * mask_->strides[axis_]] != 0 ? kUnbounded : line[at];
    }
  }

private:
  [[nodiscard]] const char *first_in(const Array &array) const {
    return array.data + std::inner_product(array.strides.begin(), array.strides.end(), index_.begin(), Index{});
  }

  Array array_;
  const std::optional<Array> &mask_;
  Index axis_, size_;
  Shape index_;
  LineCopy copy_;
  Sampler sampler_;
};

// Removes from a line its parts along orthonormal others, and returns the squared norm of the rest.
double orthogonalise(Vector &line, const std::vector<Vector> &basis, Index size) {
  for (const Vector &other : basis) {
    std::transform(
        line.begin(), line.end(), other.begin(), line.begin(),
        [along = dot(line.data(), other.data(), size)](double value, double unit) { return value - (along * unit); });
  }
  return dot(line.data(), line.data(), size);
}

// Whether a quarter of these lines of norm 1 are, to a tenth of that, sums of the ones before them.
bool are_dependent(std::vector<Vector> lines, Index size) {
  std::vector<Vector> basis;
  for (Vector &line : lines) {
    if (const double rest = std::sqrt(orthogonalise(line, basis, size)); rest > 0.1) {
      std::for_each(line.begin(), line.end(), [&](double &value) { value /= rest; });
      basis.push_back(std::move(line));
    }
  }
  return 4 * basis.size() <= 3 * lines.size() && !basis.empty();
}

// The mean squared cosine between the second differences of random lines. For mixtures of r equally strong lines that
// is only about 1/r, so their rank is tested too. On smooth lines the leaf doubles the time, and may save little.
double similarity(const Array &array, const Options &options, Index axis) {
  constexpr Index kLines = 16;
  const Index size = array.shape[axis] - 2;
  LineSampler sampler(array, options, axis, 0, size + 2);
  std::vector<Vector> lines;
  double sum = 0;
  Index rough = 0; // lines whose second differences exceed their first
  for (Index taken = 0; taken < kLines; ++taken) {
    Vector line(size + 2);
    sampler.next();
    sampler.read(line.data());
    double peak = 0;
    double excess = 0;
    for (Index at = 0; at < size; ++at) {
      const double first = line[at + 1] - line[at];
      line[at] += line[at + 2] - (2 * line[at + 1]);
      peak = std::max(peak, std::abs(line[at]));
      excess += std::abs(line[at]) - std::abs(first);
    }
    rough += excess > 0 ? 1 : 0;
    std::for_each(line.begin(), line.end(), [&](double &value) { value /= peak; });
    if (const double norm = std::sqrt(dot(line.data(), line.data(), size)); norm >= 1) {
      std::for_each(line.begin(), line.end(), [&](double &value) { value /= norm; });
      for (const Vector &other : lines) {
        const double cosine = dot(line.data(), other.data(), size);
        sum += cosine * cosine;
      }
      lines.push_back(std::move(line));
    }
  }
  const double mean = sum / (kLines * (kLines - 1) / 2.0);
  const bool tested = mean <= kSimilar && (2 * rough > kLines || options.effort == Effort::small);
  return tested && are_dependent(std::move(lines), size) ? kLowRankSimilarity : mean;
}

// Second moments of lines, in the present basis. Each line is divided by its size, since bits grow as its logarithm.
class Covariance {
public:
  // `lines` is (size, count), in steps.
  Covariance(const std::vector<float> &lines, Index size, Index count, const FitOptions &options)
      : size_(size), entries_(size * size) {
    Vector weights(count, options.full_weight * static_cast<double>(size));
    for (Index row = 0; row < size; ++row) {
      for (Index line = 0; line < count; ++line) {
        weights[line] += lines[(row * count) + line] * lines[(row * count) + line];
      }
    }
    for (double &weight : weights) {
      noise_ += options.negligible / weight / static_cast<double>(count);
      weight = 1 / std::sqrt(weight * static_cast<double>(count));
    }
    // In float32 and by the transform's kernel, since this is most of the work of learning.
    const simd::Codec &kernels = vectorised();
    const Index pitch = round_up(size, simd::kSpan);
    const LearnedLeaf cosines(size, {});
    std::vector<float> piece(pitch * kPiece);
    std::vector<float> turned((pitch * kPiece) + simd::kSlack);
    std::vector<float> products(pitch * pitch);
    for (Index first = 0; first < count; first += kPiece) {
      const Index taken = std::min(kPiece, count - first);
      std::fill(turned.begin(), turned.end(), 0.0F);
      for (Index row = 0; row < size; ++row) {
        std::transform(weights.begin() + first, weights.begin() + first + taken, lines.begin() + (row * count) + first,
                       turned.begin() + (row * kPiece),
                       [](double weight, float value) { return static_cast<float>(weight * value); });
      }
      kernels.forward(cosines.leaf(), turned.data(), kPiece, piece.data(), {kPiece, 0});
      kernels.transpose(piece.data(), kPiece, pitch, kPiece, turned.data(), pitch);
      kernels.combine(turned.data(), pitch, taken, size, turned.data(), pitch, products.data());
      for (Index row = 0; row < size; ++row) {
        std::transform(&at(row, 0), &at(row, 0) + size, products.begin() + (row * pitch), &at(row, 0), std::plus<>());
      }
    }
    double trace = 0;
    for (Index row = 0; row < size; ++row) {
      trace += at(row, row);
    }
    noise_ = std::max(noise_, 1e-7 * trace); // of the products' rounding
  }

  // For each line, of the rows from `first` on. Below the noise, variance costs error in place of bits.
  [[nodiscard]] double bits(Index first = 0) const {
    double sum = 0;
    for (Index row = first; row < size_; ++row) {
      const double ratio = entries_[row * (size_ + 1)] / noise_;
      sum += ratio > 1 ? (log2_of(ratio) / 2) + (kNat / 2) : kNat / 2 * ratio;
    }
    return sum;
  }

  [[nodiscard]] double variance(Index row) const { return std::max(entries_[row * (size_ + 1)], 0.0) + noise_; }
  [[nodiscard]] double noise() const { return noise_; }

  // Of the rows from `first` on, by power iteration. It need not converge where the eigenvalues are close.
  [[nodiscard]] Vector leading_vector(Index first, double &value) const {
    const Index count = size_ - first;
    Index largest = first;
    for (Index row = first; row < size_; ++row) {
      largest = variance(row) > variance(largest) ? row : largest;
    }
    Vector vector(count);
    vector[largest - first] = 1;
    value = 0;
    for (int round = 0; round < 12; ++round) {
      Vector next = times(vector, first);
      const double norm = std::sqrt(dot(next.data(), next.data(), count));
      if (norm > 0) {
        std::transform(next.begin(), next.end(), vector.begin(), [&](double entry) { return entry / norm; });
      }
      if (!(norm > std::exchange(value, norm) * (1 + 1e-4))) {
        break;
      }
    }
    return vector;
  }

  // As Basis::reflect turns the basis.
  void reflect(const std::vector<std::int32_t> &weights) {
    const Vector normal = reflection_normal(weights);
    const auto count = static_cast<Index>(normal.size());
    const Index first = size_ - count;
    Vector pull = times(normal, first);
    const double along = dot(pull.data(), normal.data(), count);
    std::transform(pull.begin(), pull.end(), normal.begin(), pull.begin(),
                   [&](double a, double b) { return 2 * (a - (along * b)); });
    for (Index row = 0; row < count; ++row) {
      for (Index column = 0; column < count; ++column) {
        at(first + row, first + column) -= (normal[row] * pull[column]) + (pull[row] * normal[column]);
      }
    }
  }

private:
  double &at(Index row, Index column) { return entries_[(row * size_) + column]; }

  [[nodiscard]] Vector times(const Vector &vector, Index first) const {
    Vector result(vector.size());
    for (Index row = first; row < size_; ++row) {
      result[row - first] = dot(entries_.data() + (row * size_) + first, vector.data(), size_ - first);
    }
    return result;
  }

  Index size_;
  Vector entries_;
  double noise_ = 0; // the variance below which a coefficient is 0 in any basis
};

// Adds vectors while they save more bits, on the `served` lines, than they take and than `sampled` lines show by
// chance.
LearnedLeaf::Weights fit(Covariance covariance, Index size, double sampled, double served, Index most_vectors) {
  LearnedLeaf::Weights vectors;
  std::size_t kept = 0;
  double saved = 0;
  double most_saved = kLeastSaving * served * static_cast<double>(size);
  for (Index first = 0; first < std::min(size - 1, most_vectors) && vectors.size() < kept + 3; ++first) {
    double value = 0;
    const Vector vector = covariance.leading_vector(first, value);
    // An error in the vector leaks its variance into the other rows. This precision balances that against its bits.
    double leak = 0;
    double active = 0;
    for (Index row = first; row < size; ++row) {
      leak += value / covariance.variance(row) / static_cast<double>(size - first);
      active += std::min(value / covariance.noise(), 1.0);
    }
    const double precision = std::clamp(std::sqrt(std::min(served, 64 * sampled) * leak / 8),
                                        2 * std::sqrt(static_cast<double>(size)), 0x1p23);
    std::vector<std::int32_t> &weights = vectors.emplace_back();
    for (const double entry : vector) {
      weights.push_back(static_cast<std::int32_t>(std::floor((entry * precision) + 0.5)));
      saved -= 2 + bit_length(zigzag(weights.back()));
    }
    const double before = covariance.bits(first);
    covariance.reflect(weights);
    saved += served * (before - covariance.bits(first) - (kNat / 2 * active / sampled));
    kept = saved > most_saved ? vectors.size() : kept;
    most_saved = std::max(most_saved, saved);
  }
  vectors.resize(kept);
  return vectors;
}

// The differences between near lines, in steps: the other leaves gather what those share in a few coefficients.
class DifferenceSampler {
public:
  DifferenceSampler(const Array &array, const Options &options, const ErrorBudget &budget, double step, Stretch stretch)
      : shape_(array.shape), roles_(options.roles), budget_(budget), step_(step), axis_(stretch.axis),
        lines_(array, options, stretch.axis, stretch.start, stretch.size), near_(stretch.size) {
    for (Index other = roles_.samples ? 1 : 0; other < static_cast<Index>(shape_.size()); ++other) {
      const bool may = other != axis_ && other != roles_.field_axis && shape_[other] > 1;
      across_ = may && (across_ < 0 || shape_[other] >= shape_[across_]) ? other : across_;
    }
  }

  // Zeros for a line with a missing value, or one too large for a transform.
  Vector next() {
    Vector line(near_.size());
    Shape &index = lines_.next();
    lines_.read(line.data());
    if (across_ >= 0) {
      const Index distance = std::min<Index>(Index{1} << (taken_++ % 4), shape_[across_] / 2);
      index[across_] += index[across_] >= distance ? -distance : distance;
      lines_.read(near_.data());
    }
    const Index fields = roles_.field_axis >= 0 ? shape_[roles_.field_axis] : 1;
    const Index stride = (roles_.samples && axis_ == 0 ? fields : 0) + (axis_ == roles_.field_axis ? 1 : 0);
    Index group = (roles_.samples ? index[0] * fields : 0) + (roles_.field_axis >= 0 ? index[roles_.field_axis] : 0);
    for (std::size_t at = 0; at < line.size(); ++at, group += stride) {
      const double gain = budget_.gain(group);
      line[at] = gain > 0 ? (line[at] - near_[at]) / (gain * step_) : 0;
    }
    const bool usable = std::all_of(line.begin(), line.end(), [](double value) { return std::abs(value) < 0x1p24; });
    return usable ? line : Vector(line.size());
  }

private:
  const Shape &shape_;
  Roles roles_;
  const ErrorBudget &budget_;
  double step_;
  Index axis_, across_ = -1, taken_ = 0;
  LineSampler lines_;
  Vector near_;
};

// Whether most lines are, to a small share of their size or within a step, sums of three quarters as many others.
bool has_low_rank(DifferenceSampler sampler, Index size) {
  constexpr Index kTested = 6;
  std::vector<Vector> basis;
  Index spanned = 0;
  for (Index taken = 0; taken < (3 * size / 4) + kTested; ++taken) {
    Vector line = sampler.next();
    const double before = dot(line.data(), line.data(), size);
    const double after = orthogonalise(line, basis, size);
    if (taken >= 3 * size / 4) {
      spanned += after < (after < 1 ? 1e-2 : 1e-4) * before ? 1 : 0;
    } else if (after > 1e-12 * before) {
      std::for_each(line.begin(), line.end(), [norm = std::sqrt(after)](double &value) { value /= norm; });
      basis.push_back(std::move(line));
    }
  }
  return 2 * spanned > kTested;
}

LearnedLeaf learn(DifferenceSampler sampler, Index size, Index served) {
  const Index count = std::min({std::max({served / 64, kLeastLines, 10 * size}), kMostLines, served});
  std::vector<float> lines(size * count);
  for (Index taken = 0; taken < count; ++taken) {
    const Vector line = sampler.next();
    for (Index at = 0; at < size; ++at) {
      lines[(at * count) + taken] = static_cast<float>(line[at]);
    }
  }
  LearnedLeaf::Weights weights = fit_leaf(lines, size, static_cast<double>(served), kQuickFit);
  return weights.empty() ? LearnedLeaf() : LearnedLeaf(size, std::move(weights));
}

} // namespace

LearnedLeaf::Weights fit_leaf(const std::vector<float> &lines, Index size, double served, const FitOptions &options) {
  const Index count = static_cast<Index>(lines.size()) / size;
  return fit(Covariance(lines, size, count, options), size, static_cast<double>(count), served, options.most_vectors);
}

std::vector<double> line_similarities(const Array &array, const Options &options) {
  Vector similarities(array.shape.size());
  for (Index axis = options.roles.samples ? 1 : 0; axis < static_cast<Index>(array.shape.size()); ++axis) {
    const Index size = array.shape[axis];
    if (size > kShortAxis && size <= simd::kLongestLeaf && product(array.shape) >= 32 * size * size) {
      similarities[axis] = similarity(array, options, axis);
    }
  }
  return similarities;
}

Index axis_to_keep_whole(const std::vector<double> &similarities) {
  const auto most = std::max_element(similarities.begin(), similarities.end());
  return most != similarities.end() && *most > kSimilar ? most - similarities.begin() : -1;
}

LearnedLeaves::LearnedLeaves(const Array &array, const Options &options, const Tiling &tiling,
                             const ErrorBudget &budget, const std::vector<double> &similarities, double step)
    : learn_([&, step](Index axis, Index start, Index size) {
        return learn({array, options, budget, step, {axis, start, size}}, size,
                     product(array.shape) / array.shape[axis]);
      }),
      low_rank_(axis_to_keep_whole(similarities) >= 0) {
  for (Index axis = 0; !similarities.empty() && product(array.shape) >= kLeastValues && axis < tiling.axes(); ++axis) {
    const Index length = tiling.shape[axis];
    const bool is_short = (axis == 0 && tiling.roles.samples ? tiling.tile[0] : length) <= kShortAxis;
    const bool repays =
        axis == axis_to_keep_whole(similarities) || product(array.shape) >= 256 * tiling.tile[axis] * length;
    const bool tried =
        (is_short || (similarities[axis] > kSimilar && repays)) &&
        product(array.shape) >= (is_short ? std::max(kLeastLines, 128 * tiling.tile[axis]) : kLeastLines) * length;
    low_rank_ =
        low_rank_ || (tried && is_short && length > 1 &&
                      has_low_rank({array, options, budget, step, {axis, 0, tiling.tile[axis]}}, tiling.tile[axis]));
    for (Index start = 0; tried && start < length; start += tiling.tile[axis]) {
      const Index size = std::min(tiling.tile[axis], length - start);
      if (size > 1 && room_ >= LearnedLeaf::entries(size)) {
        room_ -= LearnedLeaf::entries(size);
        Slot &slot = slots_[{axis, start}];
        slot.size = size;
        slot.number = static_cast<Index>(leaves_.size());
        leaves_.emplace_back();
      }
    }
  }
}

void LearnedLeaves::add(Index axis, Index start, LearnedLeaf leaf) {
  if (leaf.size() > 0 && room_ >= LearnedLeaf::entries(leaf.size())) {
    room_ -= LearnedLeaf::entries(leaf.size());
    slots_[{axis, start}].number = static_cast<Index>(leaves_.size());
    leaves_.push_back(std::move(leaf));
    low_rank_ = true;
  }
}

Index LearnedLeaves::number(Index axis, Index start) const {
  const auto found = slots_.find({axis, start});
  if (found == slots_.end()) {
    return -1;
  }
  Slot &slot = found->second;
  const std::scoped_lock lock(slot.mutex);
  if (slot.size > 0) {
    leaves_[slot.number] = learn_(axis, start, std::exchange(slot.size, 0));
  }
  return leaves_[slot.number].size() > 0 ? slot.number : -1;
}

} // namespace htcore::codec
