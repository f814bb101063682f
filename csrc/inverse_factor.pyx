"""A sparse inverse factor of a covariance that is known by draws, plus a diagonal."""

from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

import numpy as np

cdef extern from "vectors.h" nogil:
    void single_dot_products(int length, const float* slab, int32_t column, const int32_t* rows,
                             int count, double* products)

cdef enum:
    CANDIDATES = 64
    CHOSEN = 24


def fill(
    const float[:, ::1] draws, const double[::1] white, const double[::1] variance,
    const int64_t[::1] start, const int32_t[::1] candidates, const int32_t[::1] rows,
    int32_t[:, ::1] columns, double[:, ::1] values, int threads,
):
    """Regress each of `rows` on a few of its candidates, under C = draws drawsᵀ + diag(white).

    `variance` is C's diagonal. The length of a draw is a multiple of 8. A row has up to 64
    candidates, nearest first. `columns` and `values` (n, up to 25) get the rows of L, where
    LᵀL ≈ C⁻¹; the values come as zeros.
    """
    cdef double[:, ::1] room = np.empty((threads, (CHOSEN + 2) * CANDIDATES))
    cdef Py_ssize_t turn, i
    for turn in prange(rows.shape[0], nogil=True, num_threads=threads, schedule="dynamic",
                       chunksize=64):
        i = rows[turn]
        one_row(&draws[0, 0], draws.shape[1], &white[0], &variance[0], i, &candidates[start[i]],
                start[i + 1] - start[i], columns.shape[1] - 1, &columns[i, 0], &values[i, 0],
                &room[threadid(), 0])


cdef void one_row(
    const float* draws, int length, const double* white, const double* variance, int32_t row,
    const int32_t* candidates, int count, int most, int32_t* columns, double* values, double* work,
) noexcept nogil:
    """Cholesky's method on the candidates, each pivot being the one that explains most of the row.

    That finds the levels and directions which matter, with no model of distance.
    """
    cdef double* shared = work  # each candidate's covariance with the row, given the chosen ones
    cdef double* left = work + CANDIDATES  # and its variance
    cdef double* factor = work + 2 * CANDIDATES
    cdef double* column
    cdef double along[CHOSEN]
    cdef int pivot[CHOSEN]
    cdef double unexplained = variance[row], merit, best, entry
    cdef int size = 0, j, t
    single_dot_products(length, draws, row, candidates, count, shared)
    for j in range(count):
        left[j] = variance[candidates[j]]
    while size < min(most, count):
        # Any candidate explains 1 / length of the draws' variance by chance, and far ones are many.
        best, pivot[size] = 0.5 * (1.01 * unexplained - white[row]) / length, -1
        for j in range(count):
            merit = shared[j] * shared[j] / (left[j] * (1 + 0.5 * min(j, 32)))
            if merit > best:
                best, pivot[size] = merit, j
        if pivot[size] < 0:
            break
        column = factor + size * CANDIDATES
        single_dot_products(length, draws, candidates[pivot[size]], candidates, count, column)
        for t in range(size):
            entry = factor[t * CANDIDATES + pivot[size]]
            for j in range(count):
                column[j] -= entry * factor[t * CANDIDATES + j]
        column[pivot[size]] = left[pivot[size]]
        entry = 1 / sqrt(left[pivot[size]])
        along[size] = shared[pivot[size]] * entry
        for j in range(count):
            column[j] *= entry
            shared[j] -= column[j] * along[size]
            left[j] = max(left[j] - column[j] * column[j], white[candidates[j]])
        unexplained = max(unexplained - along[size] * along[size], white[row])
        size += 1
        for t in range(size):
            shared[pivot[t]] = 0
    for t in range(most + 1):
        columns[t] = candidates[pivot[t]] if t < size else row
    values[most] = entry = 1 / sqrt(unexplained)
    for t in range(size - 1, -1, -1):
        for j in range(t + 1, size):
            along[t] -= factor[t * CANDIDATES + pivot[j]] * along[j]
        along[t] /= factor[t * CANDIDATES + pivot[t]]
        values[t] = -entry * along[t]
