"""A symmetric matrix held as its lower triangle by columns, each column led by its diagonal."""

from libc.stdint cimport int64_t

import numpy as np


def times(
    const int64_t[::1] pointers, const int64_t[::1] rows, const double[::1] values,
    const double[::1] vector,
):
    """Return A vector."""
    cdef Py_ssize_t size = pointers.shape[0] - 1, j, k
    if vector.shape[0] != size or values.shape[0] != rows.shape[0]:
        raise ValueError("the values or the vector do not match the pattern")
    result = np.zeros(size)
    cdef double[::1] image = result
    cdef double total
    with nogil:
        for j in range(size):
            total = values[pointers[j]] * vector[j]
            for k in range(pointers[j] + 1, pointers[j + 1]):
                total += values[k] * vector[rows[k]]
                image[rows[k]] += values[k] * vector[j]
            image[j] += total
    return result


def times_adjoint(
    const int64_t[::1] pointers, const int64_t[::1] rows, const double[::1] left,
    const double[::1] right,
):
    """Return the derivative of leftᵀ A right by the values of A."""
    cdef Py_ssize_t size = pointers.shape[0] - 1, j, k
    if left.shape[0] != size or right.shape[0] != size:
        raise ValueError("the vectors do not match the pattern")
    result = np.empty(rows.shape[0])
    cdef double[::1] values = result
    with nogil:
        for j in range(size):
            values[pointers[j]] = left[j] * right[j]
            for k in range(pointers[j] + 1, pointers[j + 1]):
                values[k] = left[rows[k]] * right[j] + right[rows[k]] * left[j]
    return result
