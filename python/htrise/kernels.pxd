# htrise's kernels, for float (s) and double (d). They need no GIL, and several threads may call them at once.
#
# `x` is a C-contiguous array of shape (before, rows, after). Its unfolding X has `rows` rows and before * after columns.
# `matrix` and `basis` are C-contiguous, of shape (rank, rows). threads=0 is htrise's default.
# A failure raises a Python exception.

# out = matrix X, of shape (before, rank, after). It must not overlap x.
cdef Py_ssize_t scontract(Py_ssize_t before, Py_ssize_t rows, Py_ssize_t after, const float *x,
                          Py_ssize_t rank, const float *matrix, float *out, int threads) except -1 nogil
cdef Py_ssize_t dcontract(Py_ssize_t before, Py_ssize_t rows, Py_ssize_t after, const double *x,
                          Py_ssize_t rank, const double *matrix, double *out, int threads) except -1 nogil

# out = X X^T, of shape (rows, rows).
cdef Py_ssize_t sgram(Py_ssize_t before, Py_ssize_t rows, Py_ssize_t after, const float *x,
                      float *out, int threads) except -1 nogil
cdef Py_ssize_t dgram(Py_ssize_t before, Py_ssize_t rows, Py_ssize_t after, const double *x,
                      double *out, int threads) except -1 nogil

# out = X - basis^T basis X, of x's shape. It may be x.
cdef Py_ssize_t sresidual(Py_ssize_t before, Py_ssize_t rows, Py_ssize_t after, const float *x,
                          Py_ssize_t rank, const float *basis, float *out, int threads) except -1 nogil
cdef Py_ssize_t dresidual(Py_ssize_t before, Py_ssize_t rows, Py_ssize_t after, const double *x,
                          Py_ssize_t rank, const double *basis, double *out, int threads) except -1 nogil

# The fewest leading left singular vectors of X, up to `most`, that leave a relative error of at most `rtol`.
# Writes them to the rows of `basis` and their singular values to `values`, each with room for `most`. Returns the rank.
cdef Py_ssize_t struncated_svd(Py_ssize_t before, Py_ssize_t rows, Py_ssize_t after, const float *x, double rtol,
                               Py_ssize_t most, float *basis, float *values, int threads) except -1 nogil
cdef Py_ssize_t dtruncated_svd(Py_ssize_t before, Py_ssize_t rows, Py_ssize_t after, const double *x, double rtol,
                               Py_ssize_t most, double *basis, double *values, int threads) except -1 nogil
