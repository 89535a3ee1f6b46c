// Finds the routines of the bundled or the system's BLAS, and keeps it to one thread under our pool.
#pragma once

#include <cstdint>

// Each routine's name without its leading s or d.
#define HTCORE_BLAS_ROUTINES(X)                                                                                        \
  X(gemm) X(syrk) X(trsm) X(potrf) X(pstrf) X(geqrf) X(orgqr) X(tpqrt) X(stedc) X(ormqr) X(gesdd) X(gesvd)

namespace htcore::blas {

#define HTCORE_NAME(name) name,
enum class Routine : std::uint8_t { HTCORE_BLAS_ROUTINES(HTCORE_NAME) };
#undef HTCORE_NAME

void *address(Routine routine, bool double_precision);

// Held around each call. OpenBLAS has buffers for only so many callers, and its thread count is
// global: the first caller in sets it to one, and the last one out restores it.
class Turn {
public:
  Turn();
  Turn(const Turn &) = delete;
  Turn &operator=(const Turn &) = delete;
  ~Turn();
};

} // namespace htcore::blas
