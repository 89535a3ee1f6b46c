#include "htcore/coding/weights.hpp"

#include "htcore/support/blas.hpp"
#include "htcore/support/pool.hpp"

#include <cmath>
#include <numeric>

namespace htcore::coding {
namespace {

// The terms of a guess, then the magnitude that came.
using Case = std::array<float, kWeights + 1>;

constexpr Index kRun = 4; // cases are taken side by side, which is cheaper
constexpr int kRounds = 3;
constexpr int kSweeps = 40;
constexpr float kLeastWeight = 0.008F;

bool is_chosen(Index offset, double share) {
  const auto hash = static_cast<std::uint32_t>((static_cast<std::uint64_t>(offset) * 0x9E3779B97F4A7C15U) >> 32);
  return hash < share * 0x1p32;
}

template <class T>
std::vector<Case> sample(const T *levels, bool trellis, const Model &model, Index number, double share) {
  const Chunk chunk = model.grid.chunk(number);
  Context context(model, chunk);
  std::vector<Case> cases;
  std::vector<simd::Word<T>> words(round_up(chunk.length, kGroup));
  // Whole rows are passed over, if the chosen ones still make a good mix.
  const double row_share = std::min(1.0, std::max(4 * share, 512.0 / static_cast<double>(chunk.rows())));
  chunk.each_row([&](Place place, Index offset) {
    context.begin(place, offset);
    float *const magnitudes = context.magnitudes();
    level_kernels<T>().split(levels + offset, chunk.length, trellis, words.data(), magnitudes);
    if (is_chosen(offset + 1, row_share)) {
      const float *const guesses = context.guesses();
      InRow in_row(context, guesses);
      for (Index at = 0; at < chunk.length; in_row.push(magnitudes[at++])) {
        if (in_row.guess(guesses[at], context.in_row(), magnitudes, at) > 0.01F &&
            is_chosen((offset * 7) + (at / kRun), share / row_share)) {
          Case &found = cases.emplace_back();
          context.terms(at, found.data());
          const std::array<float, kInRow> terms = in_row.terms(magnitudes, at);
          std::copy(terms.begin(), terms.end(), found.begin() + kWeights - kInRow);
          found[kWeights] = magnitudes[at];
        }
      }
    }
    context.end(false);
  });
  return cases;
}

constexpr int kSide = kWeights + 1;
using Normal = std::array<std::array<float, kSide>, kSide>;

// The normal equations of least squares, with each case weighted by the inverse of its variance.
Normal normal_equations(const std::vector<Case> &cases, const Weights &weights) {
  const float total = std::accumulate(weights.begin(), weights.end(), 0.0F);
  std::vector<Case> weighted(cases.size());
  std::transform(cases.begin(), cases.end(), weighted.begin(), [&](Case terms) {
    std::array<float, 4> present{};
    std::array<float, 4> parts{};
    for (int at = 0; at < kWeights; at += 4) {
      for (int lane = 0; lane < 4; ++lane) {
        present[lane] += terms[at + lane] < 0 ? 0 : weights[at + lane];
        terms[at + lane] = std::max(terms[at + lane], 0.0F);
        parts[lane] += weights[at + lane] * terms[at + lane];
      }
    }
    const float scale = total / std::accumulate(present.begin(), present.end(), 1e-3F);
    const float guess = (std::accumulate(parts.begin(), parts.end(), 0.0F) * scale) + 0.004F;
    const float root = 1 / std::sqrt(guess) / std::sqrt(guess + 0.6F);
    for (int at = 0; at < kWeights; ++at) {
      terms[at] *= scale * root;
    }
    // A rare huge value says little of the usual ones.
    terms[kWeights] = std::min(terms[kWeights], (8 * guess) + 2) * root;
    return terms;
  });
  Normal normal{};
  if (!weighted.empty()) {
    const float *const matrix = weighted[0].data();
    blas::Calls<float>::gemm('N', 'T', kSide, kSide, static_cast<Index>(weighted.size()), 1, matrix, kSide, matrix,
                             kSide, 0, normal[0].data(), kSide);
  }
  return normal;
}

// Coordinate descent, which keeps the weights from going negative. With few cases they stay near `start`.
// Weights under `least` are not worth their time, and stay zero.
void solve(const Normal &normal, const Weights &start, const Weights &least, Weights &weights) {
  constexpr double kDoubt = 30;
  for (int sweep = 0; sweep < kSweeps; ++sweep) {
    for (int row = 0; row < kWeights; ++row) {
      weights[row] = 0;
      const double rest = normal[row][kWeights] + (kDoubt * start[row]) -
                          std::inner_product(weights.begin(), weights.end(), normal[row].begin(), 0.0);
      const double found = rest / (normal[row][row] + kDoubt);
      const bool kept = found > (sweep < kSweeps / 2 && least[row] < 1 ? 0 : least[row]);
      weights[row] = kept ? static_cast<float>(std::min(found, 1.0)) : 0;
    }
  }
}

} // namespace

template <class T>
WeightCodes fit_weights(const T *levels, bool trellis, const Model &model, bool in_row, Index samples, int threads) {
  // Guesses are worth fitting around the levels that are not zero.
  const Index stride = (model.grid.size() >> 15) | 1;
  Index nonzero = 0;
  for (Index at = 0; at < model.grid.size(); at += stride) {
    nonzero += levels[at] != 0 ? stride : 0;
  }
  const auto candidates = static_cast<double>(std::min(model.grid.size(), (12 * nonzero) + 1));
  const double share = std::min(1.0, static_cast<double>(samples) / candidates);
  std::vector<std::vector<Case>> cases(model.grid.chunks());
  parallel_for(model.grid.chunks(), threads, [&](Index at) { cases[at] = sample(levels, trellis, model, at, share); });

  Weights least{};
  least.fill(kLeastWeight);
  std::fill(least.end() - kInRow, least.end(), in_row ? kLeastWeight : INFINITY);
  Weights weights = model.weights;
  std::vector<Normal> normals(cases.size());
  for (int round = 0; round < kRounds; ++round) {
    parallel_for(model.grid.chunks(), threads, [&](Index at) { normals[at] = normal_equations(cases[at], weights); });
    for (std::size_t at = 1; at < normals.size(); ++at) {
      for (int row = 0; row < kWeights; ++row) {
        std::transform(normals[0][row].begin(), normals[0][row].end(), normals[at][row].begin(),
                       normals[0][row].begin(), std::plus<>());
      }
    }
    solve(normals[0], model.weights, least, weights);
  }
  WeightCodes codes{};
  for (int at = 0; at < kWeights; ++at) {
    codes[at] = static_cast<std::uint8_t>(std::lround(std::sqrt(weights[at]) * kCodesPerUnit));
  }
  return codes;
}

template WeightCodes fit_weights(const float *, bool, const Model &, bool, Index, int);
template WeightCodes fit_weights(const double *, bool, const Model &, bool, Index, int);

} // namespace htcore::coding
