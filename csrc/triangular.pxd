# Cholesky's method and substitution on column-major blocks, by halving down to narrow panels.
# At the sizes of most supernodes, LAPACK's own routines spend their time packing.

from dense cimport gemm

cdef extern from "vectors.h" nogil:
    int factor_panel(int rows, int columns, double* panel, int stride)
    void divide_panel(int rows, int columns, double* x, int ldx, const double* l, int ldl)

cdef enum:
    BAND = 24


cdef inline int first_half(int columns) noexcept nogil:
    """A whole number of panels; 0 if the block is a panel itself."""
    return (columns + 7) // 16 * 8


cdef inline bint cholesky(int rows, int columns, double* a, Py_ssize_t lda) noexcept nogil:
    """Overwrite the first columns of a matrix with those of its factor, if it has one.

    Rubbish is left above the diagonal.
    """
    cdef int half = first_half(columns), start = half
    if not half:
        return not factor_panel(rows, columns, a, lda)
    if not cholesky(rows, half, a, lda):
        return False
    # In bands that start on the diagonal, which spares most of the triangle above it.
    while start < columns:
        gemm(b"N", b"T", rows - start, min(BAND, columns - start), half, -1, a + start, lda,
             a + start, lda, 1, a + start + start * lda, lda)
        start += BAND
    return cholesky(rows - half, columns - half, a + half + half * lda, lda)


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
