#include "check.hpp"
#include "htcore/codec/tucker.hpp"

namespace tests {
namespace {

using Values = std::vector<float>;

double norm(const float *values, Index size) {
  double sum = 0;
  for (Index at = 0; at < size; ++at) {
    sum += double{values[at]} * values[at];
  }
  return std::sqrt(sum);
}

Index values_in(const std::vector<Leaf> &leaves) {
  Index size = 1;
  for (const Leaf &leaf : leaves) {
    size *= leaf.size;
  }
  return size;
}

// Even and uneven blocks, one block, and each kind of leaf in each place.
std::vector<std::vector<Leaf>> some_products() {
  static const LearnedLeaf learned(3, {{9, -4, 2}, {1, 5}});
  return {{identity_leaf(1), cosine_leaf(50, 1)},
          {cosine_leaf(64, 4), cosine_leaf(128, 8)},
          {cosine_leaf(37, 5), cosine_leaf(101, 2)},
          {learned.leaf(), identity_leaf(5), cosine_leaf(70, 9)},
          {cosine_leaf(9, 2), cosine_leaf(30, 7), learned.leaf(), identity_leaf(33)}};
}

Integers rounded(const Buffer<float> &coefficients, Index size) {
  return generated<std::int32_t>(size, [&](Index at) { return std::lround(coefficients[at]); });
}

Extents whole_rows(const Tucker &tucker) {
  return Extents(tucker.rows().count(), static_cast<std::int32_t>(tucker.rows().length));
}

TEST(the_product_keeps_norms_and_its_inverse_undoes_it) {
  Random random;
  for (const std::vector<Leaf> &leaves : some_products()) {
    const Index size = values_in(leaves);
    const auto values = buffer_of(generated<float>(size, [&](Index /*at*/) { return random.laplace(1e4); }));
    Tucker tucker(leaves);
    const Buffer<float> coefficients(tucker.size());
    tucker.forward_exactly(values.data(), coefficients.data());
    CHECK(std::abs((norm(coefficients.data(), tucker.size()) / norm(values.data(), size)) - 1) < 1e-5);

    const auto levels = buffer_of(rounded(coefficients, tucker.size()));
    const Extents extents = whole_rows(tucker);
    const Buffer<float> found(size);
    tucker.inverse({levels.data(), extents, {1, 0, 0}}, found.data());
    const Values errors = generated<float>(size, [&](Index at) { return found[at] - values[at]; });
    CHECK(norm(errors.data(), size) < 0.35 * std::sqrt(size)); // rounding leaves an error of 0.29 on average
  }
}

TEST(a_constant_has_one_coefficient_in_each_block) {
  Tucker tucker({cosine_leaf(37, 5), cosine_leaf(100, 3)});
  const Buffer<float> coefficients(tucker.size());
  tucker.forward_exactly(buffer_of(Values(3700, 100)).data(), coefficients.data());
  const Integers levels = rounded(coefficients, tucker.size());
  CHECK(size_in(levels) - std::count(levels.begin(), levels.end(), 0) == 5 * 3);
}

TEST(the_energy_of_faint_frequencies_is_reported_as_dropped) {
  Random random;
  const auto values = buffer_of(generated<float>(256 * 64, [&](Index /*at*/) { return 0.01 * random.uniform(); }));
  Tucker tucker({cosine_leaf(256, 16), cosine_leaf(64, 4)});
  const Buffer<float> coefficients(tucker.size());
  const double dropped = tucker.forward(values.data(), coefficients.data());
  const double kept = std::pow(norm(coefficients.data(), tucker.size()), 2);
  CHECK(dropped > 0);
  CHECK(std::abs(((kept + dropped) / std::pow(norm(values.data(), 256 * 64), 2)) - 1) < 1e-4);
}

TEST(the_differences_of_the_blocks_means_are_summed_again) {
  Random random;
  for (const std::vector<Leaf> &leaves : some_products()) {
    const Tucker tucker(leaves);
    const Integers given = generated<std::int32_t>(tucker.size(), [&](Index /*at*/) { return random.laplace(100); });
    const auto levels = buffer_of(given);
    Extents extents = whole_rows(tucker);
    tucker.difference_means(levels.data());
    tucker.accumulate_means(levels.data(), extents);
    CHECK(holds(levels, given));
  }
}

} // namespace
} // namespace tests
