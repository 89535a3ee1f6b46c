#include "htcore/codec/leaves.hpp"

#include <atomic>
#include <cmath>
#include <memory>

namespace htcore::codec {
namespace {

constexpr Index kLargestWeight = Index{1} << 24;

// cos(pi * x) for x from 0 to 1, by a series, since the C library's differs between machines.
double cosine_of_turn(double x) {
  const double angle = 3.141592653589793 * (0.5 - x);
  double sine = 1;
  for (int power = 24; power > 0; power -= 2) {
    sine = 1 - (sine * (angle * angle) / (power * (power + 1)));
  }
  return angle * sine;
}

// Row k is cos(pi * (2k + odd) * (2i + 1) / (4 * size)), unscaled.
Basis cosine_rows(Index size, Index odd) {
  std::vector<double> table((4 * size) + 1);
  for (Index at = 0; at <= 4 * size; ++at) {
    table[at] = cosine_of_turn(static_cast<double>(at) / static_cast<double>(4 * size));
  }
  Basis basis{size, std::vector<double>(size * size)};
  for (Index k = 0; k < size; ++k) {
    for (Index i = 0; i < size; ++i) {
      const Index turn = ((2 * k) + odd) * ((2 * i) + 1) % (8 * size);
      basis[k][i] = table[std::min(turn, (8 * size) - turn)];
    }
  }
  return basis;
}

double dot(const double *a, const double *b, Index size) {
  double sum = 0;
  for (Index at = 0; at < size; ++at) {
    sum += a[at] * b[at];
  }
  return sum;
}

void add_multiple(double *to, double factor, const double *row, Index size) {
  for (Index at = 0; at < size; ++at) {
    to[at] += factor * row[at];
  }
}

void normalise(double *row, Index size) {
  const double norm = std::sqrt(dot(row, row, size));
  std::for_each(row, row + size, [&](double &entry) { entry /= norm; });
}

// Appends the matrices of both directions, in float32 and padded with zeros to `pitch` rows and columns.
void append_matrices(const Basis &basis, Index pitch, std::vector<float> &to) {
  to.resize(to.size() + (2 * pitch * pitch));
  float *forward = to.data() + to.size() - (2 * pitch * pitch);
  for (Index k = 0; k < basis.size; ++k) {
    for (Index i = 0; i < basis.size; ++i) {
      forward[(i * pitch) + k] = forward[((pitch + k) * pitch) + i] = static_cast<float>(basis[k][i]);
    }
  }
}

// The window and matrices of all lapped leaves whose blocks have these sizes.
struct Lapped {
  std::vector<double> cosines, sines;
  std::vector<float> window, matrices;

  Lapped(Index shortest, Index longest, bool single) {
    const Index overlap = single ? 0 : shortest / 2;
    for (Index at = 0; at < overlap; ++at) {
      const double angle = static_cast<double>((2 * (overlap - at)) - 1) / static_cast<double>(8 * overlap);
      cosines.push_back(cosine_of_turn(angle));
      sines.push_back(cosine_of_turn(0.5 - angle));
    }
    window.assign(cosines.begin(), cosines.end());
    window.insert(window.end(), sines.begin(), sines.end());
    const Index pitch = round_up(longest, 8);
    append_matrices(block(shortest, !single, false), pitch, matrices);
    if (!single) {
      append_matrices(block(shortest, true, true), pitch, matrices);
      append_matrices(block(longest, true, true), pitch, matrices);
      append_matrices(block(longest, false, true), pitch, matrices);
    }
  }

