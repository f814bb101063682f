/* Loops that need wide vectors, compiled for several processors and chosen at run time. */
#ifndef SPARSECOV_VECTORS_H
#define SPARSECOV_VECTORS_H

#include <stdlib.h> /* defines __GLIBC__, whose loader does the choosing */

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define DISPATCHED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define DISPATCHED
#endif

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
#pragma omp simd
        for (int i = 0; i < columns; i++)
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

#endif
