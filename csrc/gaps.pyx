"""Principal submatrices of a symmetric matrix, for the gaps in a network of stations.

Matrices are in Fortran order, only their lower triangles count, and `gap` ascends.
"""

from libc.stdint cimport int64_t


def gather(const double[::1, :] whole, const int64_t[::1] gap, double[::1, :] part):
    """part = whole[gap, gap]."""
    cdef Py_ssize_t i, j, size = gap.shape[0]
    cdef const double *column
    with nogil:
        for j in range(size):
            column = &whole[0, gap[j]]
            for i in range(j, size):
                part[i, j] = column[gap[i]]


def scatter_add(double[::1, :] whole, const int64_t[::1] gap, const double[::1, :] part,
                double weight):
    """whole[gap, gap] += weight · part."""
    cdef Py_ssize_t i, j, size = gap.shape[0]
    cdef double *column
    with nogil:
        for j in range(size):
            column = &whole[0, gap[j]]
            for i in range(j, size):
                column[gap[i]] += weight * part[i, j]


def trace_of_product(const double[::1, :] whole, const int64_t[::1] gap,
                     const double[::1, :] part):
    """tr(whole[gap, gap] · part)."""
    cdef Py_ssize_t i, j, size = gap.shape[0]
    cdef const double *column
    cdef double diagonal = 0, below = 0
    with nogil:
        for j in range(size):
            column = &whole[0, gap[j]]
            diagonal += column[gap[j]] * part[j, j]
            for i in range(j + 1, size):
                below += column[gap[i]] * part[i, j]
    return diagonal + 2 * below


def mirror(double[::1, :] matrix):
    """Copy the lower triangle into the upper."""
    cdef Py_ssize_t i, j, block, size = matrix.shape[0]
    with nogil:
        for block in range(0, size, 32):
            for i in range(block, size):
                for j in range(block, min(block + 32, i)):
                    matrix[j, i] = matrix[i, j]
