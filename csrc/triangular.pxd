# Cholesky's method and substitution on column-major blocks, by halving down to narrow panels.
# At the sizes of most supernodes, LAPACK's own routines spend their time packing.

from dense cimport gemm

cdef extern from "vectors.h" nogil:
    int factor_panel(int rows, int columns, double* panel, int stride)
    void divide_panel(int rows, int columns, double* x, int ldx, const double* l, int ldl)


cdef inline int first_half(int columns) noexcept nogil:
    """A whole number of panels; 0 if the block is a panel itself."""
    return (columns + 7) // 16 * 8


cdef inline bint cholesky(int rows, int columns, double* a, Py_ssize_t lda) noexcept nogil:
    """Overwrite the first columns of a matrix with those of its factor, if it has one.

    Rubbish is left above the diagonal.
    """
    cdef int half = first_half(columns)
    cdef double* corner = a + half + half * lda
    if not half:
        return not factor_panel(rows, columns, a, lda)
    if not cholesky(rows, half, a, lda):
        return False
    gemm(b"N", b"T", rows - half, columns - half, half, -1, a + half, lda, a + half, lda,
         1, corner, lda)
    return cholesky(rows - half, columns - half, corner, lda)


cdef inline void divide(
    int rows, int columns, double* x, Py_ssize_t ldx, const double* l, Py_ssize_t ldl
) noexcept nogil:
    """X ← X L⁻¹, for L lower triangular."""
    cdef int half = first_half(columns)
    if not half:
        divide_panel(rows, columns, x, ldx, l, ldl)
        return
    divide(rows, columns - half, x + half * ldx, ldx, l + half + half * ldl, ldl)
    gemm(b"N", b"N", rows, half, columns - half, -1, x + half * ldx, ldx, l + half, ldl, 1, x, ldx)
    divide(rows, half, x, ldx, l, ldl)
