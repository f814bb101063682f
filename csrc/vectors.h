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

/* Four doubles anywhere in memory. GCC passes vectors wider than the processor's through the
   stack, so eight would be slow without AVX-512. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

/* sums[k] += slab[rows[k]] · slab[column], for a slab whose rows have this length. */
DISPATCHED static void add_dot_products(int length, const double *slab, int64_t column,
                                        const int64_t *rows, int64_t count, double *restrict sums)
{
    const double *x = slab + column * length;
    for (; count > 0; count -= 4, rows += 4, sums += 4) {
        const double *y[4];
        quad sum[4] = {0};
        for (int k = 0; k < 4; k++)
            y[k] = slab + rows[k < count ? k : 0] * length;
        for (int i = 0; i + 4 <= length; i += 4)
            for (int k = 0; k < 4; k++)
                sum[k] += *(const quad *)(x + i) * *(const quad *)(y[k] + i);
        for (int k = 0; k < 4 && k < count; k++) {
            double dot = (sum[k][0] + sum[k][2]) + (sum[k][1] + sum[k][3]);
            for (int i = length / 4 * 4; i < length; i++)
                dot += x[i] * y[k][i];
            sums[k] += dot;
        }
    }
}

typedef float octet __attribute__((vector_size(32), aligned(4), may_alias));

/* products[k] = slab[rows[k]] · slab[column] in single precision, for rows whose length is a
   multiple of eight. */
DISPATCHED static void single_dot_products(int length, const float *slab, int32_t column,
                                           const int32_t *rows, int count,
                                           double *restrict products)
{
    const float *x = slab + (int64_t)column * length;
    for (; count > 0; count -= 8, rows += 8, products += 8) {
        const float *y[8];
        octet sum[8] = {0};
        for (int k = 0; k < 8; k++)
            y[k] = slab + (int64_t)rows[k < count ? k : 0] * length;
        for (int i = 0; i < length; i += 8)
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++)
                sum[k] += *(const octet *)(x + i) * *(const octet *)(y[k] + i);
        for (int k = 0; k < 8 && k < count; k++) {
            octet s = sum[k];
            products[k] = ((s[0] + s[4]) + (s[1] + s[5])) + ((s[2] + s[6]) + (s[3] + s[7]));
        }
    }
}

#define WIDENED(floats) ((quad){(floats)[0], (floats)[1], (floats)[2], (floats)[3]})

/* y += GᵀGx. G is stored by rows in single precision; the sums cancel, so they are double.
   Rows go in fours, and those missing from the last four repeat its first with no weight. */
