# A binary tree over places in Morton order. Coordinates are whole numbers below 2²¹, so squared
# distances are exact, and ties fall the same way on every processor.

from libc.stdint cimport int32_t

cdef enum:
    DEEPEST = 128  # 63 bits of a code, and 31 halvings of coincident places

# As `NODE` in geometry/octree.py. A node's left child follows it; a leaf has right = 0.
cdef struct Node:
    float low[3]
    float high[3]
    int32_t start, stop, right


cdef inline double apart(const float* p, const float* q) noexcept nogil:
    """The squared distance."""
    cdef double x = p[0] - q[0], y = p[1] - q[1], z = p[2] - q[2]
    return x * x + y * y + z * z


cdef inline double apart_from_box(const float* p, const Node* node) noexcept nogil:
    cdef double total = 0, gap
    cdef int axis
    for axis in range(3):
        gap = p[axis] - min(max(p[axis], node.low[axis]), node.high[axis])
        total += gap * gap
    return total
