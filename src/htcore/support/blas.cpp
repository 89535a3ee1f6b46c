#include "htcore/support/blas.hpp"

#include "htcore/support/blas_library.hpp"
#include "htcore/support/workspace.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <stdexcept>
#include <type_traits>

namespace htcore::blas {
namespace {

int narrow(Index size) {
  if (size > std::numeric_limits<int>::max()) {
    throw std::length_error("a matrix is too large for a 32-bit BLAS; split its long modes with reshape=");
  }
  return static_cast<int>(size);
}

// Fortran takes everything by address.
template <class Value> struct Argument {
  Value value;
  auto pass() {
    if constexpr (std::is_pointer_v<Value>) {
      return value;
    } else {
      return &value;
    }
  }
};

template <class Value> auto hold(Value value) {
  if constexpr (std::is_same_v<Value, Index>) {
    return Argument<int>{narrow(value)};
  } else {
    return Argument<Value>{value};
  }
}

template <class... Passed> void invoke(void *routine, Passed... passed) {
  // Fortran also takes the length of each character argument, last; no routine here has over four.
  using Length = std::size_t;
  const Turn turn;
  reinterpret_cast<void (*)(Passed..., Length, Length, Length, Length)>(routine)(passed..., 1, 1, 1, 1);
}

template <class T, class... Values> void call(Routine routine, Values... values) {
  invoke(address(routine, std::is_same_v<T, double>), hold(values).pass()...);
}

Index leading(Index rows) { return std::max<Index>(rows, 1); }

void check(int info, const char *name) {
  if (info != 0) {
    throw std::runtime_error(std::string("LAPACK's ") + name + " failed with info = " + std::to_string(info));
  }
}

// Asks a routine how much workspace it wants, then runs it. Returns its `info`.
template <class T, class Run> int with_workspace(const Run &run) {
  T wanted = 0;
  int info = 0;
  run(&wanted, Index{-1}, &info);
  // A float32 answer may have been rounded down.
  const auto size = static_cast<Index>(std::ceil(static_cast<double>(wanted) * (1 + 1e-6))) + 1;
  const Workspace<T> work(size);
  run(work.data(), size, &info);
  return info;
}

} // namespace

template <class T>
void Calls<T>::gemm(char op_a, char op_b, Index m, Index n, Index k, T alpha, const T *a, Index lda, const T *b,
                    Index ldb, T beta, T *c, Index ldc) {
  call<T>(Routine::gemm, op_a, op_b, m, n, k, alpha, a, leading(lda), b, leading(ldb), beta, c, leading(ldc));
}

template <class T> void Calls<T>::syrk(Index n, Index k, const T *a, Index lda, T beta, T *c, Index ldc) {
  call<T>(Routine::syrk, 'U', 'T', n, k, T{1}, a, leading(lda), beta, c, leading(ldc));
}

template <class T> void Calls<T>::trsm(Index m, Index n, const T *r, Index ldr, T *b, Index ldb) {
  call<T>(Routine::trsm, 'R', 'U', 'N', 'N', m, n, T{1}, r, leading(ldr), b, leading(ldb));
}

template <class T> bool Calls<T>::potrf(Index n, T *a) {
  int info = 0;
  call<T>(Routine::potrf, 'U', n, a, leading(n), &info);
  return info == 0;
}

template <class T> Index Calls<T>::pstrf(Index n, T *a, int *pivots, T tolerance) {
  const Workspace<T> work(2 * n);
  int rank = 0;
  int info = 0;
  call<T>(Routine::pstrf, 'L', n, a, leading(n), pivots, &rank, tolerance, work.data(), &info);
  check(std::min(info, 0), "pstrf"); // 1 says that it stopped early
  return rank;
}

template <class T> void Calls<T>::qr(Index m, Index n, T *a) {
  const Workspace<T> tau(n);
  check(with_workspace<T>([&](T *work, Index size, int *info) {
          call<T>(Routine::geqrf, m, n, a, leading(m), tau.data(), work, size, info);
        }),
        "geqrf");
  check(with_workspace<T>([&](T *work, Index size, int *info) {
          call<T>(Routine::orgqr, m, n, n, a, leading(m), tau.data(), work, size, info);
        }),
        "orgqr");
}

template <class T> void Calls<T>::tpqrt(Index m, Index n, T *r, T *b, Index ldb) {
  const Index block = std::min<Index>(n, n > 128 ? 16 : 8);
  const Workspace<T> reflectors(block * n);
  const Workspace<T> work(block * n);
  int info = 0;
  call<T>(Routine::tpqrt, m, n, Index{0}, block, r, n, b, leading(ldb), reflectors.data(), block, work.data(), &info);
  check(info, "tpqrt");
}

template <class T> void Calls<T>::stedc(Index n, T *diagonal, T *beside, T *vectors) {
  const Index size = 1 + (4 * n) + (n * n);
  const Index integers = 3 + (5 * n);
  const Workspace<T> work(size);
  const Workspace<int> iwork(integers);
  int info = 0;
  call<T>(Routine::stedc, 'I', n, diagonal, beside, vectors, leading(n), work.data(), size, iwork.data(), integers,
          &info);
  check(info, "stedc");
}

template <class T>
void Calls<T>::ormqr(Index m, Index n, Index k, T *reflectors, Index ldr, const T *tau, T *c, Index ldc) {
  check(with_workspace<T>([&](T *work, Index size, int *info) {
          call<T>(Routine::ormqr, 'L', 'N', m, n, k, reflectors, leading(ldr), tau, c, leading(ldc), work, size, info);
        }),
        "ormqr");
}

template <class T> void Calls<T>::svd(Index m, Index n, const T *a, T *values, T *u, T *vt) {
  const Index k = std::min(m, n);
  narrow(std::max(m * n, (4 * k * k) + (7 * k)));
  const Workspace<T> copy(m * n);
  const Workspace<int> iwork(8 * k);
  std::copy_n(a, m * n, copy.data());
  const int failed = with_workspace<T>([&](T *work, Index size, int *info) {
    call<T>(Routine::gesdd, 'S', m, n, copy.data(), leading(m), values, u, leading(m), vt, leading(k), work, size,
            iwork.data(), info);
  });
  if (failed == 0) {
    return;
  }
  std::copy_n(a, m * n, copy.data());
  check(with_workspace<T>([&](T *work, Index size, int *info) {
          call<T>(Routine::gesvd, 'S', 'S', m, n, copy.data(), leading(m), values, u, leading(m), vt, leading(k), work,
                  size, info);
        }),
        "gesvd");
}

template struct Calls<float>;
template struct Calls<double>;

} // namespace htcore::blas
