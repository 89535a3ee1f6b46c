#include "check.hpp"
#include "htcore/codec/leaves.hpp"

namespace tests {
namespace {

double dot(const double *a, const double *b, Index size) {
  double sum = 0;
  for (Index at = 0; at < size; ++at) {
    sum += a[at] * b[at];
  }
  return sum;
}

TEST(the_cosines_are_the_orthonormal_dct) {
  for (const Index size : {2, 7, 64}) {
    const Basis basis = Basis::cosines(size);
    const auto count = static_cast<double>(size);
    for (Index at = 0; at < size * size; ++at) {
      const auto row = static_cast<double>(at / size);
      const double angle = std::acos(-1.0) * row * (static_cast<double>(at % size) + 0.5) / count;
      CHECK(std::abs(basis.rows[at] - (std::sqrt((row == 0 ? 1 : 2) / count) * std::cos(angle))) < 1e-12);
    }
  }
}

TEST(a_reflection_turns_a_row_along_its_weights_and_keeps_the_basis_orthonormal) {
  const Basis before = Basis::cosines(5);
  Basis basis = before;
  basis.reflect({2, -3, 6}); // of norm 7, over the last three rows
  CHECK(std::equal(before[0], before[2], basis[0]));
  const double sign = dot(basis[2], before[2], 5) > 0 ? 1 : -1;
  CHECK(std::abs((sign * dot(basis[2], before[3], 5)) + (3.0 / 7)) < 1e-12);
  CHECK(std::abs((sign * dot(basis[2], before[4], 5)) - (6.0 / 7)) < 1e-12);
  for (Index at = 0; at < 25; ++at) {
    CHECK(std::abs(dot(basis[at / 5], basis[at % 5], 5) - (at / 5 == at % 5 ? 1 : 0)) < 1e-12);
  }
}

TEST(a_learned_leaf_comes_back_if_there_is_room_for_it) {
  const LearnedLeaf leaf(4, {{90, -3, 0, 12}, {5, 40, -7}});
  Bytes bytes;
  leaf.write(bytes);
  ByteReader in(span_of(bytes));
  Index room = LearnedLeaf::entries(4);
  const LearnedLeaf found = LearnedLeaf::read(in, room, {});
  in.finish();
  CHECK(found.size() == 4 && room == 0);
  const Leaf expected = leaf.leaf();
  CHECK(std::equal(expected.inverse[3], expected.inverse[3] + (4 * expected.pitch), found.leaf().inverse[3]));

  ByteReader again(span_of(bytes));
  CHECK_REFUSES(LearnedLeaf::read(again, room, {}));
}

TEST(a_code_names_a_leaf_that_fits_its_axis) {
  const std::vector<LearnedLeaf> learned{LearnedLeaf(3, {{1, 2, 3}})};
  CHECK(leaf_of(0, 50, learned).frequencies == 1);
  CHECK(leaf_of(2 * 4, 50, learned).blocks == 4 && leaf_of(2 * 4, 50, learned).frequencies == 13);
  CHECK(leaf_of(1, 3, learned).frequencies == 3);
  CHECK_REFUSES(leaf_of(1, 4, learned));
  CHECK_REFUSES(leaf_of(3, 3, learned));
  CHECK_REFUSES(leaf_of(2 * 2, (2 * kShortestBlock) - 1, learned));
  CHECK_REFUSES(leaf_of(2 * 2, (2 * kLongestBlock) + 1, learned));
}

} // namespace
} // namespace tests
