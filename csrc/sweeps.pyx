"""Selected inverse and Hessian product of log det K, as sweeps over a factor's supernodes."""

from cpython.exc cimport PyErr_CheckSignals

from dense cimport copy_block, gemm, transpose_block

include "traversal.pxi"

cdef extern from "vectors.h":
    void gather_columns(
        const double* source, Py_ssize_t source_stride, const int32_t* relative, int count,
        int start, int stop, double* target, Py_ssize_t target_stride,
    ) noexcept nogil


cdef enum:
    INVERT, ASCEND, DESCEND

cdef enum:
    BAND = 32


cdef inline void symmetrize(double* a, Py_ssize_t n, Py_ssize_t lda, Team* team) noexcept nogil:
    """Members take turns by bands of columns, so that they seldom write to one cache line."""
    cdef Py_ssize_t i, j, start = BAND * team.member
    cdef double mean
    team_barrier(team.members)
    while start < n:
        for i in range(start + 1, n):
            for j in range(start, min(start + BAND, i)):
                mean = 0.5 * (a[i + j * lda] + a[j + i * lda])
                a[i + j * lda] = mean
                a[j + i * lda] = mean
        start += BAND * team.members
    team_barrier(team.members)


cdef class Sweeps(Traversal):
    cdef const double* factor  # panels [D⁻¹; W]
    cdef double* inverse       # panels [Σ_NN; Σ_AN]
    cdef double* tangent       # panels [dD D⁻¹; dW]
    cdef const double* vector
    cdef double* product

    def invert(self, const double[::1] factor, double[::1] inverse, double[::1] values):
        """Fill the panels of Σ = K⁻¹, and its `values` on the pattern."""
        self.factor, self.inverse, self.product = &factor[0], &inverse[0], &values[0]
        with nogil:
            self.run(INVERT, False)

    def hessian_product(
        self, const double[::1] factor, double[::1] inverse, double[::1] tangent,
        const double[::1] vector, double[::1] product,
    ):
        """product = ΣVΣ on the pattern, for V = vector."""
        self.factor, self.inverse, self.tangent = &factor[0], &inverse[0], &tangent[0]
        self.vector, self.product = &vector[0], &product[0]
        with nogil:
            self.run(ASCEND, True)
        PyErr_CheckSignals()
        with nogil:
            self.run(DESCEND, False)

    cdef void visit(self, int job, int64_t node, Team* team) noexcept nogil:
        if job == INVERT:
            self.invert_node(node, team)
        elif job == ASCEND:
            self.ascend_node(node, team)
        else:
            self.descend_node(node, team)

    cdef void emit(self, int64_t node, const double* front, Team* team) noexcept nogil:
        """Copy the pattern's entries out of a finished front."""
        cdef Py_ssize_t f = self.width[node] + self.height[node], k
        if team.member == 0:
            for k in range(self.entry_start[node], self.entry_start[node + 1]):
                self.product[self.entry_index[k]] = front[
                    self.entry_row[k] + self.entry_column[k] * f
                ]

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

    cdef void invert_node(self, int64_t node, Team* team) noexcept nogil:
        """Σ_AN = -Σ_AA W and Σ_NN = D⁻¹ - Wᵀ Σ_AN."""
        cdef Share s = self.share_of(node, team)
        cdef Py_ssize_t n = s.n, a = s.a, f = s.f, n0 = s.n0, n1 = s.n1, a0 = s.a0, a1 = s.a1
        cdef const double* panel = self.factor + self.panel[node]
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
        copy_block(f, n1 - n0, front + n0 * f, f, self.inverse + self.panel[node] + n0 * f, f)
        self.emit(node, front, team)

    cdef void ascend_node(self, int64_t node, Team* team) noexcept nogil:
        """Differentiate the factorization of one front dF.

        dD = dF_NN, T = dF_AN - ½ W dD and dW = (2T - dF_AN) D⁻¹. The update for the parent,
        dF_AA - T Wᵀ - W Tᵀ, is kept as any U with U + Uᵀ equal to it: one plain product.
        """
        cdef Share s = self.share_of(node, team)
        cdef Py_ssize_t n = s.n, a = s.a, f = s.f, n0 = s.n0, n1 = s.n1, a0 = s.a0, a1 = s.a1
        cdef Py_ssize_t i, j
        cdef const double* panel = self.factor + self.panel[node]
        cdef double* tangent = self.tangent + self.panel[node]
        cdef double* front = team.scratch
        cdef double* half = team.scratch + f * n
        cdef double* update = self.slot_of(node, team)
        self.assemble_panel(node, self.vector, front, team)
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

    cdef void descend_node(self, int64_t node, Team* team) noexcept nogil:
        """Differentiate the inversion, for G = ΣVΣ = -dΣ.

        With Y = Σ_AA dW, G_AN = Y - G_AA W and G_NN is the symmetric part of
        D⁻¹ dD D⁻¹ - Wᵀ (G_AN + Y). Σ_AA is gathered anew, which is cheaper than storing it.
        """
        cdef Share s = self.share_of(node, team)
        cdef Py_ssize_t n = s.n, a = s.a, f = s.f, n0 = s.n0, n1 = s.n1, a0 = s.a0, a1 = s.a1
        cdef Py_ssize_t i, j
        cdef const double* panel = self.factor + self.panel[node]
        cdef const double* inverse = self.inverse + self.panel[node]
        cdef const double* tangent = self.tangent + self.panel[node]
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
        self.emit(node, front, team)
