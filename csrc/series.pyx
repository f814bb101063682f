"""I - B on series (n, length) in place, for a strictly lower B in compressed rows.

`length` is a multiple of four, and `sequence` has parents before their children.
"""

from libc.stdint cimport int32_t, int64_t

import numpy as np

cdef extern from "series.h" nogil:
    void sum_of_parents(int count, const int32_t* parent, const double* weight, const double* x,
                        int64_t length, double* total)
    void add_to_parents(int count, const int32_t* parent, const double* weight,
                        const double* values, int64_t length, double* x)


def multiply(
    const int64_t[::1] start, const int32_t[::1] parent, const double[::1] weight,
    const int32_t[::1] sequence, double[:, ::1] x, bint transposed,
):
    """x ← (I - B)x, or its transpose times x."""
    cdef Py_ssize_t size = x.shape[0], length = x.shape[1], turn, i, t
    cdef double[::1] work = np.empty(length)
    with nogil:
        for turn in range(size):
            i = sequence[turn if transposed else size - 1 - turn]
            if transposed:
                for t in range(length):
                    work[t] = -x[i, t]
                add_to_parents(start[i + 1] - start[i], &parent[start[i]], &weight[start[i]],
                               &work[0], length, &x[0, 0])
            else:
                sum_of_parents(start[i + 1] - start[i], &parent[start[i]], &weight[start[i]],
                               &x[0, 0], length, &work[0])
                for t in range(length):
                    x[i, t] -= work[t]


def find_damping(
    const int64_t[::1] start, const int32_t[::1] parent, const double[::1] squares,
    const int32_t[::1] sequence, const double[:, ::1] variance, double[:, ::1] told,
):
    """Pass what the children tell of each variable up to its parents, as if they were independent.

    `told` comes as infinity where a value is known and 0 elsewhere. It leaves as the share of the
    row's `variance` that is left. `squares` are those of the weights.
    """
    cdef Py_ssize_t size = told.shape[0], length = told.shape[1], turn, i, t
    cdef double[::1] work = np.empty(length)
    with nogil:
        for turn in range(size - 1, -1, -1):
            i = sequence[turn]
            for t in range(length):
                told[i, t] = 1 / (1 + told[i, t] * variance[i, t])
                work[t] = (1 - told[i, t]) / variance[i, t]
            add_to_parents(start[i + 1] - start[i], &parent[start[i]], &squares[start[i]],
                           &work[0], length, &told[0, 0])


def damped_covariance(
    const int64_t[::1] start, const int32_t[::1] parent, const double[::1] weight,
    const int32_t[::1] sequence, const float[:, ::1] variance, const float[:, ::1] damping,
    double[:, ::1] x,
):
    """x ← (I - ρB)⁻¹ ρ variance (I - ρB)⁻ᵀx, for each column's own `damping` ρ."""
    cdef Py_ssize_t size = x.shape[0], length = x.shape[1], turn, i, t
    cdef double[::1] work = np.empty(length)
    with nogil:
        for turn in range(size - 1, -1, -1):
            i = sequence[turn]
            for t in range(length):
                work[t] = damping[i, t] * x[i, t]
            add_to_parents(start[i + 1] - start[i], &parent[start[i]], &weight[start[i]],
                           &work[0], length, &x[0, 0])
        for turn in range(size):
            i = sequence[turn]
            sum_of_parents(start[i + 1] - start[i], &parent[start[i]], &weight[start[i]], &x[0, 0],
                           length, &work[0])
            for t in range(length):
                x[i, t] = damping[i, t] * (variance[i, t] * x[i, t] + work[t])
