// Leaves: the orthonormal transforms of single axes.
#pragma once

#include "htcore/codec/bits.hpp"

namespace htcore::codec {

using Leaf = simd::LeafView;

constexpr Index kLongestBlock = 64;
constexpr Index kShortestBlock = 4;

// Its blocks are single values.
inline Leaf identity_leaf(Index size) { return {size, size, 1, 0, 0, nullptr, nullptr, {}, {}}; }
// Lapped cosines on blocks of nearly equal size, at most kLongestBlock.
Leaf cosine_leaf(Index size, Index blocks);

// The number of blocks that are nearest to this length.
inline Index cosine_blocks(Index size, Index length) {
  return std::clamp(((2 * size) + length) / (2 * length), ceil_div(size, kLongestBlock),
                    std::max<Index>(size / kShortestBlock, 1));
}

// The unit normal of the reflection that turns the first axis along these weights.
std::vector<double> reflection_normal(const std::vector<std::int32_t> &weights);

// A square matrix whose rows are orthonormal.
struct Basis {
  Index size = 0;
  std::vector<double> rows;

  static Basis cosines(Index size);
  double *operator[](Index row) { return rows.data() + (row * size); }
  const double *operator[](Index row) const { return rows.data() + (row * size); }
  // Reflects the last rows, one for each weight, so that the first of them lies along their weighted sum.
  void reflect(const std::vector<std::int32_t> &weights);
};

// The cosines, after a reflection for each vector of weights.
class LearnedLeaf {
public:
  using Weights = std::vector<std::vector<std::int32_t>>;

  // Keeps the number of a leaf that no tile uses.
  LearnedLeaf() = default;
  LearnedLeaf(Index size, Weights weights);
  // `room` is how many more entries the chunk's matrices may have, and is lessened.
  static LearnedLeaf read(ByteReader &in, Index &room, const std::vector<LearnedLeaf> &before);
  // The same leaf, stored as its number among those of the chunk before.
  [[nodiscard]] LearnedLeaf inherited(Index number) const;
  [[nodiscard]] bool is_inherited() const { return number_before_ >= 0; }
  void write(Bytes &out) const;
  static Index entries(Index size) { return std::max<Index>(round_up(size, 8) * round_up(size, 8), 64); }

  [[nodiscard]] Index size() const { return size_; }
  [[nodiscard]] Leaf leaf() const;

private:
  Index size_ = 0, number_before_ = -1;
  Weights weights_;
  std::vector<float> matrices_;
};

// A leaf's code is 0 for the identity, 2 * blocks for cosines, and 2 * number + 1 for a learned one.
Leaf leaf_of(Index code, Index size, const std::vector<LearnedLeaf> &learned);

// In all the learned leaves of a chunk.
constexpr Index kMostLeafEntries = Index{1} << 19;

} // namespace htcore::codec
