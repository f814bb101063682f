"""Selected inverse and Hessian product of log det K, as sweeps over a factor's supernodes.

A node has `width` columns N and `height` rows A below them; together they are its front. With
D = L_NN L_NNᵀ and W = L_AN L_NN⁻¹, its panel of the factor is [D⁻¹; W], column-major.

Whole subtrees go to single threads. The few nodes above them are each worked by the whole team,
every member running the same code on its own rows or columns.
"""

from cython.parallel cimport parallel, prange, threadid
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from openmp cimport omp_get_num_threads
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotri

from dense cimport copy_block, gemm, transpose_block

cdef extern from *:
    """
    static inline void team_barrier(int members) {
        if (members > 1) {
            _Pragma("omp barrier")
        }
    }
    """
    void team_barrier(int members) noexcept nogil

cdef extern from "vectors.h":
    void gather_columns(
        const double* source, Py_ssize_t source_stride, const int32_t* relative, int count,
        int start, int stop, double* target, Py_ssize_t target_stride,
    ) noexcept nogil

cdef extern from "denormals.h":
    unsigned flush_denormals() noexcept nogil
    void restore_denormals(unsigned mode) noexcept nogil


cdef struct Team:
    int member, members
    double* stack    # fronts and updates of the nodes that are not shared
    double* scratch  # two panels


cdef struct Operands:
    const double* factor  # panels [D⁻¹; W]
    double* inverse       # panels [Σ_NN; Σ_AN]
    double* tangent       # panels [dD D⁻¹; dW]
    const double* vector
    double* product


cdef enum Sweep:
    INVERT, ASCEND, DESCEND


