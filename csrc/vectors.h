/* Loops that need wide vectors, compiled for several processors and chosen at run time. */
#ifndef SPARSECOV_VECTORS_H
#define SPARSECOV_VECTORS_H

#include <stddef.h>
#include <stdint.h>
#include <string.h> /* also defines __GLIBC__, whose loader does the choosing */

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define DISPATCHED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"), unused))
#else
#define DISPATCHED __attribute__((unused))
#endif

/* target[i, j] = source[relative[i], relative[j]] for columns j from start to stop.
   Consecutive rows mostly stay consecutive, so eight are copied at once wherever they do. */
DISPATCHED static void gather_columns(const double *restrict source, ptrdiff_t source_stride,
                                      const int32_t *restrict relative, int count, int start,
                                      int stop, double *restrict target, ptrdiff_t target_stride)
{
    for (int j = start; j < stop; j++) {
        const double *from = source + relative[j] * source_stride;
        double *to = target + j * target_stride;
        int i = 0;
        for (; i + 8 <= count; i += 8) {
            if (relative[i + 7] - relative[i] == 7)
                memcpy(to + i, from + relative[i], 8 * sizeof(double));
            else
                for (int k = i; k < i + 8; k++)
                    to[k] = from[relative[k]];
        }
        for (; i < count; i++)
            to[i] = from[relative[i]];
    }
}

/* y += GᵀGx. G is stored by rows in single precision; the sums cancel, so they are double. */
DISPATCHED static void add_normal_product(int rows, int columns, const float *restrict g,
                                          const double *restrict x, double *restrict y)
{
    int r = 0;
    for (; r + 4 <= rows; r += 4, g += 4 * columns) {
        const float *g1 = g + columns, *g2 = g1 + columns, *g3 = g2 + columns;
        double a = 0, b = 0, c = 0, d = 0;
#pragma omp simd reduction(+ : a, b, c, d)
        for (int i = 0; i < columns; i++) {
            a += g[i] * x[i];
            b += g1[i] * x[i];
            c += g2[i] * x[i];
            d += g3[i] * x[i];
        }
        /* G streams from memory. This pass finds its rows in cache, so it fetches the next. */
        int start = 0;
        for (; start + 16 <= columns; start += 16) {
            for (int line = 0; line < 4; line++)
                __builtin_prefetch(g + 8 * columns + 4 * start + 16 * line, 0, 2);
#pragma omp simd
            for (int i = start; i < start + 16; i++)
                y[i] += a * g[i] + b * g1[i] + c * g2[i] + d * g3[i];
        }
        for (int i = start; i < columns; i++)
            y[i] += a * g[i] + b * g1[i] + c * g2[i] + d * g3[i];
    }
    for (; r < rows; r++, g += columns) {
        double a = 0;
#pragma omp simd reduction(+ : a)
        for (int i = 0; i < columns; i++)
            a += g[i] * x[i];
#pragma omp simd
        for (int i = 0; i < columns; i++)
            y[i] += a * g[i];
    }
}

/* h[i, j] = Σ[p_i, p_j] Σ[q_i, q_j] + Σ[p_i, q_j] Σ[q_i, p_j] on and below the diagonal.
   `ends` (2 size, count) is workspace for the rows of Σ at all p and then all q. */
DISPATCHED static void fill_pair_products(int size, int count, const double *restrict sigma,
                                          const int32_t *restrict p_then_q, double *restrict ends,
                                          double *restrict h)
{
    for (int v = 0; v < count; v++)
        for (int i = 0; i < 2 * size; i++)
            ends[i + 2 * size * v] = sigma[p_then_q[i] + count * v];
    for (int j = 0; j < size; j++) {
        const double *at_p = ends + 2 * size * p_then_q[j];
        const double *at_q = ends + 2 * size * p_then_q[size + j];
#pragma omp simd
        for (int i = j; i < size; i++)
            h[i + j * size] = at_p[i] * at_q[size + i] + at_p[size + i] * at_q[i];
    }
}

/* Cholesky's method within a narrow panel (rows, columns) that starts on the diagonal.
   Returns 1 if a pivot is not positive. */
DISPATCHED static int factor_panel(int rows, int columns, double *panel, int stride)
{
    for (int j = 0; j < columns; j++) {
        double *restrict column = panel + j * stride;
        for (int k = 0; k < j; k++) {
            const double *restrict earlier = panel + k * stride;
            const double weight = earlier[j];
#pragma omp simd
            for (int i = j; i < rows; i++)
                column[i] -= weight * earlier[i];
        }
        if (!(column[j] > 0))
            return 1;
        const double scale = 1 / __builtin_sqrt(column[j]);
#pragma omp simd
        for (int i = j; i < rows; i++)
            column[i] *= scale;
    }
    return 0;
}

/* X ← X L⁻¹, for X (rows, columns) and a narrow lower triangle L. */
DISPATCHED static void divide_panel(int rows, int columns, double *x, int ldx,
                                    const double *restrict l, int ldl)
{
    for (int j = columns - 1; j >= 0; j--) {
        double *restrict column = x + j * ldx;
        for (int k = j + 1; k < columns; k++) {
            const double *restrict later = x + k * ldx;
            const double weight = l[k + j * ldl];
#pragma omp simd
            for (int i = 0; i < rows; i++)
                column[i] -= weight * later[i];
        }
        const double scale = 1 / l[j + j * ldl];
#pragma omp simd
        for (int i = 0; i < rows; i++)
            column[i] *= scale;
    }
}

#endif
