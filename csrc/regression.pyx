"""The rows of a multiscale factor, and their held-out errors for tuning the prior."""

from cython.parallel cimport prange, threadid
from libc.math cimport isfinite, log, log1p
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

import numpy as np

cdef extern from "regression.h" nogil:
    enum: N_PRIOR
    void second_moments(const double* const* rows, int count, Py_ssize_t length, int width,
                        double* moments)
    void add_prior(const double* moments, const double* site, const double* prior, int count,
                   int width, double* joint)
    void prior_slopes(const double* moments, const double* site, const double* prior, int count,
                      int width, const double* pairs, double* slopes)
    double eliminate(double* joint, int count, int width)
    void solve_upper(const double* factor, int size, int width, double* x)
    void solve_lower(const double* factor, int size, int width, double* x)
    void apply(const double* held, int count, int width, const double* v, double* y)
    void pair_up(const double* u, const double* v, int count, int width, double* pairs)


cdef inline int padded(int count) noexcept nogil:
    return (count + 3) & ~3


def regress(
    const double[:, ::1] samples, const float[:, ::1] sites, const int32_t[::1] slot,
    const int32_t[::1] steps, const int64_t[::1] start, const int32_t[::1] parents,
    const int64_t[::1] rows, const double[::1] spacing, const double[:, ::1] priors,
    double[::1] coefficients, double[::1] variance, int threads,
):
    """Regress some `rows` of the families (steps, start, parents) on their parents.

    `spacing`, `priors` and `variance` run as `rows` do; a variance is -1 where the parents are
    singular or a coefficient is not finite. `slot` finds a step's unknown.

    `samples` (unknowns, N) are scaled so that their products are second moments, and padded with
    zeros to a multiple of four. `sites` (unknowns, 5) are x, y, z, level and quantity.
    """
    cdef Py_ssize_t most = 4, r, j, first
    for r in range(rows.shape[0]):
        most = max(most, padded(start[rows[r] + 1] - start[rows[r]] + 1))
    cdef double[:, ::1] room = np.zeros((threads, (2 * most + 8) * most + 8))
    cdef int32_t[:, ::1] members = np.zeros((threads, most + 16), dtype=np.int32)
    cdef int size
    cdef int32_t* member
    cdef double* work
    cdef double* site
    for r in prange(rows.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=64):
        first, work, member = start[rows[r]], &room[threadid(), 0], &members[threadid(), 0]
        size, site = start[rows[r] + 1] - first, work + 2 * most * most
        for j in range(size):
            member[j] = slot[parents[first + j]]
        moments_of(&samples[0, 0], samples.shape[1], member, size, slot[steps[rows[r]]], work, site)
        sites_of(&sites[0, 0], member, size, slot[steps[rows[r]]], spacing[r], site)
        variance[r] = posterior(work, site, &priors[r, 0], size, work + most * most, site + 5 * most)
        for j in range(size):
            coefficients[first + j] = site[5 * most + j]
            if not isfinite(site[5 * most + j]):
                variance[r] = -1


