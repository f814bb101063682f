/* One row's share of a sweep over series: each variable has `length` numbers, one for each time. */
#ifndef SPARSECOV_SERIES_H
#define SPARSECOV_SERIES_H

#include "vectors.h"

/* sum = Σ weight x[parent]. `length` is a multiple of four. */
DISPATCHED static void sum_of_parents(int count, const int32_t *parent, const double *weight,
                                      const double *x, int64_t length, double *restrict sum)
{
    int64_t t = 0;
    for (; t + 16 <= length; t += 16) {
        quad s[4] = {{0}};
        for (int e = 0; e < count; e++)
            EACH for (int k = 0; k < 4; k++)
                s[k] += weight[e] * ((const quad *)(x + parent[e] * length + t))[k];
        EACH for (int k = 0; k < 4; k++)
            ((quad *)(sum + t))[k] = s[k];
    }
    for (; t < length; t += 4) {
        quad s = {0};
        for (int e = 0; e < count; e++)
            s += weight[e] * *(const quad *)(x + parent[e] * length + t);
        *(quad *)(sum + t) = s;
    }
}

/* x[parent] += weight values. */
DISPATCHED static void add_to_parents(int count, const int32_t *parent, const double *weight,
                                      const double *restrict values, int64_t length, double *x)
{
    for (int e = 0; e < count; e++) {
        double *above = x + parent[e] * length, w = weight[e];
        for (int64_t t = 0; t < length; t += 4)
            *(quad *)(above + t) += w * *(const quad *)(values + t);
    }
}

#endif
