"""Solves and variances for a sparse unit lower triangular matrix I - B."""

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint64_t

import numpy as np

cdef extern from "denormals.h" nogil:
    unsigned flush_denormals()
    void restore_denormals(unsigned old)

cdef extern from "substitution.h" nogil:
    enum: LANES
    void forward_one(int64_t, const int64_t*, const int32_t*, const double*, double*)
    void backward_one(int64_t, const int64_t*, const int32_t*, const double*, double*)
    void forward_many(int64_t, const int64_t*, const int32_t*, const double*, double*)
    void backward_many(int64_t, const int64_t*, const int32_t*, const double*, double*)
    void sweep_rows(int64_t, int64_t, const int64_t*, const int32_t*, const double*, float*, int)
    void row_variances(const int32_t* rows, int count, const int64_t* start, const int32_t* parent,
                       const double* weight, const double* noise, double negligible, double* x,
                       uint64_t* pending, double* variance)


def is_strictly_lower(const int64_t[::1] start, const int32_t[::1] parent):
    """Whether each row's parents are distinct earlier rows. `start` is known to be sound."""
    cdef int32_t[::1] last_child = np.full(start.shape[0], -1, dtype=np.int32)
    cdef Py_ssize_t i, e
    for i in range(start.shape[0] - 1):
        for e in range(start[i], start[i + 1]):
            if not 0 <= parent[e] < i or last_child[parent[e]] == i:
                return False
            last_child[parent[e]] = i
    return True


def solve(
    const int64_t[::1] start, const int32_t[::1] parent, const double[::1] weight,
    double[:, ::1] vectors, bint transposed, int threads,
):
    """Overwrite each of `vectors` (k, n) by (I - B)⁻¹, or its transpose, times it."""
    cdef Py_ssize_t count = vectors.shape[0], size = vectors.shape[1], first, i, k, lanes
    cdef Py_ssize_t at_once = LANES if count > 3 * threads else 1
    cdef unsigned mode
    cdef double* x
    threads = min(threads, (count + at_once - 1) // at_once)
    cdef double[:, ::1] room = np.zeros((threads, size * LANES if at_once > 1 else 1))
    for first in prange(0, count, at_once, nogil=True, num_threads=threads, schedule="dynamic"):
        mode = flush_denormals()
        if at_once == 1:
            (backward_one if transposed else forward_one)(
                size, &start[0], &parent[0], &weight[0], &vectors[first, 0])
        else:
            x, lanes = &room[threadid(), 0], min(at_once, count - first)
            for i in range(size):
                for k in range(LANES):
                    x[i * LANES + k] = vectors[first + k, i] if k < lanes else 0
            (backward_many if transposed else forward_many)(
                size, &start[0], &parent[0], &weight[0], x)
            for i in range(size):
                for k in range(lanes):
                    vectors[first + k, i] = x[i * LANES + k]
        restore_denormals(mode)


def sweep(
    int64_t first, const int64_t[::1] start, const int32_t[::1] parent, const double[::1] weight,
    float[:, ::1] vectors, bint transposed,
):
    """Take a solve of `vectors` (n, 16) through the block of rows that begins at `first`."""
    cdef unsigned mode
    with nogil:
        mode = flush_denormals()
        sweep_rows(first, start.shape[0] - 1, &start[0], &parent[0], &weight[0], &vectors[0, 0],
                   transposed)
        restore_denormals(mode)


def variances(
    const int64_t[::1] start, const int32_t[::1] parent, const double[::1] weight,
    const double[::1] noise, const int32_t[::1] rows, double negligible, double[::1] variance,
    int threads,
):
    """The variances of `rows` of (I - B)⁻¹ diag(noise) z. Neighbours in `rows` share the work."""
    cdef double[:, ::1] room = np.zeros((threads, noise.shape[0] * LANES))
    cdef uint64_t[:, ::1] pending = np.zeros((threads, noise.shape[0] // 64 + 8), dtype=np.uint64)
    cdef Py_ssize_t first
    for first in prange(0, rows.shape[0], <Py_ssize_t> LANES, nogil=True, num_threads=threads,
                        schedule="dynamic", chunksize=16):
        row_variances(&rows[first], min(<Py_ssize_t> LANES, rows.shape[0] - first), &start[0],
                      &parent[0], &weight[0], &noise[0], negligible, &room[threadid(), 0],
                      &pending[threadid(), 0], &variance[first])


def descent_order(const int64_t[::1] start, const int32_t[::1] parent):
    """The rows in depth-first order of the tree of first parents, which keeps neighbours close."""
    cdef Py_ssize_t size = start.shape[0] - 1, i, above
    cdef int32_t[::1] family = np.ones(size + 1, dtype=np.int32)
    cdef int32_t[::1] vacant = np.zeros(size + 1, dtype=np.int32)
    result = np.empty(size, dtype=np.int32)
    cdef int32_t[::1] order = result
    with nogil:
        for i in range(size - 1, -1, -1):
            family[parent[start[i]] if start[i] < start[i + 1] else size] += family[i]
        for i in range(size):
            above = parent[start[i]] if start[i] < start[i + 1] else size
            order[vacant[above]], vacant[i] = i, vacant[above] + 1
            vacant[above] += family[i]
    return result
