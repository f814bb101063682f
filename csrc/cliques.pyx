"""Regressions of each clique's last member on the others, and the sums built from them.

For a clique C with covariance M = M_CC, let W = M⁻¹ = UᵀU with U lower triangular, and let l be
the last row of U. Triangles are packed by rows.
"""

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

cdef enum:
    LARGEST = 16  # as in cover.pyx


def invert_factors(
    const int32_t[::1] sizes,
    const int64_t[::1] starts,
    const int32_t[::1] entries,
    const double[::1] values,
    double shift,
    double[::1] factors,
    unsigned char[::1] failed,
    int threads,
):
    """Store U for each M + shift·diag M, and mark those that are not positive definite."""
    cdef Py_ssize_t term
    for term in prange(sizes.shape[0], nogil=True, num_threads=threads, schedule="static"):
        failed[term] = invert_factor(
            sizes[term], &entries[starts[term]], &values[0], shift, &factors[starts[term]]
        )


cdef bint invert_factor(
    int size, const int32_t* entries, const double* values, double shift, double* inverse
) noexcept nogil:
    """Grow U a row at a time: with y = U m, the new row is (-Uᵀy, 1) / √(m_ii - yᵀy)."""
    cdef double column[LARGEST]
    cdef double* row
    cdef double* earlier
    cdef double pivot, y
    cdef int i, j, k
    for i in range(size):
        row = inverse + i * (i + 1) // 2
        for j in range(i + 1):
            column[j] = values[entries[i * (i + 1) // 2 + j]]
            row[j] = 0
        pivot = column[i] * (1 + shift)
        earlier = inverse
        for j in range(i):
            y = 0
            for k in range(j + 1):
                y += earlier[k] * column[k]
            for k in range(j + 1):
                row[k] -= y * earlier[k]
            pivot -= y * y
            earlier += j + 1
        if not pivot > 0:
            return True
        row[i] = 1
        pivot = 1 / sqrt(pivot)
        for j in range(i + 1):
            row[j] *= pivot
    return False


def sum_outer_products(
    const int32_t[::1] sizes,
    const int64_t[::1] starts,
    const int32_t[::1] entries,
    const double[::1] factors,
    const double[::1] weights,
    double[::1] total,
):
    """Add each weight · l lᵀ to `total`."""
    cdef Py_ssize_t term, k
    cdef int i, j
    cdef const double* l
    with nogil:
        for term in range(sizes.shape[0]):
            l = &factors[starts[term + 1] - sizes[term]]
            k = starts[term]
            for i in range(sizes[term]):
                for j in range(i + 1):
                    total[entries[k]] += weights[term] * l[i] * l[j]
                    k += 1


def precondition(
    const int32_t[::1] sizes,
    const int64_t[::1] starts,
    const int32_t[::1] entries,
    const double[::1] factors,
    const double[::1] weights,
    const int64_t[::1] bounds,
    const double[::1] residual,
    double[:, ::1] totals,
):
    """Add each weight · (l uᵀ + u lᵀ), with u = W R l - ½ l (lᵀ R l), to `totals`.

    The terms between consecutive `bounds` go to one thread and to its own row of `totals`.
    """
    cdef Py_ssize_t part, term
    for part in prange(totals.shape[0], nogil=True, num_threads=totals.shape[0]):
        for term in range(bounds[part], bounds[part + 1]):
            add_term(sizes[term], &entries[starts[term]], &factors[starts[term]], weights[term],
                     &residual[0], &totals[part, 0])


cdef inline void add_term(
    int size, const int32_t* entries, const double* factor, double weight,
    const double* residual, double* total,
) noexcept nogil:
    cdef double y[LARGEST]
    cdef double u[LARGEST]
    cdef const double* l = factor + size * (size - 1) // 2
    cdef double value, dot
    cdef int i, j, k = 0
    for i in range(size):
        dot = 0
        for j in range(i):
            value = residual[entries[k + j]]
            dot += value * l[j]
            y[j] += value * l[i]
        y[i] = dot + residual[entries[k + i]] * l[i]
        u[i] = 0
        k += i + 1
    for i in range(size):
        dot = 0
        for j in range(i + 1):
            dot += factor[j] * y[j]
        dot *= weight if i < size - 1 else 0.5 * weight
        for j in range(i + 1):
            u[j] += dot * factor[j]
        factor += i + 1
    k = 0
    for i in range(size):
        for j in range(i + 1):
            total[entries[k + j]] += l[i] * u[j] + u[i] * l[j]
        k += i + 1
