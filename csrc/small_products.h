/* Matrix products of the size of most supernodes, on processors whose widest vectors are AVX2's.

   There OpenBLAS first copies both operands into its own layout, which at these sizes takes about
   as long as the arithmetic. These read them where they lie. For AVX-512 it has such kernels. */
#ifndef SPARSECOV_SMALL_PRODUCTS_H
#define SPARSECOV_SMALL_PRODUCTS_H

#include "vectors.h"

/* C = alpha A B + beta C, with A (m, k) and C (m, n) by columns. B[p, j] is at
   b[p * b_down + j * b_across]. If beta is 0, C is not read. */
typedef struct {
    int m, n, k;
    double alpha, beta;
    const double *a, *b;
    double *c;
    ptrdiff_t lda, b_down, b_across, ldc;
} Product;

#if defined(__x86_64__) && defined(__GNUC__)

#define WITH_AVX2 __attribute__((target("avx2,fma")))
#define INLINED __attribute__((always_inline)) inline
#define UNROLLED _Pragma("GCC unroll 4")

/* Beyond this many multiplications the operands leave the cache, and copying them pays. */
#define LARGEST_SMALL_PRODUCT 2e6

/* A tile of C, summed in registers. Its last quad ends on the last of its `rows`, and so may
   overlap the one before; both then store the same values. */
WITH_AVX2 static INLINED void multiply_tile(const Product *p, int row, int rows, const int quads,
                                            int column, const int columns)
{
    const ptrdiff_t at[3] = {0, quads == 2 ? rows - 4 : 4, rows - 4};
    const ptrdiff_t lda = p->lda, down = p->b_down, across = p->b_across, ldc = p->ldc;
    const double *a = p->a + row, *b = p->b + column * across;
    const double alpha = p->alpha, beta = p->beta;
    double *c = p->c + row + column * ldc;
    quad sum[4][3] = {0};
    for (int left = p->k; left > 0; left--, a += lda, b += down) {
        quad from_a[3];
        UNROLLED for (int i = 0; i < quads; i++)
            from_a[i] = *(const quad *)(a + at[i]);
        UNROLLED for (int j = 0; j < columns; j++)
            UNROLLED for (int i = 0; i < quads; i++)
                sum[j][i] += from_a[i] * b[j * across];
    }
    UNROLLED for (int j = 0; j < columns; j++, c += ldc) {
        UNROLLED for (int i = 0; i < quads; i++) {
            sum[j][i] *= alpha;
            if (beta != 0)
                sum[j][i] += beta * *(quad *)(c + at[i]);
        }
        UNROLLED for (int i = 0; i < quads; i++)
            *(quad *)(c + at[i]) = sum[j][i];
    }
}

WITH_AVX2 static INLINED void multiply_strip(const Product *p, int row, int rows, const int quads)
{
    int column = 0;
    for (; column + 4 <= p->n; column += 4)
        multiply_tile(p, row, rows, quads, column, 4);
    if (p->n - column == 3)
        multiply_tile(p, row, rows, quads, column, 3);
    else if (p->n - column == 2)
        multiply_tile(p, row, rows, quads, column, 2);
    else if (p->n - column == 1)
        multiply_tile(p, row, rows, quads, column, 1);
}

/* Strips of 5 to 12 rows: twelve sums, three quads of A and one entry of B fill the registers. */
WITH_AVX2 __attribute__((unused)) static void multiply_strips(const Product *p)
{
    for (int row = 0, rows; row < p->m; row += rows) {
        const int left = p->m - row;
        rows = left <= 12 ? left : left <= 16 ? 8 : 12;
        if (rows > 8)
            multiply_strip(p, row, rows, 3);
        else
            multiply_strip(p, row, rows, 2);
    }
}

/* Returns 0, having done nothing, for a product that is better left to BLAS. */
static inline int multiply_if_small(Product p)
{
    if (p.m < 5 || (double)p.m * p.n * p.k > LARGEST_SMALL_PRODUCT ||
        !__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") ||
        __builtin_cpu_supports("avx512f"))
        return 0;
    multiply_strips(&p);
    return 1;
}

#else

static inline int multiply_if_small(Product p) { return 0; }

#endif
#endif
