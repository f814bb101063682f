"""Filling the panels of a factor, from CHOLMOD's L or from a new matrix, and solving with them."""

from libc.math cimport NAN, log
from scipy.linalg.cython_blas cimport dtrsm

from dense cimport copy_block, gemm, gemv
from triangular cimport cholesky, divide

include "traversal.pxi"


cdef enum:
    LOAD, FACTOR, FORWARD, BACKWARD


cdef class Panels(Traversal):
    cdef const int32_t[::1] part_rows, variables
    cdef const int64_t[::1] part_start, part_column, part_width, part_rows_start, variable_start
    cdef double* factor
    cdef const double* given
    cdef const int64_t* pointers
    cdef double* result

    def __init__(self, tree, schedule, arena):
        super().__init__(tree, schedule, arena)
        (self.part_start, self.part_column, self.part_width,
         self.part_rows_start, self.part_rows) = tree.parts
        self.variable_start, self.variables = tree.variables

    def load(self, const int64_t[::1] pointers, const double[::1] lower, double[::1] factor):
        """Fill the panels from the columns of L."""
        self.pointers, self.given, self.factor = &pointers[0], &lower[0], &factor[0]
        with nogil:
            self.run(LOAD, True)

    def refactor(self, const double[::1] values, double[::1] factor, double[::1] logdets):
        """Fill the panels from a matrix, and each node's log det D: NaN if D is not definite."""
        self.given, self.factor, self.result = &values[0], &factor[0], &logdets[0]
        with nogil:
            self.run(FACTOR, True)

    def solve(self, double[::1] factor, const double[::1] vector, double[::1] solution):
        self.factor, self.given, self.result = &factor[0], &vector[0], &solution[0]
        with nogil:
            self.run(FORWARD, True)
            self.run(BACKWARD, False)

    cdef void visit(self, int job, int64_t node, Team* team) noexcept nogil:
        if job == LOAD:
            self.load_node(node, team)
        elif job == FACTOR:
            self.factor_node(node, team)
        elif job == FORWARD:
            self.forward_node(node, team)
        else:
            self.backward_node(node, team)

    cdef void load_node(self, int64_t node, Team* team) noexcept nogil:
        cdef Share s = self.share_of(node, team)
        cdef Py_ssize_t i, j, part, count
        cdef const double* source
        cdef const int32_t* rows
        memset(team.scratch + s.n0 * s.f, 0, (s.n1 - s.n0) * s.f * sizeof(double))
        for part in range(self.part_start[node], self.part_start[node + 1]):
            rows = &self.part_rows[self.part_rows_start[part]]
            count = self.part_rows_start[part + 1] - self.part_rows_start[part]
            for j in range(self.part_width[part]):
                if s.n0 <= rows[j] < s.n1:
                    source = self.given + self.pointers[self.part_column[part] + j]
                    for i in range(j, count):
                        team.scratch[rows[i] + rows[j] * s.f] = source[i - j]
        team_barrier(team.members)
        self.store_panel(node, team)

    cdef void factor_node(self, int64_t node, Team* team) noexcept nogil:
        """The multifrontal method. The update for the parent is F_AA - L_AN L_ANᵀ."""
        cdef Share s = self.share_of(node, team)
        cdef double* front = team.scratch
        cdef double* update = self.slot_of(node, team)
        cdef int rows = s.a1 - s.a0, columns = s.n, stride = s.f
        cdef int64_t child = node - 1
        cdef Py_ssize_t j
        cdef double one = 1, logdet = 0
        while child >= self.first[node]:
            if self.result[child] != self.result[child]:
                if team.member == 0:
                    self.result[node] = NAN
                return
            child = self.first[child] - 1
        self.assemble_panel(node, self.given, front, team)
        if team.member == 0:
            if cholesky(s.f if team.members == 1 else s.n, s.n, front, s.f):
                for j in range(s.n):
                    logdet += 2 * log(front[j + j * s.f])
            else:
                logdet = NAN
            self.result[node] = logdet
        team_barrier(team.members)
        if self.result[node] != self.result[node]:
            return
        if team.members > 1:
            if rows:
                dtrsm("R", "L", "T", "N", &rows, &columns, &one, front, &stride,
                      front + s.n + s.a0, &stride)
            team_barrier(team.members)
        gemm(b"N", b"T", s.a, rows, s.n, -0.5, front + s.n, s.f, front + s.n + s.a0, s.f,
             0, update + s.a0 * s.a, s.a)
        self.add_children_to_update(node, s.a0, s.a1, update, team)
        self.store_panel(node, team)

    cdef void store_panel(self, int64_t node, Team* team) noexcept nogil:
        """From [L_NN; L_AN] in the scratch: [L_NN⁻¹; W] = [I; L_AN] L_NN⁻¹, and then D⁻¹."""
        cdef Share s = self.share_of(node, team)
        cdef const double* lower = team.scratch
        cdef double* solved = team.scratch + s.f * s.n
        cdef double* panel = self.factor + self.panel[node]
        cdef Py_ssize_t j, below = s.n + s.a0
        for j in range(s.n):
            memset(solved + s.n0 + j * s.f, 0, (s.n1 - s.n0) * sizeof(double))
        for j in range(s.n0, s.n1):
            solved[j + j * s.f] = 1
        copy_block(s.a1 - s.a0, s.n, lower + below, s.f, solved + below, s.f)
        if team.members == 1:
            divide(s.f, s.n, solved, s.f, lower, s.f)
        else:
            divide(s.n1 - s.n0, s.n1, solved + s.n0, s.f, lower, s.f)
            divide(s.a1 - s.a0, s.n, solved + below, s.f, lower, s.f)
            team_barrier(team.members)
        gemm(b"T", b"N", s.n, s.n1 - s.n0, s.n - s.n0, 1, solved + s.n0, s.f,
             solved + s.n0 + s.n0 * s.f, s.f, 0, panel + s.n0 * s.f, s.f)
        copy_block(s.a1 - s.a0, s.n, solved + below, s.f, panel + below, s.f)

    cdef void forward_node(self, int64_t node, Team* team) noexcept nogil:
        """With the children's updates added to b: x_N = D⁻¹ b_N, and b_A - W b_N goes up."""
        cdef Share s = self.share_of(node, team)
        cdef const int32_t* variables = &self.variables[self.variable_start[node]]
        cdef const int32_t* relative
        cdef const double* panel = self.factor + self.panel[node]
        cdef double* front = team.scratch
        cdef double* image = team.scratch + s.f
        cdef double* update
        cdef int64_t child = node - 1
        cdef Py_ssize_t i
        if team.member == 0:
            for i in range(s.f):
                front[i] = self.given[variables[i]] if i < s.n else 0
            while child >= self.first[node]:
                relative = &self.relative[self.below_start[child]]
                update = self.slot_of(child, team)
                for i in range(self.height[child]):
                    front[relative[i]] += update[i]
                child = self.first[child] - 1
        team_barrier(team.members)
        i = s.n0 + s.a0
        gemv(b"N", s.n1 + s.a1 - i, s.n, 1, panel + i, s.f, front, 0, image + i)
        team_barrier(team.members)
        update = self.slot_of(node, team)
        for i in range(s.n0, s.n1):
            self.result[variables[i]] = image[i]
        for i in range(s.a0, s.a1):
            update[i] = front[s.n + i] - image[s.n + i]

    cdef void backward_node(self, int64_t node, Team* team) noexcept nogil:
        """x_N -= Wᵀ x_A."""
        cdef Share s = self.share_of(node, team)
        cdef const int32_t* variables = &self.variables[self.variable_start[node]]
        cdef const int32_t* relative = &self.relative[0] + self.below_start[node]
        cdef double* front = self.slot_of(node, team)
        cdef const double* above
        cdef Py_ssize_t i
        for i in range(s.n0, s.n1):
            front[i] = self.result[variables[i]]
        if s.a:
            above = self.slot_of(self.parent[node], team)
            for i in range(s.a0, s.a1):
                front[s.n + i] = above[relative[i]]
            team_barrier(team.members)
            gemv(b"T", s.a, s.n1 - s.n0, -1, self.factor + self.panel[node] + s.n + s.n0 * s.f, s.f,
                 front + s.n, 1, front + s.n0)
            for i in range(s.n0, s.n1):
                self.result[variables[i]] = front[i]
