"""Low-rank smoothing of a tensor's middle axis, without the GIL. Build it with `cythonize -i denoise.pyx`."""

import numpy as np

from htrise cimport kernels


def split(const double[:, :, ::1] x, double rtol):
    """(basis, coefficients, residual), where the residual's norm is at most `rtol` times x's."""
    cdef Py_ssize_t before = x.shape[0], rows = x.shape[1], after = x.shape[2], rank
    cdef double[:, ::1] basis = np.empty((rows, rows))
    cdef double[::1] values = np.empty(rows), coefficients = np.empty(x.size)
    cdef double[:, :, ::1] residual = np.empty_like(x)
    with nogil:
        rank = kernels.dtruncated_svd(before, rows, after, &x[0, 0, 0], rtol, rows, &basis[0, 0], &values[0], 0)
        kernels.dcontract(before, rows, after, &x[0, 0, 0], rank, &basis[0, 0], &coefficients[0], 0)
        kernels.dresidual(before, rows, after, &x[0, 0, 0], rank, &basis[0, 0], &residual[0, 0, 0], 0)
    kept = np.asarray(coefficients)[: before * rank * after].reshape(before, rank, after)
    return np.asarray(basis)[:rank], kept, np.asarray(residual)
