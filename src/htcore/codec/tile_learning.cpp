#include "htcore/codec/tile_learning.hpp"

#include "htcore/support/pool.hpp"

namespace htcore::codec {
namespace {

constexpr Index kMostTiles = 8;
// Leaves are tried on the samples' axis, on others up to this size, and on longer ones whose lines are this similar.
constexpr Index kShortAxis = 48;
constexpr double kSimilar = 0.15;
// Whether loud lines should count more depends on the data. The second way is tried if the first leaves this share.
constexpr std::array<FitOptions, 2> kFits{{{0.05, 1, 128}, {0.05, 1000, 128}}};
constexpr double kClearGain = 0.95;
// A leaf must save this share of the bits, as some of what it saves on the lines that it has seen is chance.
constexpr double kLeastSaving = 0.004;

// Lines of one stretch of an axis, from all sampled tiles that have it.
struct Pool {
  std::vector<const AxisLines *> parts;
  double tiles_for_each = 1; // that have this stretch, for each one that is sampled

  template <class Bits> [[nodiscard]] double sum(const Bits &bits) const {
    double total = 0;
    std::for_each(parts.begin(), parts.end(), [&](const AxisLines *part) { total += bits(*part); });
    return total * tiles_for_each;
  }

  [[nodiscard]] double bits(const LearnedLeaf &leaf) const {
    return sum([&](const AxisLines &part) { return std::min(part.lines.bits(leaf.leaf()), part.bits); });
  }

  [[nodiscard]] LearnedLeaf::Weights fitted(const FitOptions &options) const {
    const Index size = parts[0]->lines.size;
    std::vector<float> lines;
    for (Index row = 0; row < size; ++row) {
      for (const AxisLines *part : parts) {
        const auto first = part->lines.values.begin() + (row * part->lines.count);
        lines.insert(lines.end(), first, first + part->lines.count);
      }
    }
    // Faint lines stand for many, but a leaf changes their bits little.
    const double served = sum([](const AxisLines &part) {
      double total = 0;
      const double most = 4 * part.bits / static_cast<double>(part.lines.count);
      std::for_each(part.lines.weights.begin(), part.lines.weights.end(),
                    [&](double weight) { total += std::min(weight, most); });
      return total;
    });
    return fit_leaf(lines, size, served, options);
  }
};

Shape sampled_tiles(Index count) {
  Shape numbers;
  for (Index taken = 0, sampled = std::min(count, kMostTiles); taken < sampled; ++taken) {
    numbers.push_back(((2 * taken) + 1) * count / (2 * sampled));
  }
  return numbers;
}

double likely_step(const Plan &plan, const Shape &numbers) {
  if (!plan.options.bounds.relative()) {
    return kUnbounded;
  }
  std::vector<ErrorCurve> curves(numbers.size());
  parallel_for(static_cast<Index>(numbers.size()), plan.options.threads,
               [&](Index at) { curves[at] = tile_curve(plan, plan.tiling[numbers[at]]); });
  ErrorCurve sum;
  std::for_each(curves.begin(), curves.end(), [&](const ErrorCurve &curve) { sum += curve; });
  return kUsualStep * (sum.values > 0 ? sum.step_for(sum.values / (kUsualStep * kUsualStep)) : 1);
}

LearnedLeaf best_leaf(const Pool &pool, const std::vector<LearnedLeaf> &dictionary) {
  const Index size = pool.parts[0]->lines.size;
  const double fixed = pool.sum([](const AxisLines &part) { return part.bits; });
  double least = (1 - kLeastSaving) * fixed;
  LearnedLeaf best;
  const auto consider = [&](LearnedLeaf leaf) {
    Bytes stored;
    leaf.write(stored);
    const double bits = pool.bits(leaf) + (8 * static_cast<double>(stored.size()));
    if (bits < least) {
      best = std::move(leaf);
      least = bits;
    }
  };
  for (std::size_t number = 0; number < dictionary.size(); ++number) {
    if (dictionary[number].size() == size) {
      consider(dictionary[number].inherited(static_cast<Index>(number)));
    }
  }
  for (const FitOptions &options : kFits) {
    // A first vector takes about a byte for each value.
    const bool may_repay =
        static_cast<double>(8 * size) < 0.1 * fixed && (&options == kFits.data() || least < kClearGain * fixed);
    for (auto weights = may_repay ? pool.fitted(options) : LearnedLeaf::Weights(); !weights.empty();
         weights.resize(weights.size() / 3)) {
      consider({size, weights});
    }
  }
  return best;
}

} // namespace

void learn_from_tiles(const Plan &plan, const std::vector<double> &similarities, LearnedLeaves &learned) {
  std::vector<bool> tried;
  tried.reserve(plan.tiling.axes());
  for (Index axis = 0; axis < plan.tiling.axes(); ++axis) {
    tried.push_back((axis == 0 && plan.tiling.roles.samples) || plan.tiling.shape[axis] <= kShortAxis ||
                    similarities[axis] > kSimilar);
  }
  const Shape numbers = sampled_tiles(plan.tiling.count());
  const double step = likely_step(plan, numbers);
  std::vector<std::vector<AxisLines>> found(numbers.size());
  parallel_for(static_cast<Index>(numbers.size()), plan.options.threads,
               [&](Index at) { found[at] = tile_lines(plan, plan.tiling[numbers[at]], step, tried); });
  std::map<std::pair<Index, Index>, Pool> pools;
  for (const std::vector<AxisLines> &tile : found) {
    for (const AxisLines &own : tile) {
      pools[{own.axis, own.start}].parts.push_back(&own);
    }
  }
  for (auto &[stretch, pool] : pools) {
    const Index tiles = plan.tiling.count() / plan.tiling.along(stretch.first);
    pool.tiles_for_each = static_cast<double>(tiles) / static_cast<double>(pool.parts.size());
    learned.add(stretch.first, stretch.second, best_leaf(pool, plan.options.leaves));
  }
}

} // namespace htcore::codec