DISPATCHED static void add_normal_product(int rows, int columns, const float *restrict g,
                                          const double *restrict x, double *restrict y)
{
    const int whole = columns / 4 * 4;
    for (; rows > 0; rows -= 4, g += 4 * columns) {
        const float *row[4];
        quad sum[4] = {0};
        double weight[4];
        for (int k = 0; k < 4; k++)
            row[k] = k < rows ? g + k * columns : g;
        for (int i = 0; i < whole; i += 4) {
            __builtin_prefetch(g + 8 * columns + 4 * i); /* G streams from memory */
            for (int k = 0; k < 4; k++)
                sum[k] += WIDENED(row[k] + i) * *(const quad *)(x + i);
        }
        for (int k = 0; k < 4; k++) {
            double dot = sum[k][0] + sum[k][1] + sum[k][2] + sum[k][3];
            for (int i = whole; i < columns; i++)
                dot += row[k][i] * x[i];
            weight[k] = k < rows ? dot : 0;
        }
        for (int i = 0; i < whole; i += 4) {
            quad total = *(quad *)(y + i);
            for (int k = 0; k < 4; k++)
                total += WIDENED(row[k] + i) * weight[k];
            *(quad *)(y + i) = total;
        }
        for (int i = whole; i < columns; i++)
            for (int k = 0; k < 4; k++)
                y[i] += row[k][i] * weight[k];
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

#define NARROW 8 /* the most columns of a narrow panel, as in triangular.pxd */
#define EACH _Pragma("GCC unroll 8")

/* X ← X L⁻ᵀ if `forward`, else X L⁻¹, four rows at a time in registers. `l` is L by rows, with
   the reciprocals of its diagonal. The last four rows overlap those before, so they go first and
   are stored last. */
static inline __attribute__((always_inline)) void substitute(
    int rows, const int columns, double *x, ptrdiff_t ldx, double l[NARROW][NARROW],
    const int forward)
{
    quad last[NARROW] = {0}, v[NARROW];
    for (int i = -4; i < 0 || i + 4 < rows; i += 4) {
        EACH for (int j = 0; j < columns; j++) {
            const double *from = x + j * ldx;
            if (rows < 4)
                v[j] = (quad){from[0], from[rows / 2], from[rows - 1], 0};
            else
                v[j] = *(const quad *)(from + (i < 0 ? rows - 4 : i));
        }
        EACH for (int step = 0; step < columns; step++) {
            const int j = forward ? step : columns - 1 - step;
            v[j] *= l[j][j];
            EACH for (int k = 0; k < columns; k++)
                if (forward ? k > j : k < j)
                    v[k] -= v[j] * (forward ? l[k][j] : l[j][k]);
        }
        EACH for (int j = 0; j < columns; j++)
            *(i < 0 ? last + j : (quad *)(x + i + j * ldx)) = v[j];
    }
    EACH for (int j = 0; j < columns; j++, x += ldx)
        if (rows < 4)
            x[0] = last[j][0], x[rows / 2] = last[j][1], x[rows - 1] = last[j][2];
        else
            *(quad *)(x + rows - 4) = last[j];
}

static inline __attribute__((always_inline)) void substitute_any(
    int rows, int columns, double *x, ptrdiff_t ldx, double l[NARROW][NARROW], const int forward)
{
    if (rows > 0)
        EACH for (int known = NARROW; known > 0; known--)
            if (columns == known)
                substitute(rows, known, x, ldx, l, forward);
}

/* Cholesky's method within a narrow panel (rows, columns) that starts on the diagonal.
   Returns 1 if a pivot is not positive. */
DISPATCHED static int factor_panel(int rows, int columns, double *panel, ptrdiff_t stride)
{
    double l[NARROW][NARROW];
    EACH for (int j = 0; j < NARROW; j++)
        EACH for (int i = j; i < NARROW; i++)
            l[i][j] = i < columns ? panel[i + j * stride] : 0;
    EACH for (int j = 0; j < NARROW; j++) {
        if (j == columns)
            break;
        if (!(l[j][j] > 0))
            return 1;
        panel[j + j * stride] = __builtin_sqrt(l[j][j]);
        l[j][j] = 1 / panel[j + j * stride];
        EACH for (int i = j + 1; i < NARROW; i++) {
            l[i][j] *= l[j][j];
            if (i < columns)
                panel[i + j * stride] = l[i][j];
            EACH for (int k = j + 1; k <= i; k++)
                l[i][k] -= l[i][j] * l[k][j];
        }
    }
    substitute_any(rows - columns, columns, panel + columns, stride, l, 1);
    return 0;
}

/* X ← X L⁻¹, for X (rows, columns) and a narrow lower triangle L. */
DISPATCHED static void divide_panel(int rows, int columns, double *x, ptrdiff_t ldx,
                                    const double *restrict lower, ptrdiff_t stride)
{
    double l[NARROW][NARROW];
    for (int j = 0; j < columns; j++) {
        l[j][j] = 1 / lower[j + j * stride];
        for (int i = j + 1; i < columns; i++)
            l[i][j] = lower[i + j * stride];
    }
    substitute_any(rows, columns, x, ldx, l, 0);
}

#endif
