// What htrise._codecs.legacy calls, to read record kinds 12 to 15.
#include "htcore/bindings/arrays.hpp"
#include "htcore/legacy/latent.hpp"
#include "htcore/legacy/learned_leaf.hpp"
#include "htcore/legacy/levels.hpp"
#include "htcore/legacy/range_decoder.hpp"

#include <variant>

namespace htcore::bindings {
namespace {

using namespace legacy;
using py::literals::operator""_a;

// Contiguous, and never converted from another type.
template <class T> using Exact = py::array_t<T, py::array::c_style>;
using Sizes = std::array<Index, kOuter + 1>;

template <class T> const T *values_of(const Exact<T> &array, Index size) {
  if (array.size() != size) {
    throw py::value_error("the arrays differ in size");
  }
  return array.data();
}

// Runs `fill` on a new array in the shape of `like`, without the GIL.
template <class T, class Fill> py::array_t<T> filled(const py::array &like, const Fill &fill) {
  py::array_t<T> result = scratch_of<T>({like.shape(), like.shape() + like.ndim()});
  T *const values = result.mutable_data();
  {
    const Computing computing;
    fill(values);
  }
  return result;
}

template <class T>
void decode_levels(const std::vector<py::bytes> &given, Sizes shape, Sizes periods, const std::vector<Index> &cuts,
                   const WeightCodes &weights, const std::optional<Exact<float>> &prior, bool trellis, Exact<T> out,
                   int threads) {
  Model model{Grid(shape, periods, cuts), weights_of(weights), nullptr};
  model.prior = prior ? values_of(*prior, model.grid.size()) : nullptr;
  const std::vector<std::string_view> chunks(given.begin(), given.end());
  values_of(out, model.grid.size());
  T *const levels = out.mutable_data();
  const Computing computing;
  decode(chunks, model, trellis, levels, threads);
}

template <class T> py::array_t<T> dequantised(const Exact<T> &levels, T step, int threads) {
  return filled<T>(levels, [from = levels.data(), size = levels.size(), step, threads](T *out) {
    dequantise(from, size, step, out, threads);
  });
}

template <class T> void predict(Exact<T> latent, const Exact<T> &before, T step, Gains gains, int threads) {
  const Index size = latent.size();
  const T *const earlier = values_of(before, size);
  T *const values = latent.mutable_data();
  const Computing computing;
  add_prediction(values, earlier, size, step, gains, threads);
}

template <class T>
py::array_t<float> updated_prior(const Exact<T> &levels, const std::optional<Exact<float>> &prior, float rate,
                                 int threads) {
  const Index size = levels.size();
  const float *const earlier = prior ? values_of(*prior, size) : nullptr;
  return filled<float>(levels,
                       [&, from = levels.data()](float *out) { next_prior(from, earlier, size, rate, out, threads); });
}

template <class T> void bind_latents(py::module_ &module) {
  module.def("decode_levels", &decode_levels<T>, "chunks"_a, "shape"_a, "periods"_a, "cuts"_a, "weights"_a, "prior"_a,
             "trellis"_a, "out"_a.noconvert(), "threads"_a);
  module.def("dequantise", &dequantised<T>, "levels"_a.noconvert(), "step"_a, "threads"_a);
  module.def("add_prediction", &predict<T>, "latent"_a.noconvert(), "before"_a.noconvert(), "step"_a, "gains"_a,
             "threads"_a);
  module.def("next_prior", &updated_prior<T>, "levels"_a.noconvert(), "prior"_a, "rate"_a, "threads"_a);
}

struct AnyLeaf {
  std::variant<Leaf<float>, Leaf<double>> leaf;
};

template <class... Arguments> AnyLeaf make_leaf(bool single, Arguments... arguments) {
  return single ? AnyLeaf{Leaf<float>(arguments...)} : AnyLeaf{Leaf<double>(arguments...)};
}

AnyLeaf lapped_leaf(Index size, Index blocks, bool single) {
  const Computing computing;
  return make_leaf(single, size, blocks);
}

AnyLeaf learned_leaf(const Dense<double> &levels, bool single) {
  const Vectors<const double> vectors = vectors_of(levels);
  const Computing computing;
  return make_leaf(single, learned_basis(vectors).view());
}

void invert(const AnyLeaf &any, const py::array &array, const py::array &out, int axis, int threads) {
  const View in = view_of(array);
  const View result = writable_view_of(out);
  if (axis < 0 || axis >= in.axes || in.axes != result.axes) {
    throw py::value_error("the axis lies outside the array");
  }
  const Computing computing;
  std::visit([&](const auto &leaf) { leaf.inverse(in, result, axis, threads); }, any.leaf);
}

} // namespace

void bind_legacy(py::module_ &module) {
  py::register_exception<Damaged>(module, "DamagedError", PyExc_ValueError);
  bind_latents<float>(module);
  bind_latents<double>(module);
  py::class_<AnyLeaf>(module, "LegacyLeaf")
      .def_static("lapped", &lapped_leaf, "size"_a, "blocks"_a, "single"_a)
      .def_static("learned", &learned_leaf, "levels"_a, "single"_a)
      .def("inverse", &invert, "array"_a, "out"_a, "axis"_a, "threads"_a);
}

} // namespace htcore::bindings
