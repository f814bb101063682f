"""Each unknown's nearest earlier ones, in its own and linked layers, and through the water."""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

import numpy as np

from octree cimport DEEPEST, Node, apart, apart_from_box

cdef extern from "nearest.h" nogil:
    int keys_within(const float* points, const int32_t* steps, int count, const float* point,
                    int32_t step, double stretch, double offset, float bound, uint64_t* keys)
    void sort_by_rank(uint64_t* keys, int count, uint64_t* sorted)

cdef enum:
    FLOOD = 2048  # the most cells that a walk through the water discovers
    SLOTS = 4 * FLOOD
    DETOUR = 9  # a squared distance over land counts so many times

cdef struct Tree:
    const float* points
    const Node* nodes
    int64_t n_columns
    const int32_t* step_at  # [layer, column]: the unknown's step in the order, or INT32_MAX

cdef struct World:
    Tree whole
    Tree early  # of the columns that the rows in hand can take parents from
    const int32_t* earliest  # the least step under each of its nodes
    const uint64_t* shore  # bit (layer mod 64): whether a node holds a cell beside land
    const int32_t* column  # of each step
    const int64_t* link_start  # the steps that each step touches
    const int32_t* links

# The nearest so far, ascending. A key is a squared distance's bits above a step.
cdef struct Nearest:
    uint64_t* keys
    int count, wanted
    double bound

# One layer as seen from a row: squared distances are stretch * horizontal + offset.
cdef struct View:
    const float* point
    int32_t step, layer
    double stretch, offset


def summarize(const Node[::1] nodes, const int32_t[::1] first, int32_t[::1] earliest):
    """Carry each column's first step up the tree."""
    cdef Py_ssize_t at, i
    with nogil:
        for at in range(nodes.shape[0] - 1, -1, -1):
            if nodes[at].right:
                earliest[at] = min(earliest[at + 1], earliest[nodes[at].right])
            else:
                earliest[at] = INT32_MAX
                for i in range(nodes[at].start, nodes[at].stop):
                    earliest[at] = min(earliest[at], first[i])


def mark_shores(const Node[::1] nodes, const uint64_t[::1] beside_land, uint64_t[::1] shore):
    """Carry each column's shore bits up the tree."""
    cdef Py_ssize_t at, i
    with nogil:
        for at in range(nodes.shape[0] - 1, -1, -1):
            if nodes[at].right:
                shore[at] = shore[at + 1] | shore[nodes[at].right]
            else:
                shore[at] = 0
                for i in range(nodes[at].start, nodes[at].stop):
                    shore[at] |= beside_land[i]


cdef Tree tree_of(const float[:, ::1] points, const Node[::1] nodes, const int32_t[:, ::1] step_at):
    return Tree(&points[0, 0], &nodes[0], points.shape[0], &step_at[0, 0])


def find(
    tuple whole, tuple early,
    const int32_t[::1] earliest, const uint64_t[::1] shore, const int32_t[::1] column,
    const int64_t[::1] link_start, const int32_t[::1] links, const int64_t[::1] view_start,
    const double[:, ::1] views, const int32_t[::1] steps, const int32_t[::1] layers,
    const double[::1] spacing, const uint8_t[::1] wade, const int64_t[::1] start,
    int32_t[::1] parents, int threads,
):
    """Fill parents[start[r]:start[r + 1]] for each of `steps`, nearest first, or with -1.

    Rows view_start[k]:view_start[k + 1] of `views` are the (layer, stretch, offset) that layer k
    sees, with offsets in units of the row's squared `spacing`. Rows that `wade` measure distance
    through the water. Each tree is (points, nodes, step_at), as in `Tree`.
    """
    cdef World world = World(tree_of(whole[0], whole[1], whole[2]),
                             tree_of(early[0], early[1], early[2]),
                             &earliest[0], &shore[0], &column[0], &link_start[0], &links[0])
    cdef int most = np.diff(start).max() + 1
    cdef uint64_t[:, ::1] room = np.empty((threads, 8 * most + FLOOD + SLOTS + 8), dtype=np.uint64)
    cdef Py_ssize_t run, r
    cdef double guess
    for run in prange(0, steps.shape[0], 256, nogil=True, num_threads=threads, schedule="dynamic"):
        guess = INFINITY
        for r in range(run, min(run + 256, steps.shape[0])):
            guess = 1.3 * one_row(
                &world, steps[r], &views[view_start[layers[r]], 0],
                view_start[layers[r] + 1] - view_start[layers[r]], spacing[r], wade[r], guess,
                start[r + 1] - start[r], &parents[start[r]], &room[threadid(), 0])


