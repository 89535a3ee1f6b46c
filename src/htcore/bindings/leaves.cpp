#include "htcore/bindings/arrays.hpp"
#include "htcore/coding/vectors.hpp"

#include <variant>

namespace htcore::bindings {
namespace {

using namespace coding;

struct AnyLeaf {
  std::variant<Leaf<float>, Leaf<double>> leaf;
};

template <class... Arguments> AnyLeaf make_leaf(bool single, Arguments... arguments) {
  const Computing computing;
  return single ? AnyLeaf{Leaf<float>(arguments...)} : AnyLeaf{Leaf<double>(arguments...)};
}

void apply(const AnyLeaf &any, const py::array &array, const py::array &out, int axis, bool inverse, int threads) {
  const View in = view_of(array);
  const View result = writable_view_of(out);
  if (axis < 0 || axis >= in.axes || in.axes != result.axes) {
    throw py::value_error("the axis lies outside the array");
  }
  const Computing computing;
  std::visit([&](const auto &leaf) { leaf.apply(in, result, axis, inverse, threads); }, any.leaf);
}

template <class Make> py::array_t<double> matrix_from(const Make &make) {
  const Matrix matrix = [&] {
    const Computing computing;
    return make();
  }();
  return py::array_t<double>({matrix.rows, matrix.columns}, matrix.values.data());
}

py::array levels_of(const Dense<double> &wanted, const Dense<double> &steps) {
  const Vectors<const double> vectors = vectors_of(wanted);
  if (steps.size() != vectors.count) {
    throw py::value_error("expected one step for each vector");
  }
  return matrix_from([&, given = steps.data()] { return learned_levels(vectors, given); });
}

double orthonormalise_rows(py::array_t<double, py::array::c_style> matrix, Index first) {
  if (matrix.ndim() != 2 || first < 0) {
    throw py::value_error("expected a matrix");
  }
  const Vectors<double> vectors{matrix.mutable_data(), matrix.shape(0), matrix.shape(1)};
  const Computing computing;
  return orthonormalise_in_order(vectors, first);
}

} // namespace

void bind_leaves(py::module_ &module) {
  using py::literals::operator""_a;
  const auto lapped = [](Index size, Index blocks, bool single) { return make_leaf(single, size, blocks); };
  const auto dense = [](const py::array_t<double> &matrix, bool single) {
    return make_leaf(single, matrix_of(matrix));
  };
  py::class_<AnyLeaf>(module, "Leaf")
      .def_static("lapped", lapped, "size"_a, "blocks"_a, "single"_a)
      .def_static("dense", dense, "matrix"_a, "single"_a)
      .def("apply", &apply, "array"_a, "out"_a, "axis"_a, "inverse"_a, "threads"_a);
  const auto basis = [](const Dense<double> &levels) {
    return matrix_from([vectors = vectors_of(levels)] { return learned_basis(vectors); });
  };
  module.def("learned_basis", basis, "levels"_a);
  module.def("learned_levels", &levels_of, "wanted"_a, "steps"_a);
  module.def("orthonormalise_in_order", &orthonormalise_rows, "matrix"_a.noconvert(), "first"_a);
}

} // namespace htcore::bindings
