# Small dense helpers on column-major blocks, shared by the kernels.

from scipy.linalg.cython_blas cimport dgemm, dgemv

cdef extern from "small_products.h" nogil:
    ctypedef struct Product:
        int m, n, k
        double alpha, beta
        const double* a
        const double* b
        double* c
        Py_ssize_t lda, b_down, b_across, ldc
    bint multiply_if_small(Product product)


cdef inline void gemm(
    char transpose_a, char transpose_b, int m, int n, int k, double alpha,
    const double* a, int lda, const double* b, int ldb, double beta, double* c, int ldc,
) noexcept nogil:
    """C = alpha op(A) op(B) + beta C, with C of shape (m, n)."""
    cdef int down = 1 if transpose_b == b"N" else ldb, across = ldb if transpose_b == b"N" else 1
    if transpose_a == b"N" and multiply_if_small(
        Product(m, n, k, alpha, beta, a, b, c, lda, down, across, ldc)
    ):
        return
    if m > 0 and n > 0:
        dgemm(&transpose_a, &transpose_b, &m, &n, &k, &alpha, <double*> a, &lda,
              <double*> b, &ldb, &beta, c, &ldc)


cdef inline void gemv(
    char transpose, int m, int n, double alpha, const double* a, int lda, const double* x,
    double beta, double* y,
) noexcept nogil:
    """y = alpha op(A) x + beta y, with A of shape (m, n)."""
    cdef int step = 1
    if m > 0 and n > 0:
        dgemv(&transpose, &m, &n, &alpha, <double*> a, &lda, <double*> x, &step, &beta, y, &step)


cdef inline void copy_block(
    Py_ssize_t m, Py_ssize_t n, const double* a, Py_ssize_t lda, double* b, Py_ssize_t ldb
) noexcept nogil:
    cdef Py_ssize_t i, j
    for j in range(n):
        for i in range(m):
            b[i + j * ldb] = a[i + j * lda]


cdef inline void transpose_block(
    Py_ssize_t m, Py_ssize_t n, const double* a, Py_ssize_t lda, double* b, Py_ssize_t ldb
) noexcept nogil:
    """B = Aᵀ, with A of shape (m, n)."""
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(n):
            b[j + i * ldb] = a[i + j * lda]
