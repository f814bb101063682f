"""Local optimal interpolation: one small Cholesky factor for each group of variables."""

from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport ddot, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf


def distances(
    const double[:, ::1] first_positions,
    const int64_t[::1] first,
    const double[:, ::1] second_positions,
    const int64_t[::1] second,
    double[::1] result,
):
    """result[k] = |first_positions[first[k]] - second_positions[second[k]]| in three dimensions."""
    cdef Py_ssize_t k
    cdef double x, y, z
    with nogil:
        for k in range(first.shape[0]):
            x = first_positions[first[k], 0] - second_positions[second[k], 0]
            y = first_positions[first[k], 1] - second_positions[second[k], 1]
            z = first_positions[first[k], 2] - second_positions[second[k], 2]
            result[k] = sqrt(x * x + y * y + z * z)


def analyse_groups(
    const int64_t[::1] variable_starts,
    const int64_t[::1] chosen_starts,
    const int64_t[::1] chosen,
    const int64_t[::1] pair_starts,
    const int64_t[::1] pair_columns,
    const double[::1] pair_values,
    const int64_t[::1] cross_starts,
    double[::1] cross,
    const double[::1] innovation,
    double[:, ::1] workspace,
    double[::1] increment,
    double[::1] explained,
):
    """Give each variable cᵀS⁻¹d and cᵀS⁻¹c. Return how many groups had a singular S.

    A group is a run of variables that share one ascending run of `chosen` observations.
    The pairs are the lower triangle of HBHᵀ + R by sorted rows, and hold every pair that a
    group needs. `cross` holds each variable's c in turn, and is overwritten. `workspace` has
    a row of k(k + 1) for each thread, for the largest selection k.
    """
    cdef Py_ssize_t group
    cdef int failures = 0, threads = workspace.shape[0]
    cdef int64_t first
    for group in prange(
        variable_starts.shape[0] - 1, nogil=True, num_threads=threads, schedule="guided"
    ):
        first = variable_starts[group]
        if chosen_starts[group + 1] > chosen_starts[group]:
            failures += _analyse(
                chosen_starts[group + 1] - chosen_starts[group],
                variable_starts[group + 1] - first,
                &chosen[chosen_starts[group]],
                &pair_starts[0],
                &pair_columns[0],
                &pair_values[0],
                &innovation[0],
                &cross[cross_starts[first]],
                &workspace[threadid(), 0],
                &increment[first],
                &explained[first],
            )
    return failures


cdef int _analyse(
    int count,
    int variables,
    const int64_t* chosen,
    const int64_t* pair_starts,
    const int64_t* pair_columns,
    const double* pair_values,
    const double* innovation,
    double* cross,
    double* factor,
    double* increment,
    double* explained,
) noexcept nogil:
    cdef Py_ssize_t row, column, size = count
    cdef int64_t place
    cdef int status = 0, step = 1
    cdef double one = 1
    cdef double* weights = factor + size * size
    for row in range(size):
        place = pair_starts[chosen[row]]
        for column in range(row + 1):
            while pair_columns[place] < chosen[column]:
                place += 1
            factor[row + size * column] = pair_values[place]
        weights[row] = pair_values[place]
    dpotrf("L", &count, factor, &count, &status)
    if status != 0:
        return 1
    for row in range(size):
        # A pivot this far below its diagonal entry is rounding error.
        if not factor[row * (size + 1)] * factor[row * (size + 1)] > 1e-13 * weights[row]:
            return 1
        weights[row] = innovation[chosen[row]]
    # With S = LLᵀ: cᵀS⁻¹d = (L⁻¹c)ᵀ(L⁻¹d).
    dtrsv("L", "N", "N", &count, factor, &count, weights, &step)
    if variables < 4:
        for column in range(variables):
            dtrsv("L", "N", "N", &count, factor, &count, cross + size * column, &step)
    else:
        dtrsm("L", "L", "N", "N", &count, &variables, &one, factor, &count, cross, &count)
    for column in range(variables):
        increment[column] = ddot(&count, cross, &step, weights, &step)
        explained[column] = ddot(&count, cross, &step, cross, &step)
        cross += size
    return 0