def prepare_trials(
    const double[:, ::1] kept, const double[:, ::1] held_out, const float[:, ::1] sites,
    const int32_t[::1] rows, const int64_t[::1] start, const int32_t[::1] parents,
    const double[::1] spacing, const int64_t[::1] at, double[::1] trials, int threads,
):
    """Store from trials[at[r]] a row's moments in `kept` and in `held_out`, and its sites.

    That takes (2 count + 5) width numbers, as in regression.h.
    """
    cdef double[:, ::1] room = np.zeros((threads, padded(np.diff(start).max() + 1) + 16))
    cdef Py_ssize_t r, i, j, size, width
    cdef double* held
    for r in prange(rows.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        size = start[r + 1] - start[r]
        width = padded(size + 1)
        held = &trials[at[r] + (size + 1) * width]
        moments_of(&kept[0, 0], kept.shape[1], &parents[start[r]], size, rows[r], &trials[at[r]],
                   &room[threadid(), 0])
        moments_of(&held_out[0, 0], held_out.shape[1], &parents[start[r]], size, rows[r], held,
                   &room[threadid(), 0])
        for i in range(size + 1):
            for j in range(i):
                held[i * width + j] = held[j * width + i]
        sites_of(&sites[0, 0], &parents[start[r]], size, rows[r], spacing[r],
                 held + (size + 1) * width)


def score_trials(
    const double[::1] trials, const int64_t[::1] at, const int64_t[::1] sizes,
    const double[:, ::1] priors, double tails, double least, double[:, ::1] scores, int threads,
):
    """Give each trial's loss, and then its derivatives by the logarithms of the prior's numbers.

    The last of those numbers is the inflation g. With d the residual variance and e the mean
    squared error on the held-out samples, the loss is log s + (tails + 1) log(1 + e / (tails s))
    for s = g d + least: Student's density, so that no single row decides.
    """
    cdef Py_ssize_t most = padded(np.max(sizes) + 1), r
    cdef double[:, ::1] room = np.zeros((threads, (most + 2) * most + 8))
    for r in prange(sizes.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=8):
        score(&trials[at[r]], sizes[r], &priors[r, 0], tails, least, &scores[r, 0],
              &room[threadid(), 0])


cdef void score(
    const double* moments, int size, const double* prior, double tails, double least, double* out,
    double* work,
) noexcept nogil:
    cdef Py_ssize_t width = padded(size + 1), j
    cdef const double* held = moments + (size + 1) * width
    cdef const double* site = held + (size + 1) * width
    cdef double* v = work + width * width
    cdef double* u = v + width
    cdef double d = posterior(moments, site, prior, size, work, v), e = 0
    if d < 0:
        memset(out, 0, (N_PRIOR + 2) * sizeof(double))
        out[0] = 1e3
        return
    for j in range(size):
        v[j] = -v[j]
    v[size] = 1
    apply(held, size + 1, width, v, u)
    for j in range(size + 1):
        e += u[j] * v[j]
    e = max(e, 0)
    cdef double s = prior[N_PRIOR] * d + least, by_e = (tails + 1) / (tails * s + e)
    cdef double by_d = prior[N_PRIOR] * (1 - e * by_e) / s
    out[0], out[N_PRIOR + 1] = log(s) + (tails + 1) * log1p(e / (tails * s)), by_d * d
    # For a change J of the joint matrix, δd = vᵀJv and δe = -2 uᵀJv, where u solves the parents'
    # block against held v.
    memset(u + size, 0, (width - size) * sizeof(double))
    solve_lower(work, size, width, u)
    solve_upper(work, size, width, u)
    for j in range(size + 1):
        u[j] = by_d * v[j] - 2 * by_e * u[j]
    pair_up(u, v, size + 1, width, work)
    prior_slopes(moments, site, prior, size + 1, width, work, out + 1)


cdef double posterior(
    const double* moments, const double* site, const double* prior, int size, double* joint,
    double* coefficients,
) noexcept nogil:
    """Set the coefficients, and return the residual variance, or -1."""
    cdef Py_ssize_t width = padded(size + 1), j
    add_prior(moments, site, prior, size + 1, width, joint)
    cdef double variance = eliminate(joint, size + 1, width)
    if variance == -1:
        return variance
    for j in range(width):
        coefficients[j] = joint[j * width + size] if j < size else 0
    solve_upper(joint, size, width, coefficients)
    return max(variance, 0)


cdef void moments_of(
    const double* samples, Py_ssize_t length, const int32_t* parents, int size, int32_t row,
    double* moments, double* work,
) noexcept nogil:
    cdef const double** rows = <const double**> work
    cdef int j, width = padded(size + 1)
    for j in range(width + 2):
        rows[j] = samples + length * (parents[j] if j < size else row)
    second_moments(rows, size + 1, length, width, moments)


cdef void sites_of(
    const float* sites, const int32_t* parents, int size, int32_t row, double spacing, double* site
) noexcept nogil:
    cdef int j, axis, width = padded(size + 1)
    cdef const float* member
    cdef double scale = 1 / spacing
    for j in range(width):
        member = sites + 5 * <int64_t> (parents[j] if j < size else row)
        for axis in range(3):
            site[axis * width + j] = (member[axis] - sites[5 * <int64_t> row + axis]) * scale
        site[3 * width + j], site[4 * width + j] = member[3], member[4]