cdef double one_row(
    const World* world, int32_t step, const double* views, int n_views, double spacing, bint wade,
    double guess, int wanted, int32_t* parents, uint64_t* room,
) noexcept nogil:
    """Return the last parent's squared distance. A good `guess` at it only saves time."""
    cdef Nearest straight = Nearest(room, 0, wanted, INFINITY), wet
    cdef Nearest* chosen = &straight
    cdef View view
    cdef int k, j
    if not wanted:
        return INFINITY
    view.point, view.step = world.whole.points + 3 * <int64_t> world.column[step], step
    # Sorting all that lie within the guess beats keeping the nearest in order, if they are few.
    cdef Nearest within = Nearest(room + 4 * wanted + 64, 0, 3 * wanted + 24, guess)
    for j in range(2 if guess < INFINITY else 0):
        for k in range(n_views):
            search(world, aimed(&view, views + 3 * k, spacing), &within, False)
        if within.count >= wanted:
            break
        within.count, within.bound = 0, 2 * guess
    if wanted <= within.count < within.wanted:
        sort_by_rank(within.keys, within.count, room)
        straight.count, straight.bound = wanted, distance_of(room[wanted - 1])
    else:
        for k in range(n_views):
            search(world, aimed(&view, views + 3 * k, spacing), &straight, True)
    if wade and straight.count == wanted and meets_shore(world, aimed(&view, views, spacing),
                                                         straight.bound):
        wet = Nearest(room + wanted, 0, wanted, DETOUR * straight.bound)
        for k in range(n_views):
            flood(world, aimed(&view, views + 3 * k, spacing), &wet, room + 2 * wanted)
        for k in range(wanted):
            for j in range(wet.count):
                if <uint32_t> wet.keys[j] == <uint32_t> straight.keys[k]:
                    break
            else:
                insert(&wet, key_of(DETOUR * distance_of(straight.keys[k]), straight.keys[k]))
        chosen = &wet
    for k in range(wanted):
        parents[k] = <int32_t> <uint32_t> chosen.keys[k] if k < chosen.count else -1
    return straight.bound


cdef inline const View* aimed(View* view, const double* row, double spacing) noexcept nogil:
    view.layer, view.stretch, view.offset = <int32_t> row[0], row[1], row[2] * spacing
    return view


cdef inline uint64_t key_of(float distance, uint32_t step) noexcept nogil:
    cdef uint32_t bits
    memcpy(&bits, &distance, 4)
    return <uint64_t> bits << 32 | step


cdef inline float distance_of(uint64_t key) noexcept nogil:
    cdef uint32_t bits = key >> 32
    cdef float distance
    memcpy(&distance, &bits, 4)
    return distance


cdef inline float seen(const View* view, double horizontal) noexcept nogil:
    return view.stretch * horizontal + view.offset


cdef inline void insert(Nearest* nearest, uint64_t key) noexcept nogil:
    cdef int at = nearest.count
    if at < nearest.wanted:
        nearest.count += 1
    elif key < nearest.keys[at - 1]:
        at -= 1
    else:
        return
    while at and key < nearest.keys[at - 1]:
        nearest.keys[at] = nearest.keys[at - 1]
        at -= 1
    nearest.keys[at] = key
    if nearest.count == nearest.wanted:
        nearest.bound = distance_of(nearest.keys[nearest.count - 1])


