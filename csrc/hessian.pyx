"""The dense Hessian of -log det K: its entries, and its factor on one rank."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf


def fill(
    const double[:, ::1] sigma,
    const int64_t[::1] column_first,
    const int64_t[::1] column_second,
    const int64_t[::1] row_first,
    const int64_t[::1] row_second,
    double[::1, :] tile,
    Py_ssize_t row_start,
    Py_ssize_t column_start,
    int threads,
):
    """Set Σ_pr Σ_qs + Σ_ps Σ_qr in some columns of `tile`, from `row_start` down.

    Row i is the parameter (r, s) = (row_first[i], row_second[i]). Column `column_start` + j is
    the parameter (p, q), whose rows of Σ are sigma[column_first[j]] and sigma[column_second[j]].
    """
    cdef Py_ssize_t i, j
    cdef const double* p
    cdef const double* q
    cdef double* column
    for j in prange(column_first.shape[0], nogil=True, num_threads=threads, schedule="static"):
        p, q = &sigma[column_first[j], 0], &sigma[column_second[j], 0]
        column = &tile[0, column_start + j]
        for i in range(row_start, row_first.shape[0]):
            column[i] = p[row_first[i]] * q[row_second[i]] + p[row_second[i]] * q[row_first[i]]


def factor(double[::1, :] matrix):
    """Overwrite the lower triangle with its Cholesky factor; False if there is none.

    It goes by panels because one call to LAPACK would be deaf to Ctrl-C for minutes.
    """
    cdef int size = matrix.shape[0], start, width, below, info
    cdef double one = 1, minus_one = -1
    cdef double* corner
    for start in range(0, size, 256):
        PyErr_CheckSignals()
        width = min(256, size - start)
        below = size - start - width
        corner = &matrix[start, start]
        with nogil:
            dpotrf("L", &width, corner, &size, &info)
            if info == 0 and below:
                dtrsm("R", "L", "T", "N", &below, &width, &one, corner, &size,
                      corner + width, &size)
                dsyrk("L", "N", &below, &width, &minus_one, corner + width, &size,
                      &one, &matrix[start + width, start + width], &size)
        if info != 0:
            return False
    return True
