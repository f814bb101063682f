"""Solves and variances for a sparse unit lower triangular matrix I - B."""

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

import numpy as np

cdef extern from "denormals.h" nogil:
    unsigned flush_denormals()
    void restore_denormals(unsigned old)

cdef extern from "substitution.h" nogil:
    enum: LANES
    ctypedef struct Rows:
        int64_t size
        const int64_t* start
        const int32_t* parent
        const double* weight
    void solve_one(const Rows*, const double* gain, double* x, int transposed)
    void solve_share(const Rows*, const int32_t* sequence, int64_t low, int64_t high,
                     const double* gain, double* x, int own, int count, int transposed)
    void solve_lanes(const Rows*, const int32_t* sequence, const double* gain, double* x, int lanes,
                     int transposed)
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
    const int32_t[::1] sequence, const double[::1] gain, double[:, ::1] lanes, bint transposed,
):
    """Overwrite each column of `lanes` by (I - B)⁻¹ diag(gain), or its transpose, times it.

    There are 1, 4, 8, 12 or 16. Several take the rows in `sequence`, as `local_sequence` gives it.
    """
    cdef Rows rows = Rows(gain.shape[0], &start[0], &parent[0], &weight[0])
    cdef unsigned mode
    with nogil:
        mode = flush_denormals()
        if lanes.shape[1] == 1:
            solve_one(&rows, &gain[0], &lanes[0, 0], transposed)
        else:
            solve_lanes(&rows, &sequence[0], &gain[0], &lanes[0, 0], lanes.shape[1], transposed)
        restore_denormals(mode)


def solve_by_depth(
    const int64_t[::1] start, const int32_t[::1] parent, const double[::1] weight,
    const int32_t[::1] sequence, const int64_t[::1] bounds, const double[::1] gain,
    double[::1] vector, bint transposed, int threads,
):
    """As `solve` for one vector, with threads sharing each run of `sequence` between `bounds`."""
    cdef Rows rows = Rows(gain.shape[0], &start[0], &parent[0], &weight[0])
    cdef double[:, ::1] x = np.zeros((threads if transposed else 1, rows.size))
    cdef int64_t turn, low, count, runs = bounds.shape[0] - 1
    cdef int own
    cdef unsigned mode
    x[0, :] = vector
    with nogil:
        for turn in range(runs):
            low = bounds[runs - 1 - turn if transposed else turn]
            count = bounds[runs - turn if transposed else turn + 1] - low
            for own in prange(threads, num_threads=threads if count > 256 else 1, schedule="static"):
                mode = flush_denormals()
                solve_share(&rows, &sequence[0], low + count * own // threads,
                            low + count * (own + 1) // threads, &gain[0], &x[0, 0], own,
                            x.shape[0], transposed)
                restore_denormals(mode)
    vector[:] = x[0, :]


def to_lanes(const double[:, :] vectors, const int32_t[::1] place, const double[::1] factor,
             double[:, ::1] lanes):
    """lanes[place[v], k] = factor[v] vectors[k, v]."""
    cdef Py_ssize_t v, k
    with nogil:
        for v in range(vectors.shape[1]):
            for k in range(vectors.shape[0]):
                lanes[place[v], k] = factor[v] * vectors[k, v]


def from_lanes(const double[:, ::1] lanes, const int32_t[::1] place, const double[::1] factor,
               double[:, ::1] vectors):
    """The transpose of `to_lanes`."""
    cdef Py_ssize_t first, v, k
    with nogil:
        for first in range(0, vectors.shape[1], 128):
            for k in range(vectors.shape[0]):
                for v in range(first, min(first + 128, vectors.shape[1])):
                    vectors[k, v] = factor[v] * lanes[place[v], k]


def depths(const int64_t[::1] start, const int32_t[::1] parent, Py_ssize_t block):
    """For each row a number above its parents', and above those of all earlier blocks of rows."""
    result = np.zeros(start.shape[0] - 1, dtype=np.int32)
    cdef int32_t[::1] depth = result
    cdef Py_ssize_t i, e
    cdef int32_t deepest, floor = -1, highest = -1
    with nogil:
        for i in range(depth.shape[0]):
            deepest = floor = floor if i % block else highest
            for e in range(start[i], start[i + 1]):
                deepest = max(deepest, depth[parent[e]])
            depth[i] = deepest + 1
            highest = max(highest, depth[i])
    return result


def local_sequence(const int64_t[::1] start, const int32_t[::1] parent):
    """The rows in an order that stays in one place for long, and has parents before children.

    Steps cross the whole domain once for each colour, which leaves nothing in cache.
    """
    cdef Py_ssize_t size = start.shape[0] - 1, turn, done = 0, top, e
    cdef const int32_t[::1] wanted = descent_order(start, parent)
    cdef uint8_t[::1] seen = np.zeros(size, dtype=np.uint8)
    cdef int32_t[:, ::1] stack = np.empty((size, 2), dtype=np.int32)  # a row, and its parents tried
    cdef int32_t i
    result = np.empty(size, dtype=np.int32)
    cdef int32_t[::1] sequence = result
    with nogil:
        for turn in range(size):
            if seen[wanted[turn]]:
                continue
            top, stack[0, 0], stack[0, 1] = 0, wanted[turn], 0
            while top >= 0:
                i = stack[top, 0]
                e = start[i] + stack[top, 1]
                while e < start[i + 1] and seen[parent[e]]:
                    e += 1
                if e < start[i + 1]:
                    stack[top, 1] = e - start[i]
                    top += 1
                    stack[top, 0], stack[top, 1] = parent[e], 0
                else:
                    seen[i], sequence[done] = True, i
                    top, done = top - 1, done + 1
    return result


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
