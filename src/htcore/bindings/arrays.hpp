// Views of NumPy arrays, and the guard under which kernels run.
#pragma once

#include "htcore/support/arithmetic.hpp"
#include "htcore/support/view.hpp"
#include "htcore/support/workspace.hpp"

#include <memory>
#include <optional>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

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

// The array owns the workspace, which is reused once the array is dropped.
template <class T> py::array_t<T> array_of(Workspace<T> &&values, const Shape &shape) {
  auto memory = std::make_unique<Workspace<T>>(std::move(values));
  const py::capsule owner(memory.get(), [](void *held) { delete static_cast<Workspace<T> *>(held); });
  return py::array_t<T>(shape, memory.release()->data(), owner);
}

template <class T> py::array_t<T> scratch_of(const Shape &shape) {
  return array_of(Workspace<T>(product(shape)), shape);
}

// Kernels run under this, without the GIL.
class Computing {
public:
  Computing() : thread_(PyEval_SaveThread()) {}
  Computing(const Computing &) = delete;
  Computing &operator=(const Computing &) = delete;
  ~Computing();

private:
  DefaultArithmetic arithmetic_;
  PyThreadState *thread_;
};

void bind_c_interface(py::module_ &module);
void bind_chain(py::module_ &module);
void bind_chunk(py::module_ &module);
void bind_factor(py::module_ &module);
void bind_fields(py::module_ &module);
void bind_integers(py::module_ &module);
void bind_legacy(py::module_ &module);

} // namespace htcore::bindings
