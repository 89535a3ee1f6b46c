// The C functions behind python/htrise/kernels.pxd, which documents them. Cython finds them in named capsules.
#include "htcore/bindings/arrays.hpp"
#include "htcore/factor/truncation.hpp"
#include "htcore/kernels/chain.hpp"
#include "htcore/kernels/gram.hpp"
#include "htcore/kernels/residual.hpp"
#include "htcore/kernels/tsqr.hpp"
#include "htcore/support/blas.hpp"

#include <atomic>
#include <cmath>
#include <numeric>
#include <stdexcept>

namespace htcore::bindings {
namespace {

using Size = Py_ssize_t;

constexpr int kMostThreads = 1024;
constexpr Span kRows{1, 2};

std::atomic<int> &default_threads() {
  static std::atomic<int> count{1};
  return count;
}

int threads_from(int given) { return given > 0 ? std::min(given, kMostThreads) : default_threads().load(); }

void raise(PyObject *type, const char *message) {
  const PyGILState_STATE state = PyGILState_Ensure();
  PyErr_SetString(type, message);
  PyGILState_Release(state);
}

// Runs with or without the GIL. A failure becomes a Python exception and -1.
template <class Work> Size guarded(std::initializer_list<Size> sizes, const Work &work) {
  try {
    if (std::min(sizes) < 0) {
      throw std::invalid_argument("a size or rank is negative");
    }
    const DefaultArithmetic arithmetic;
    return work();
  } catch (const std::bad_alloc &) {
    raise(PyExc_MemoryError, "there is not enough memory for the kernel's workspace");
  } catch (const std::invalid_argument &error) {
    raise(PyExc_ValueError, error.what());
  } catch (const std::exception &error) {
    raise(PyExc_RuntimeError, error.what());
  }
  return -1;
}

template <class T> View tensor_of(const T *values, const Shape &shape) {
  return View::contiguous(const_cast<T *>(values), 1, shape);
}

template <template <class> class Kind, class T>
std::vector<double> reduced(const T *x, const Shape &shape, int threads) {
  std::vector<double> matrix(shape[1] * shape[1]);
  if (product(shape) > 0) {
    Kind<T> reduction(shape[1], threads);
    Chain<T>(shape, {}).run(tensor_of(x, shape), nullptr, {nullptr, nullptr, &reduction}, kRows, threads);
    reduction.finish(matrix.data());
  }
  return matrix;
}

template <class T>
Size contract_in(Size before, Size rows, Size after, const T *x, Size rank, const T *matrix, T *out, int threads) {
  return guarded({before, rows, after, rank}, [&] {
    const Shape shape{before, rows, after};
    if (product(shape) * rank == 0) {
      std::fill_n(out, before * rank * after, T{0});
      return 0;
    }
    const std::vector<double> wide(matrix, matrix + (rank * rows));
    const View result = tensor_of(out, {before, rank, after});
    const Chain<T> chain(shape, {{kRows, {rank}, {wide.data(), rank, rows, rows}}});
    chain.run(tensor_of(x, shape), &result, {}, {}, threads_from(threads));
    return 0;
  });
}

template <class T> Size gram_in(Size before, Size rows, Size after, const T *x, T *out, int threads) {
  return guarded({before, rows, after}, [&] {
    const std::vector<double> matrix = reduced<Gram>(x, {before, rows, after}, threads_from(threads));
    std::copy(matrix.begin(), matrix.end(), out);
    return 0;
  });
}

template <class T>
Size residual_in(Size before, Size rows, Size after, const T *x, Size rank, const T *basis, T *out, int threads) {
  return guarded({before, rows, after, rank}, [&] {
    if (const Shape shape{before, rows, after}; product(shape) > 0) {
      const std::vector<double> wide(basis, basis + (rank * rows));
      residual<T>(tensor_of(x, shape), kRows.first + 1, kRows.last + 1, {wide.data(), rank, rows, rows},
                  tensor_of(out, shape), threads_from(threads));
    }
    return 0;
  });
}

// A row-major matrix with the unfolding's left vectors and values, and no more columns than rows.
template <class T> std::vector<double> narrowed(const T *x, const Shape &shape, int threads) {
  const Index rows = shape[1];
  const Index after = shape[2];
  const Index columns = shape[0] * after;
  if (columns > rows) {
    return reduced<Tsqr>(x, shape, threads);
  }
  std::vector<double> matrix(rows * columns);
  for (Index run = 0; run < shape[0] * rows; ++run) {
    std::copy_n(x + (run * after), after, matrix.data() + (run % rows * columns) + (run / rows * after));
  }
  return matrix;
}

template <class T>
Size svd_in(Size before, Size rows, Size after, const T *x, double rtol, Size most, T *basis, T *values, int threads) {
  return guarded({before, rows, after, most}, [&]() -> Size {
    const Index count = std::min(rows, before * after);
    const std::vector<double> matrix = narrowed(x, {before, rows, after}, threads_from(threads));
    if (!std::all_of(matrix.begin(), matrix.end(), [](double value) { return std::isfinite(value); })) {
      throw std::invalid_argument("the array holds NaN or infinity, which have no SVD");
    }
    if (std::isnan(rtol) || rtol < 0) {
      throw std::invalid_argument("rtol must be at least 0");
    }
    if (std::all_of(matrix.begin(), matrix.end(), [](double value) { return value == 0; })) {
      return 0;
    }
    std::vector<double> found(count);
    std::vector<double> right(count * count);
    std::vector<double> left(count * rows);
    // LAPACK sees the transpose, so our left vectors are the rows of its V^T.
    blas::Calls<double>::svd(count, rows, matrix.data(), found.data(), right.data(), left.data());
    std::vector<double> shares(count);
    std::transform(found.begin(), found.end(), shares.begin(), [&](double it) { return std::pow(it / found[0], 2); });
    const double allowance = rtol * rtol * std::accumulate(shares.begin(), shares.end(), 0.0);
    const Index rank = Truncation::choose(shares, 0, {allowance, most}, 0).vectors.count;
    std::copy_n(found.begin(), rank, values);
    for (Index at = 0; at < rank * rows; ++at) {
      basis[at] = static_cast<T>(left[(at % rows * count) + (at / rows)]);
    }
    return rank;
  });
}

// A capsule's name is its function's type as Cython spells it, which Cython checks on import.
#define HTCORE_SIGNATURE(T, rest) "Py_ssize_t (Py_ssize_t, Py_ssize_t, Py_ssize_t, " T " const *, " rest ", int)"

template <class Function> py::capsule capsule_of(Function *function, const char *signature) {
  return py::capsule(reinterpret_cast<void *>(function), signature);
}

py::dict c_interface(int threads) {
  blas::load();
  default_threads() = threads;
  constexpr const char *kFloats = HTCORE_SIGNATURE("float", "Py_ssize_t, float const *, float *");
  constexpr const char *kDoubles = HTCORE_SIGNATURE("double", "Py_ssize_t, double const *, double *");
  py::dict table;
  table["scontract"] = capsule_of(contract_in<float>, kFloats);
  table["dcontract"] = capsule_of(contract_in<double>, kDoubles);
  table["sresidual"] = capsule_of(residual_in<float>, kFloats);
  table["dresidual"] = capsule_of(residual_in<double>, kDoubles);
  table["sgram"] = capsule_of(gram_in<float>, HTCORE_SIGNATURE("float", "float *"));
  table["dgram"] = capsule_of(gram_in<double>, HTCORE_SIGNATURE("double", "double *"));
  table["struncated_svd"] =
      capsule_of(svd_in<float>, HTCORE_SIGNATURE("float", "double, Py_ssize_t, float *, float *"));
  table["dtruncated_svd"] =
      capsule_of(svd_in<double>, HTCORE_SIGNATURE("double", "double, Py_ssize_t, double *, double *"));
  return table;
}

} // namespace

void bind_c_interface(py::module_ &module) { module.def("c_interface", &c_interface, py::arg("threads")); }

} // namespace htcore::bindings
