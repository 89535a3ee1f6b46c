# cython: boundscheck=False
from cython cimport floating

from htrise cimport kernels


def contract(floating[:, :, ::1] x, floating[:, ::1] matrix, floating[:, :, ::1] out, int threads):
    with nogil:
        if floating is float:
            kernels.scontract(x.shape[0], x.shape[1], x.shape[2], &x[0, 0, 0], len(matrix), &matrix[0, 0], &out[0, 0, 0], threads)
        else:
            kernels.dcontract(x.shape[0], x.shape[1], x.shape[2], &x[0, 0, 0], len(matrix), &matrix[0, 0], &out[0, 0, 0], threads)


def residual(floating[:, :, ::1] x, floating[:, ::1] basis):
    with nogil:
        if floating is float:
            kernels.sresidual(x.shape[0], x.shape[1], x.shape[2], &x[0, 0, 0], len(basis), &basis[0, 0], &x[0, 0, 0], 0)
        else:
            kernels.dresidual(x.shape[0], x.shape[1], x.shape[2], &x[0, 0, 0], len(basis), &basis[0, 0], &x[0, 0, 0], 0)


def gram(floating[:, :, ::1] x, floating[:, ::1] out):
    if floating is float:  # with the GIL
        kernels.sgram(x.shape[0], x.shape[1], x.shape[2], &x[0, 0, 0], &out[0, 0], 0)
    else:
        kernels.dgram(x.shape[0], x.shape[1], x.shape[2], &x[0, 0, 0], &out[0, 0], 0)


def truncated_svd(floating[:, :, ::1] x, double rtol, Py_ssize_t most, floating[:, ::1] basis, floating[::1] values):
    cdef Py_ssize_t rank
    with nogil:
        if floating is float:
            rank = kernels.struncated_svd(x.shape[0], x.shape[1], x.shape[2], &x[0, 0, 0], rtol, most, &basis[0, 0], &values[0], 0)
        else:
            rank = kernels.dtruncated_svd(x.shape[0], x.shape[1], x.shape[2], &x[0, 0, 0], rtol, most, &basis[0, 0], &values[0], 0)
    return rank
