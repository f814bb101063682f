"""Passes between the entries of a lower pattern and its variables, each split among threads.

They run four times in each conjugate gradient iteration, where serial passes would show.
"""

from cython.parallel cimport prange
from libc.stdint cimport int64_t

import numpy as np


def collect(
    const int64_t[::1] pointers, const int64_t[::1] rows, const int64_t[::1] bounds,
    const double[::1] weights, const double[::1] values,
):
    """Add weights · values to the variables at both ends of each entry."""
    cdef Py_ssize_t parts = bounds.shape[0] - 1, part, j, k
    sums = np.zeros((parts, pointers.shape[0] - 1))
    cdef double[:, ::1] totals = sums
    cdef double column
    for part in prange(parts, nogil=True, num_threads=parts):
        for j in range(bounds[part], bounds[part + 1]):
            column = 0
            for k in range(pointers[j], pointers[j + 1]):
                column = column + weights[k] * values[k]
                totals[part, rows[k]] += weights[k] * values[k]
            totals[part, j] += column
    return sums.sum(axis=0)


def spread(
    const int64_t[::1] pointers, const int64_t[::1] rows, const int64_t[::1] bounds,
    const double[::1] weights, const double[::1] scales, const double[::1] values,
):
    """Return `values` plus the adjoint of `collect` applied to `scales`."""
    cdef Py_ssize_t parts = bounds.shape[0] - 1, part, j, k
    result = np.empty(rows.shape[0])
    cdef double[::1] moved = result
    for part in prange(parts, nogil=True, num_threads=parts):
        for j in range(bounds[part], bounds[part + 1]):
            for k in range(pointers[j], pointers[j + 1]):
                moved[k] = values[k] + weights[k] * (scales[j] + scales[rows[k]])
    return result