  // Row 0 is what the rotations make of a constant, so that a constant gives one coefficient.
  [[nodiscard]] Basis block(Index size, bool lapped_left, bool lapped_right) const {
    Basis basis = cosine_rows(size, lapped_right ? 1 : 0);
    std::fill_n(basis[0], size, 1.0);
    for (std::size_t at = 0; at < cosines.size(); ++at) {
      basis[0][at] = lapped_left ? cosines[at] + sines[at] : 1;
      basis[0][size - 1 - at] = lapped_right ? cosines[at] - sines[at] : 1;
    }
    for (Index row = 0; row < size; ++row) {
      for (Index earlier = 0; earlier < row; ++earlier) {
        add_multiple(basis[row], -dot(basis[row], basis[earlier], size), basis[earlier], size);
      }
      normalise(basis[row], size);
    }
    return basis;
  }
};

// These are constants of the format, made on first use. There is no lock, which a fork could leave held.
const Lapped &lapped(Index shortest, Index longest, bool single) {
  static std::array<std::array<std::atomic<const Lapped *>, 3>, kLongestBlock + 1> made{};
  std::atomic<const Lapped *> &slot = made[shortest][single ? 2 : longest - shortest];
  const Lapped *known = slot.load();
  if (known == nullptr) {
    auto fresh = std::make_unique<const Lapped>(shortest, longest, single);
    if (slot.compare_exchange_strong(known, fresh.get())) {
      known = fresh.release();
    }
  }
  return *known;
}

} // namespace

Leaf cosine_leaf(Index size, Index blocks) {
  const Index longest = ceil_div(size, blocks);
  const Lapped &tables = lapped(size / blocks, longest, blocks == 1);
  const auto overlap = static_cast<Index>(tables.cosines.size());
  const Index pitch = round_up(longest, 8);
  Leaf leaf{size, blocks, longest, overlap, pitch, tables.window.data(), tables.window.data() + overlap, {}, {}};
  for (Index kind = blocks == 1 ? 3 : 0; kind < 4; ++kind) {
    leaf.forward[kind] = tables.matrices.data() + ((3 - kind) * 2 * pitch * pitch);
    leaf.inverse[kind] = leaf.forward[kind] + (pitch * pitch);
  }
  return leaf;
}

Basis Basis::cosines(Index size) {
  Basis basis = cosine_rows(size, 0);
  for (Index row = 0; row < size; ++row) {
    normalise(basis[row], size);
  }
  return basis;
}

std::vector<double> reflection_normal(const std::vector<std::int32_t> &weights) {
  const auto count = static_cast<Index>(weights.size());
  std::vector<double> normal(weights.begin(), weights.end());
  const double norm = std::sqrt(dot(normal.data(), normal.data(), count));
  require(norm > 0, "a learned vector is 0");
  normal[0] += weights[0] < 0 ? -norm : norm;
  normalise(normal.data(), count);
  return normal;
}

void Basis::reflect(const std::vector<std::int32_t> &weights) {
  const std::vector<double> normal = reflection_normal(weights);
  const auto count = static_cast<Index>(normal.size());
  std::vector<double> along(size);
  for (Index row = 0; row < count; ++row) {
    add_multiple(along.data(), normal[row], (*this)[size - count + row], size);
  }
  for (Index row = 0; row < count; ++row) {
    add_multiple((*this)[size - count + row], -2 * normal[row], along.data(), size);
  }
}

LearnedLeaf::LearnedLeaf(Index size, Weights weights) : size_(size), weights_(std::move(weights)) {
  Basis basis = Basis::cosines(size);
  for (const std::vector<std::int32_t> &vector : weights_) {
    basis.reflect(vector);
  }
  append_matrices(basis, round_up(size, 8), matrices_);
}

LearnedLeaf LearnedLeaf::inherited(Index number) const {
  LearnedLeaf same = *this;
  same.number_before_ = number;
  return same;
}

LearnedLeaf LearnedLeaf::read(ByteReader &in, Index &room, const std::vector<LearnedLeaf> &before) {
  const Index size = in.number(0, simd::kLongestLeaf);
  room -= entries(size);
  require(room >= 0, "its learned leaves are too large");
  if (size == 0) {
    return {};
  }
  Weights weights(in.number(0, size - 1));
  if (weights.empty()) {
    require(!before.empty(), "it has leaves of the chunk before it, so only its stream can read it");
    const Index number = in.number(0, static_cast<Index>(before.size()) - 1);
    require(before[number].size() == size, "a leaf of the chunk before has another size");
    return before[number].inherited(number);
  }
  BitReader bits(in);
  AdaptiveGolomb code;
  for (Index row = 0; row < static_cast<Index>(weights.size()); ++row) {
    for (Index at = row; at < size; ++at) {
      const Index folded = code.get(bits);
      require(folded <= 2 * kLargestWeight, "a learned vector is too large");
      weights[row].push_back(static_cast<std::int32_t>(unzigzag(folded)));
    }
  }
  bits.finish();
  return {size, std::move(weights)};
}

void LearnedLeaf::write(Bytes &out) const {
  put_number(out, size_);
  if (size_ == 0) {
    return;
  }
  put_number(out, is_inherited() ? 0 : weights_.size());
  if (is_inherited()) {
    put_number(out, number_before_);
    return;
  }
  BitWriter bits;
  AdaptiveGolomb code;
  for (const std::vector<std::int32_t> &vector : weights_) {
    for (const std::int32_t weight : vector) {
      code.put(bits, zigzag(weight));
    }
  }
  bits.write(out);
}

Leaf LearnedLeaf::leaf() const {
  Leaf leaf{size_, 1, size_, 0, round_up(size_, 8), nullptr, nullptr, {}, {}};
  leaf.forward[3] = matrices_.data();
  leaf.inverse[3] = matrices_.data() + (leaf.pitch * leaf.pitch);
  return leaf;
}

Leaf leaf_of(Index code, Index size, const std::vector<LearnedLeaf> &learned) {
  const Index number = code / 2;
  if (code % 2 == 1) {
    require(number < static_cast<Index>(learned.size()) && learned[number].size() == size,
            "a learned leaf does not fit its axis");
    return learned[number].leaf();
  }
  if (code == 0) {
    return identity_leaf(size);
  }
  require(size >= (number == 1 ? 2 : number * kShortestBlock) && size <= number * kLongestBlock,
          "a leaf's blocks are too short or too long");
  return cosine_leaf(size, number);
}

} // namespace htcore::codec
