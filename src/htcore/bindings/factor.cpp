#include "htcore/bindings/arrays.hpp"
#include "htcore/factor/eigenvectors.hpp"
#include "htcore/factor/gram_schmidt.hpp"
#include "htcore/factor/orthonormalise.hpp"
#include "htcore/factor/svd.hpp"
#include "htcore/support/blas.hpp"

namespace htcore::bindings {
namespace {

py::array_t<double> copy_of(const double *values, Index count, Index length) {
  py::array_t<double> matrix({count, length});
  std::copy_n(values, count * length, matrix.mutable_data());
  return matrix;
}

template <class Compute> py::tuple truncate(const Compute &compute) {
  blas::load();
  Truncation kept;
  {
    const Computing computing;
    kept = compute();
  }
  return py::make_tuple(array_of(std::move(kept.storage), {kept.vectors.count, kept.vectors.length}), kept.lost);
}

void check_fit(Vectors<const double> basis, Index length, Index added) {
  if (basis.length != length || basis.count + added > length) {
    throw py::value_error("the basis does not fit the matrix");
  }
}

py::tuple eigenvectors_of(const Dense<double> &gram, const Dense<double> &basis, double allowance, Index most,
                          bool single, int threads) {
  const auto matrix = vectors_of(gram);
  const auto known = vectors_of(basis);
  check_fit(known, matrix.length, 0);
  check_fit(known, matrix.count, 0);
  const auto solve = single ? leading_eigenvectors<float> : leading_eigenvectors<double>;
  return truncate([&] { return solve(matrix, known, {allowance, most}, threads); });
}

template <class T> py::tuple svd_of(const Dense<T> &matrix, double allowance, Index most) {
  const auto rows = vectors_of(matrix);
  return truncate([&] { return truncated_svd(rows, {allowance, most}); });
}

py::array orthonormal(const Dense<double> &vectors, const Dense<double> &basis, int threads) {
  const auto given = vectors_of(vectors);
  const auto known = vectors_of(basis);
  check_fit(known, given.length, given.count);
  py::array_t<double> result = copy_of(given.data, given.count, given.length);
  const Vectors<double> fresh{result.mutable_data(), given.count, given.length};
  blas::load();
  const bool done = [&] {
    const Computing computing;
    return orthonormalise(fresh, known, threads);
  }();
  return done ? result : copy_of(given.data, 0, given.length);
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

void bind_factor(py::module_ &module) {
  using py::literals::operator""_a;
  module.def("leading_eigenvectors", &eigenvectors_of, "gram"_a, "basis"_a, "allowance"_a, "most"_a, "single"_a,
             "threads"_a);
  module.def("truncated_svd", &svd_of<double>, "matrix"_a, "allowance"_a, "most"_a);
  module.def("truncated_svd", &svd_of<float>, "matrix"_a, "allowance"_a, "most"_a);
  module.def("orthonormalise", &orthonormal, "vectors"_a, "basis"_a, "threads"_a);
  module.def("orthonormalise_in_order", &orthonormalise_rows, "matrix"_a.noconvert(), "first"_a);
}

} // namespace htcore::bindings
