"""The symbolic work behind the supernodal sweeps. Nodes are in postorder; a root's parent is -1."""

from libc.stdint cimport int32_t, int64_t

import numpy as np


cpdef double sweep_cost(double width, double height) noexcept nogil:
    """Nanoseconds that a node takes in a Hessian product: calls, copies, memory and BLAS."""
    return (
        700
        + 2.0 * height * height
        + 8.0 * width * (width + height)
        + 0.03 * width * (6 * height * (height + width) + 4 * width * width)
    )


def merge(const int64_t[::1] parent, const int64_t[::1] width, const int64_t[::1] height):
    """Return the ancestor that each node joins, or itself, and the costs of the joined nodes.

    A child joins its parent when the zeros that this adds cost less than a node of its own.
    """
    cdef Py_ssize_t count = parent.shape[0], node, above
    joins, costs = np.arange(count), np.zeros(count)
    cdef int64_t[::1] into = joins, total = np.array(width)
    cdef double[::1] cost = costs
    with nogil:
        for node in range(count):
            above = parent[node]
            cost[node] = sweep_cost(total[node], height[node])
            if above >= 0 and sweep_cost(total[node] + total[above], height[above]) < (
                cost[node] + sweep_cost(total[above], height[above])
            ):
                into[node] = above
                total[above] += total[node]
        for node in range(count - 1, -1, -1):
            into[node] = into[into[node]]
    return joins, costs


def first_descendants(const int64_t[::1] parent):
    """Return where each node's subtree starts."""
    cdef Py_ssize_t count = parent.shape[0], node
    firsts = np.arange(count)
    cdef int64_t[::1] first = firsts, size = np.ones(count, dtype=np.int64)
    for node in range(count):
        if size[node] != node - first[node] + 1:
            raise RuntimeError("the elimination tree is not in postorder")
        if parent[node] >= 0:
            first[parent[node]] = min(first[parent[node]], first[node])
            size[parent[node]] += size[node]
    return firsts


def locate(
    const int64_t[::1] nodes,
    const int64_t[::1] rows,
    const int64_t[::1] owner,
    const int64_t[::1] place,
    const int32_t[::1] width,
    const int64_t[::1] below_start,
    const int64_t[::1] below,
):
    """Return where each row stands in its node's front, or -1 if it is not there."""
    cdef Py_ssize_t k
    cdef int64_t node, low, high, middle
    result = np.empty(nodes.shape[0], dtype=np.int32)
    cdef int32_t[::1] position = result
    with nogil:
        for k in range(nodes.shape[0]):
            node = nodes[k]
            if owner[rows[k]] == node:
                position[k] = place[rows[k]]
                continue
            low, high = below_start[node], below_start[node + 1]
            while low < high:
                middle = (low + high) // 2
                if below[middle] < rows[k]:
                    low = middle + 1
                else:
                    high = middle
            if low < below_start[node + 1] and below[low] == rows[k]:
                position[k] = width[node] + low - below_start[node]
            else:
                position[k] = -1
    return result


def stack_slots(
    const int64_t[::1] parent,
    const unsigned char[::1] shared,
    const int64_t[::1] slot_size,
    const int64_t[::1] update_size,
):
    """Return the offsets, in a thread's stack, of the nodes that are not shared.

    A node's slot lies above its parent's, and above the updates that its earlier siblings
    leave at the start of theirs.
    """
    cdef Py_ssize_t count = parent.shape[0], node, above
    offsets = np.zeros(count, dtype=np.int64)
    cdef int64_t[::1] offset = offsets, waiting = np.zeros(count, dtype=np.int64)
    with nogil:
        for node in range(count):
            above = parent[node]
            if above >= 0 and not shared[node]:
                offset[node] = waiting[above]
                waiting[above] += update_size[node]
        for node in range(count - 1, -1, -1):
            above = parent[node]
            if above >= 0 and not shared[above]:
                offset[node] += offset[above] + slot_size[above]
    return offsets


def column_counts(const int64_t[::1] pointers, const int64_t[::1] rows, const int64_t[::1] order):
    """Return the entries in each column of the factor of A[order][:, order], without forming it.

    A is given whole, and `order` must postorder its elimination tree. Row i of the factor is
    a subtree: add one at each of its leaves, take one away where consecutive leaves meet and
    one above i, and sum over subtrees (Gilbert, Ng and Peyton 1994).
    """
    cdef int64_t size = order.shape[0], column, k, row, node, above
    cdef const int64_t[::1] pivot = np.argsort(order)
    cdef int64_t[::1] parent = np.full(size, -1), group = np.arange(size)
    cdef int64_t[::1] latest = np.full(size, -1)
    result = np.zeros(size, dtype=np.int64)
    cdef int64_t[::1] count = result
    with nogil:
        for column in range(size):
            for k in range(pointers[order[column]], pointers[order[column] + 1]):
                row = pivot[rows[k]]
                if row < column:
                    node = representative(&group[0], row)
                    if node != column:
                        parent[node] = group[node] = column
        for column in range(size):
            group[column] = column
        for column in range(size):
            for k in range(pointers[order[column]], pointers[order[column] + 1]):
                row = pivot[rows[k]]
                if row >= column:
                    # An entry that is no leaf meets the one before it at itself, and cancels.
                    count[column] += 1
                    if latest[row] >= 0:
                        count[representative(&group[0], latest[row])] -= 1
                    latest[row] = column
            above = parent[column]
            if above >= 0:
                group[column] = above
                count[above] += count[column] - 1
    return result


cdef inline int64_t representative(int64_t* group, int64_t node) noexcept nogil:
    while group[node] != node:
        group[node] = group[group[node]]
        node = group[node]
    return node