cdef inline int share(int count, int member, int members) noexcept nogil:
    return <int> (<int64_t> count * member // members)


cdef inline void symmetrize(double* a, Py_ssize_t n, Py_ssize_t lda, Team* team) noexcept nogil:
    cdef Py_ssize_t i, j = team.member
    cdef double mean
    team_barrier(team.members)
    while j < n:
        for i in range(j + 1, n):
            mean = 0.5 * (a[i + j * lda] + a[j + i * lda])
            a[i + j * lda] = mean
            a[j + i * lda] = mean
        j += team.members
    team_barrier(team.members)


cdef class Sweeps:
    """A tree, its schedule and its workspace. One call may run at a time."""

    cdef const int32_t[::1] width, height, relative, entry_row, entry_column, part_rows
    cdef const int64_t[::1] parent, first, panel, below_start, entry_start, entry_index
    cdef const int64_t[::1] part_start, part_column, part_width, part_rows_start
    cdef const int64_t[::1] slot, top, task_start, task_stop
    cdef const unsigned char[::1] shared
    cdef double[::1] arena
    cdef int64_t shared_size, stack_size, scratch_size
    cdef int threads

    def __init__(self, tree, schedule, double[::1] arena):
        self.width, self.height, self.parent = tree.width, tree.height, tree.parent
        self.first, self.panel = tree.first, tree.panel
        self.below_start, self.relative = tree.below_start, tree.relative
        self.entry_start, self.entry_index, self.entry_row, self.entry_column = tree.entries
        (self.part_start, self.part_column, self.part_width,
         self.part_rows_start, self.part_rows) = tree.parts
        self.slot, self.shared, self.top = schedule.slot, schedule.shared, schedule.top
        self.task_start, self.task_stop = schedule.task_start, schedule.task_stop
        self.shared_size, self.stack_size = schedule.shared_size, schedule.stack_size
        self.scratch_size, self.threads = schedule.scratch_size, schedule.threads
        self.arena = arena

    def load(self, const int64_t[::1] pointers, const double[::1] lower, double[::1] factor):
        """Fill the panels [D⁻¹; W] from the columns of L."""
        cdef Py_ssize_t k, count = self.width.shape[0]
        cdef int chunk = 1 + count // 4096
        for k in prange(
            count, nogil=True, schedule="dynamic", chunksize=chunk, num_threads=self.threads
        ):
            self.load_node(count - 1 - k, &pointers[0], &lower[0], &factor[0])

    def invert(self, const double[::1] factor, double[::1] inverse):
        """Fill the panels of Σ = K⁻¹."""
        cdef Operands operands = Operands(&factor[0], &inverse[0], NULL, NULL, NULL)
        with nogil:
            self.run(INVERT, &operands)

    def hessian_product(
        self, const double[::1] factor, double[::1] inverse, double[::1] tangent,
        const double[::1] vector, double[::1] product,
    ):
        """product = ΣVΣ on the pattern, for V = vector."""
        cdef Operands operands = Operands(
            &factor[0], &inverse[0], &tangent[0], &vector[0], &product[0]
        )
        with nogil:
            self.run(ASCEND, &operands)
            self.run(DESCEND, &operands)

    cdef void run(self, Sweep sweep, Operands* operands) noexcept nogil:
        cdef Py_ssize_t task
        if sweep != ASCEND and self.top.shape[0]:
            with parallel(num_threads=self.threads):
                self.run_top(sweep, operands, threadid())
        for task in prange(self.task_start.shape[0], schedule="dynamic", num_threads=self.threads):
            self.run_task(sweep, operands, task, threadid())
        if sweep == ASCEND and self.top.shape[0]:
            with parallel(num_threads=self.threads):
                self.run_top(sweep, operands, threadid())

    cdef void run_top(self, Sweep sweep, Operands* operands, int thread) noexcept nogil:
        cdef Team team = self.team_of(0)
        cdef Py_ssize_t k, count = self.top.shape[0]
        cdef unsigned mode = flush_denormals()
        team.member, team.members = thread, omp_get_num_threads()
        for k in range(count):
            self.visit(sweep, operands, self.top[k if sweep == ASCEND else count - 1 - k], &team)
            team_barrier(team.members)
        restore_denormals(mode)

    cdef void run_task(
        self, Sweep sweep, Operands* operands, Py_ssize_t task, int thread
    ) noexcept nogil:
        cdef Team team = self.team_of(thread)
        cdef int64_t k, start = self.task_start[task], stop = self.task_stop[task]
        cdef unsigned mode = flush_denormals()
        for k in range(stop - start):
            self.visit(sweep, operands, start + k if sweep == ASCEND else stop - 1 - k, &team)
        restore_denormals(mode)

    cdef inline Team team_of(self, int thread) noexcept nogil:
        cdef double* stack = &self.arena[self.shared_size] + thread * (
            self.stack_size + self.scratch_size
        )
        return Team(0, 1, stack, stack + self.stack_size)

    cdef inline void visit(
        self, Sweep sweep, Operands* operands, int64_t node, Team* team
    ) noexcept nogil:
        if sweep == INVERT:
            self.invert_node(operands, node, team)
        elif sweep == ASCEND:
            self.ascend_node(operands, node, team)
        else:
            self.descend_node(operands, node, team)

    cdef inline double* slot_of(self, int64_t node, Team* team) noexcept nogil:
        return (&self.arena[0] if self.shared[node] else team.stack) + self.slot[node]

    cdef void load_node(
        self, int64_t node, const int64_t* pointers, const double* lower, double* factor
    ) noexcept nogil:
        cdef int n = self.width[node], a = self.height[node], size = n + a, info
        cdef Py_ssize_t f = size, i, j, part, count
        cdef double* panel = factor + self.panel[node]
        cdef const double* source
        cdef const int32_t* rows
        cdef double one = 1
        memset(panel, 0, f * n * sizeof(double))
        for part in range(self.part_start[node], self.part_start[node + 1]):
            rows = &self.part_rows[self.part_rows_start[part]]
            count = self.part_rows_start[part + 1] - self.part_rows_start[part]
            for j in range(self.part_width[part]):
                source = lower + pointers[self.part_column[part] + j]
                for i in range(j, count):
                    panel[rows[i] + rows[j] * f] = source[i - j]
        if a:
            dtrsm("R", "L", "N", "N", &a, &n, &one, panel, &size, panel + n, &size)
        dpotri("L", &n, panel, &size, &info)
        for j in range(n):
            for i in range(j):
                panel[i + j * f] = panel[j + i * f]

    cdef void inherit(
        self, int64_t node, int which, Py_ssize_t start, Py_ssize_t stop, Team* team
    ) noexcept nogil:
        """Copy columns of the AA block out of the parent's first (0) or second (1) front."""
        cdef int64_t above = self.parent[node]
        cdef Py_ssize_t n = self.width[node], f = n + self.height[node]
        cdef Py_ssize_t g = self.width[above] + self.height[above]
        cdef const int32_t* relative = &self.relative[self.below_start[node]]
        cdef const double* source = self.slot_of(above, team) + which * g * g
        cdef double* target = self.slot_of(node, team) + which * f * f + n + n * f
        gather_columns(source, g, relative, f - n, start, stop, target, f)

    cdef void invert_node(self, Operands* operands, int64_t node, Team* team) noexcept nogil:
        """Σ_AN = -Σ_AA W and Σ_NN = D⁻¹ - Wᵀ Σ_AN."""
        cdef Py_ssize_t n = self.width[node], a = self.height[node], f = n + a
        cdef Py_ssize_t a0 = share(a, team.member, team.members)
        cdef Py_ssize_t a1 = share(a, team.member + 1, team.members)
        cdef Py_ssize_t n0 = share(n, team.member, team.members)
        cdef Py_ssize_t n1 = share(n, team.member + 1, team.members)
        cdef const double* panel = operands.factor + self.panel[node]
        cdef double* front = self.slot_of(node, team)
        copy_block(n, n1 - n0, panel + n0 * f, f, front + n0 * f, f)
        if a:
            self.inherit(node, 0, a0, a1, team)
            team_barrier(team.members)
            gemm(b"N", b"N", a1 - a0, n, a, -1, front + n + a0 + n * f, f, panel + n, f,
                 0, front + n + a0, f)
            transpose_block(a1 - a0, n, front + n + a0, f, front + (n + a0) * f, f)
            team_barrier(team.members)
            gemm(b"T", b"N", n, n1 - n0, a, -1, panel + n, f, front + n + n0 * f, f,
                 1, front + n0 * f, f)
        symmetrize(front, n, f, team)
        copy_block(f, n1 - n0, front + n0 * f, f, operands.inverse + self.panel[node] + n0 * f, f)

    cdef void ascend_node(self, Operands* operands, int64_t node, Team* team) noexcept nogil:
        """Differentiate the factorization of one front dF.

        dD = dF_NN, T = dF_AN - ½ W dD and dW = (2T - dF_AN) D⁻¹. The update for the parent,
        dF_AA - T Wᵀ - W Tᵀ, is kept as any U with U + Uᵀ equal to it: one plain product.
        """
        cdef Py_ssize_t n = self.width[node], a = self.height[node], f = n + a, i, j, k
        cdef Py_ssize_t a0 = share(a, team.member, team.members)
        cdef Py_ssize_t a1 = share(a, team.member + 1, team.members)
        cdef Py_ssize_t n0 = share(n, team.member, team.members)
        cdef Py_ssize_t n1 = share(n, team.member + 1, team.members)
        cdef const double* panel = operands.factor + self.panel[node]
        cdef double* tangent = operands.tangent + self.panel[node]
        cdef double* front = team.scratch
        cdef double* half = team.scratch + f * n
        cdef double* update = self.slot_of(node, team)
        memset(front + n0 * f, 0, (n1 - n0) * f * sizeof(double))
        for k in range(self.entry_start[node], self.entry_start[node + 1]):
            i, j = self.entry_row[k], self.entry_column[k]
            if n0 <= j < n1:
                front[i + j * f] = operands.vector[self.entry_index[k]]
            if n0 <= i < n1:
                front[j + i * f] = operands.vector[self.entry_index[k]]
        self.add_children_to_panel(node, n0, n1, front, team)
        team_barrier(team.members)
        if team.members > 1:
            gemm(b"N", b"N", n1 - n0, n, n, 1, front + n0, f, panel, f, 0, tangent + n0, f)
        if a:
            copy_block(a1 - a0, n, front + n + a0, f, half + a0, a)
            gemm(b"N", b"N", a1 - a0, n, n, -0.5, panel + n + a0, f, front, f, 1, half + a0, a)
            for j in range(n):
                for i in range(a0, a1):
                    front[n + i + j * f] = 2 * half[i + j * a] - front[n + i + j * f]
        if team.members > 1:
            gemm(b"N", b"N", a1 - a0, n, n, 1, front + n + a0, f, panel, f, 0, tangent + n + a0, f)
            team_barrier(team.members)
        else:
            gemm(b"N", b"N", f, n, n, 1, front, f, panel, f, 0, tangent, f)
        if a:
            gemm(b"N", b"T", a, a1 - a0, n, -1, half, a, panel + n + a0, f, 0, update + a0 * a, a)
            self.add_children_to_update(node, a0, a1, update, team)

    cdef void add_children_to_panel(
        self, int64_t node, Py_ssize_t start, Py_ssize_t stop, double* front, Team* team
    ) noexcept nogil:
        cdef Py_ssize_t f = self.width[node] + self.height[node], i, j, c
        cdef int64_t child = node - 1
        cdef const int32_t* relative
        cdef const double* update
        cdef double* column
        while child >= self.first[node]:
            c, update = self.height[child], self.slot_of(child, team)
            relative = &self.relative[self.below_start[child]]
            for j in range(c):
                if relative[j] >= stop:
                    break
                if relative[j] >= start:
                    column = front + relative[j] * f
                    for i in range(c):
                        column[relative[i]] += update[i + j * c] + update[j + i * c]
            child = self.first[child] - 1

    cdef void add_children_to_update(
        self, int64_t node, Py_ssize_t start, Py_ssize_t stop, double* target, Team* team
    ) noexcept nogil:
        cdef Py_ssize_t n = self.width[node], a = self.height[node], i, j, c, first_below
        cdef int64_t child = node - 1
        cdef const int32_t* relative
        cdef const double* update
        cdef double* column
        while child >= self.first[node]:
            c, update = self.height[child], self.slot_of(child, team)
            relative = &self.relative[self.below_start[child]]
            first_below = 0
            while first_below < c and relative[first_below] < n:
                first_below += 1
            for j in range(first_below, c):
                if start <= relative[j] - n < stop:
                    column = target + (relative[j] - n) * a
                    for i in range(first_below, c):
                        column[relative[i] - n] += update[i + j * c]
            child = self.first[child] - 1

    cdef void descend_node(self, Operands* operands, int64_t node, Team* team) noexcept nogil:
        """Differentiate the inversion, for G = ΣVΣ = -dΣ.

        With Y = Σ_AA dW, G_AN = Y - G_AA W and G_NN is the symmetric part of
        D⁻¹ dD D⁻¹ - Wᵀ (G_AN + Y). Σ_AA is gathered anew, which is cheaper than storing it.
        """
        cdef Py_ssize_t n = self.width[node], a = self.height[node], f = n + a, i, j, k
        cdef Py_ssize_t a0 = share(a, team.member, team.members)
        cdef Py_ssize_t a1 = share(a, team.member + 1, team.members)
        cdef Py_ssize_t n0 = share(n, team.member, team.members)
        cdef Py_ssize_t n1 = share(n, team.member + 1, team.members)
        cdef const double* panel = operands.factor + self.panel[node]
        cdef const double* inverse = operands.inverse + self.panel[node]
        cdef const double* tangent = operands.tangent + self.panel[node]
        cdef double* sigma = self.slot_of(node, team)
        cdef double* front = sigma + f * f
        cdef double* work = team.scratch
        copy_block(n, n1 - n0, tangent + n0 * f, f, work + n0 * f, f)
        if a:
            self.inherit(node, 0, a0, a1, team)
            team_barrier(team.members)
            gemm(b"N", b"N", a1 - a0, n, a, 1, sigma + n + a0 + n * f, f, tangent + n, f,
                 0, work + n + a0, f)
            self.inherit(node, 1, a0, a1, team)
            team_barrier(team.members)
            copy_block(a1 - a0, n, work + n + a0, f, front + n + a0, f)
            gemm(b"N", b"N", a1 - a0, n, a, -1, front + n + a0 + n * f, f, panel + n, f,
                 1, front + n + a0, f)
            for j in range(n):
                for i in range(n + a0, n + a1):
                    work[i + j * f] = -work[i + j * f] - front[i + j * f]
        team_barrier(team.members)
        gemm(b"T", b"N", n, n1 - n0, f, 1, panel, f, work + n0 * f, f, 0, front + n0 * f, f)
        symmetrize(front, n, f, team)
        if self.first[node] < node:
            copy_block(f, n1 - n0, inverse + n0 * f, f, sigma + n0 * f, f)
            transpose_block(a1 - a0, n, inverse + n + a0, f, sigma + (n + a0) * f, f)
            transpose_block(a1 - a0, n, front + n + a0, f, front + (n + a0) * f, f)
        if team.member == 0:
            for k in range(self.entry_start[node], self.entry_start[node + 1]):
                i, j = self.entry_row[k], self.entry_column[k]
                operands.product[self.entry_index[k]] = front[i + j * f]
