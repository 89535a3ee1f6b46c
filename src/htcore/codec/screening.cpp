#include "htcore/codec/screening.hpp"

#include "htcore/codec/array.hpp"
#include "htcore/codec/tucker.hpp"

namespace htcore::codec {
namespace {

constexpr Index kBoxValues = 8192;
constexpr Index kBlock = 16;
// A first box whose share is within these multiples of the wanted one leaves the question open.
constexpr double kClearlyBelow = 0.6;
constexpr double kClearlyAbove = 1.1;

// Halves the longest axis until it is small enough. The last may be twice as long as the others.
Shape box_in(Shape shape) {
  for (const Index most = std::clamp(product(shape) / 8, kBoxValues / 2, kBoxValues); product(shape) > most;) {
    const auto longest = std::max_element(shape.begin(), shape.end() - 1);
    Index &size = shape.back() > 2 * *longest ? shape.back() : *longest;
    size = Index{1} << bit_length((size - 1) / 2);
  }
  return shape;
}

double transform_bits(const std::int32_t *levels, const Shape &box) {
  std::vector<Leaf> leaves;
  for (const Index length : box) {
    leaves.push_back(length > 1 ? cosine_leaf(length, ceil_div(length, kBlock)) : identity_leaf(1));
  }
  Tucker tucker(std::move(leaves));
  const Buffer<float> values(product(box));
  const Buffer<float> coefficients(tucker.size());
  std::transform(
      levels, levels + product(box), values.data(),
      [first = static_cast<float>(levels[0])](std::int32_t level) { return static_cast<float>(level) - first; });
  tucker.forward(values.data(), coefficients.data());
  // A larger step than the real one, since the levels' own rounding must not count.
  return vectorised().coefficient_sums(coefficients.data(), tucker.size(), simd::kSpan, 0.7F).bits;
}

} // namespace

bool transform_seems_below(double share, const std::int32_t *levels, const Shape &shape, const Predictor &predictor) {
  if (product(shape) <= kBoxValues) { // all of it can be tried as quickly
    return true;
  }
  const Shape box = box_in(shape);
  const Buffer<std::int32_t> part(product(box));
  double on_grid = 0;
  double transformed = 0;
  for (const Index quarters : {2, 1, 3}) { // along the diagonal
    Array from = Array::dense(levels, Type::i32, shape);
    for (std::size_t axis = 0; axis < shape.size(); ++axis) {
      from.data += (shape[axis] - box[axis]) * quarters / 4 * from.strides[axis];
    }
    copy_values(from, Array::dense(part.data(), Type::i32, box));
    const double bits = predicted_bits(part.data(), box, predictor);
    on_grid += bits * static_cast<double>(product(box));
    transformed += transform_bits(part.data(), box);
    const bool typical = bits >= predictor.bits / 2;
    if (typical && (transformed < kClearlyBelow * share * on_grid || transformed > kClearlyAbove * share * on_grid)) {
      break;
    }
  }
  return transformed < share * on_grid;
}

} // namespace htcore::codec
