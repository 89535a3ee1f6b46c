// Views of NumPy arrays, and the guard under which kernels run.
#pragma once

#include "htcore/support/view.hpp"

#include <cfenv>
#include <optional>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace htcore::bindings {

namespace py = pybind11;

template <class T> using Dense = py::array_t<T, py::array::c_style | py::array::forcecast>;

View view_of(const py::array &array);
View writable_view_of(const py::array &array);
MatrixView matrix_of(const py::array_t<double> &matrix);

template <class T> Vectors<const T> vectors_of(const Dense<T> &matrix) {
  if (matrix.ndim() != 2) {
    throw py::value_error("expected a matrix");
  }
  return {matrix.data(), matrix.shape(0), matrix.shape(1)};
}

// Releases the GIL, and undoes any flush-to-zero or rounding mode that another library has left:
// the bits of a stored value must not depend on them.
class Computing {
public:
  Computing(const Computing &) = delete;
  Computing &operator=(const Computing &) = delete;

#ifdef __x86_64__ // fenv.h would also save the x87 unit, which takes as long as a small batch
  Computing() : saved_(_mm_getcsr()) { _mm_setcsr(_MM_MASK_MASK); }
  ~Computing() { _mm_setcsr(saved_); }

private:
  unsigned saved_;
#else
  Computing() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~Computing() { std::fesetenv(&saved_); }

private:
  std::fenv_t saved_{};
#endif
  py::gil_scoped_release released_;
};

void bind_chain(py::module_ &module);
void bind_factor(py::module_ &module);
void bind_fields(py::module_ &module);

} // namespace htcore::bindings