cdef void search(const World* world, const View* view, Nearest* nearest, bint in_order) noexcept nogil:
    """Offer a layer's earlier unknowns within the bound, the nearer branch first.

    If not `in_order`, they are just appended, until a leaf takes them past the number wanted.
    """
    cdef const int32_t* step_at = world.early.step_at + view.layer * world.early.n_columns
    cdef const Node* nodes = world.early.nodes
    cdef int32_t stack[DEEPEST]
    cdef float least[DEEPEST]
    cdef uint64_t found[64]
    cdef int depth = 1, count, near, k
    cdef int64_t at, i
    cdef float left, right
    stack[0], least[0] = 0, seen(view, 0)
    while depth and (in_order or nearest.count < nearest.wanted):
        depth -= 1
        at = stack[depth]
        if least[depth] > nearest.bound or world.earliest[at] >= view.step:
            continue
        if nearest.count == nearest.wanted and (
            key_of(least[depth], world.earliest[at]) > nearest.keys[nearest.count - 1]
        ):
            continue  # a tie that cannot win, as among the many cells of a pole
        if nodes[at].right:
            left = seen(view, apart_from_box(view.point, nodes + at + 1))
            right = seen(view, apart_from_box(view.point, nodes + nodes[at].right))
            near = left <= right
            stack[depth + near], least[depth + near] = at + 1, left
            stack[depth + 1 - near], least[depth + 1 - near] = nodes[at].right, right
            depth += 2
        else:
            i = nodes[at].start
            count = keys_within(world.early.points + 3 * i, step_at + i, nodes[at].stop - i,
                                view.point, view.step, view.stretch, view.offset, nearest.bound,
                                &found[0] if in_order else nearest.keys + nearest.count)
            if in_order:
                for k in range(count):
                    insert(nearest, found[k])
            else:
                nearest.count += count


cdef bint meets_shore(const World* world, const View* view, double reach) noexcept nogil:
    cdef int32_t stack[DEEPEST]
    cdef int depth = 1
    cdef int64_t at
    stack[0] = 0
    while depth:
        depth -= 1
        at = stack[depth]
        if world.shore[at] >> view.layer % 64 & 1 and (
            apart_from_box(view.point, world.whole.nodes + at) <= reach
        ):
            if not world.whole.nodes[at].right:
                return True
            stack[depth], stack[depth + 1] = world.whole.nodes[at].right, at + 1
            depth += 2
    return False


cdef void flood(const World* world, const View* view, Nearest* nearest, uint64_t* heap) noexcept nogil:
    """As `search`, with the radius of the least ball within which water joins the two cells.

    In open water that is the straight distance. A layer that is not in the row's column, as a
    staggered one, is searched in straight lines.
    """
    cdef int32_t cell = world.whole.step_at[
        view.layer * world.whole.n_columns + world.column[view.step]]
    cdef int32_t* visited = <int32_t*> (heap + FLOOD)
    cdef int size = 1, discovered = 1
    cdef int64_t link
    cdef uint64_t key
    cdef float distance
    if cell == INT32_MAX:
        search(world, view, nearest, True)
        return
    memset(visited, 0xff, SLOTS * sizeof(int32_t))
    is_new(visited, cell)
    heap[0] = key_of(seen(view, 0), cell)
    while size and distance_of(heap[0]) <= nearest.bound:
        key, size = heap[0], size - 1
        sift_down(heap, size)
        cell = <uint32_t> key
        if cell < view.step:
            insert(nearest, key)
        for link in range(world.link_start[cell], world.link_start[cell + 1]):
            if discovered < FLOOD and is_new(visited, world.links[link]):
                distance = seen(view, apart(
                    view.point, world.whole.points + 3 * <int64_t> world.column[world.links[link]]))
                sift_up(heap, size, key_of(max(distance, distance_of(key)), world.links[link]))
                size, discovered = size + 1, discovered + 1


cdef inline bint is_new(int32_t* visited, int32_t cell) noexcept nogil:
    cdef uint32_t slot = (<uint32_t> cell * 2654435761U >> 16) % SLOTS
    while visited[slot] != -1:
        if visited[slot] == cell:
            return False
        slot = (slot + 1) % SLOTS
    visited[slot] = cell
    return True


cdef inline void sift_up(uint64_t* heap, int at, uint64_t key) noexcept nogil:
    while at and key < heap[(at - 1) // 2]:
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    heap[at] = key


cdef inline void sift_down(uint64_t* heap, int size) noexcept nogil:
    """Fill the vacant top from heap[size]."""
    cdef int at = 0, child = 1
    while child < size:
        child += heap[child + 1] < heap[child]
        if child == size or heap[child] >= heap[size]:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = heap[size]
