#include "htcore/bindings/arrays.hpp"

#include <string_view>
#include <unistd.h>

namespace htcore::bindings {
namespace {

Scalar scalar_of(const py::dtype &dtype) {
  constexpr std::string_view kKinds = "fffiuiuiuiu"; // in the order of Scalar
  const char kind = dtype.kind() == 'b' ? 'u' : dtype.kind();
  const bool native = dtype.byteorder() != (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? '>' : '<');
  for (int at = 0; native && at < kScalars; ++at) {
    if (kKinds[at] == kind && size_of(static_cast<Scalar>(at)) == dtype.itemsize()) {
      return static_cast<Scalar>(at);
    }
  }
  throw py::type_error("the kernels cannot read values of type " + std::string(py::str(dtype)));
}

} // namespace

Computing::~Computing() {
  try {
    PyEval_RestoreThread(thread_);
  } catch (...) {
    // Python is exiting, and ends a daemon thread by unwinding it, which through a destructor would abort.
    for (;;) {
      pause();
    }
  }
}

View view_of(const py::array &array) {
  if (array.ndim() < 1 || array.ndim() > kMaxAxes) {
    throw py::value_error("an array needs an axis of samples");
  }
  View view{static_cast<char *>(const_cast<void *>(array.data())), scalar_of(array.dtype()),
            static_cast<int>(array.ndim())};
  std::copy_n(array.shape(), view.axes, view.shape.begin());
  std::copy_n(array.strides(), view.axes, view.strides.begin());
  return view;
}

View writable_view_of(const py::array &array) {
  if (!array.writeable()) {
    throw py::value_error("the array for the result is read-only");
  }
  return view_of(array);
}

MatrixView matrix_of(const py::array_t<double> &matrix) {
  constexpr Index kSize = sizeof(double);
  if (matrix.ndim() != 2 || matrix.strides(0) % kSize != 0 || matrix.strides(1) % kSize != 0) {
    throw py::value_error("expected an aligned matrix");
  }
  return {matrix.data(), matrix.shape(0), matrix.shape(1), matrix.strides(0) / kSize, matrix.strides(1) / kSize};
}

} // namespace htcore::bindings
