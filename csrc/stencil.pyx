"""The edges of a stencil on a masked grid."""

from libc.stdint cimport int64_t

import numpy as np


def edges(const int64_t[:, ::1] variable, const int64_t[:, ::1] offsets, bint periodic):
    """Return the pairs (edges, 2) of variables that lie one of the `offsets` (dy, dx) apart.

    `variable` numbers the grid's cells, with -1 on land. On a narrow periodic grid a pair
    may come twice.
    """
    cdef Py_ssize_t ny = variable.shape[0], nx = variable.shape[1]
    cdef Py_ssize_t y, x, k, other_y, other_x, count = 0
    size = np.count_nonzero(np.asarray(variable) >= 0)
    result = np.empty((size * offsets.shape[0], 2), dtype=np.int64)
    cdef int64_t[:, ::1] pairs = result
    with nogil:
        for y in range(ny):
            for x in range(nx):
                if variable[y, x] < 0:
                    continue
                for k in range(offsets.shape[0]):
                    other_y, other_x = y + offsets[k, 0], x + offsets[k, 1]
                    if periodic:
                        other_x = (other_x % nx + nx) % nx
                    if not (0 <= other_y < ny and 0 <= other_x < nx):
                        continue
                    if variable[other_y, other_x] >= 0 and (other_y != y or other_x != x):
                        pairs[count, 0] = variable[y, x]
                        pairs[count, 1] = variable[other_y, other_x]
                        count += 1
    return result[:count]
