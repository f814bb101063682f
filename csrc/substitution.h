/* Solves with I - B, for a strictly lower triangular B in compressed rows. */
#ifndef SPARSECOV_SUBSTITUTION_H
#define SPARSECOV_SUBSTITUTION_H

#include <math.h>

#include "vectors.h"

enum { LANES = 16 }; /* vectors that are solved at once, interleaved */

#define LANE(x, i, k) (*(quad *)((x) + (ptrdiff_t)(i) * LANES + 4 * (k)))

DISPATCHED static void forward_one(int64_t size, const int64_t *start, const int32_t *parent,
                                   const double *weight, double *x)
{
    for (int64_t i = 0; i < size; i++) {
        double a = x[i], b = 0, c = 0, d = 0;
        int64_t e = start[i];
        for (; e + 4 <= start[i + 1]; e += 4) {
            a += weight[e] * x[parent[e]], b += weight[e + 1] * x[parent[e + 1]];
            c += weight[e + 2] * x[parent[e + 2]], d += weight[e + 3] * x[parent[e + 3]];
        }
        for (; e < start[i + 1]; e++)
            a += weight[e] * x[parent[e]];
        x[i] = (a + b) + (c + d);
    }
}

DISPATCHED static void backward_one(int64_t size, const int64_t *start, const int32_t *parent,
                                    const double *weight, double *x)
{
    for (int64_t i = size - 1; i >= 0; i--) {
        double value = x[i];
        if (value != 0)
            for (int64_t e = start[i]; e < start[i + 1]; e++)
                x[parent[e]] += weight[e] * value;
    }
}

DISPATCHED static void forward_many(int64_t size, const int64_t *start, const int32_t *parent,
                                    const double *weight, double *x)
{
    for (int64_t i = 0; i < size; i++) {
        quad a = LANE(x, i, 0), b = LANE(x, i, 1), c = LANE(x, i, 2), d = LANE(x, i, 3);
        for (int64_t e = start[i]; e < start[i + 1]; e++) {
            double w = weight[e];
            int32_t j = parent[e];
            a += w * LANE(x, j, 0), b += w * LANE(x, j, 1);
            c += w * LANE(x, j, 2), d += w * LANE(x, j, 3);
        }
        LANE(x, i, 0) = a, LANE(x, i, 1) = b, LANE(x, i, 2) = c, LANE(x, i, 3) = d;
    }
}

static inline __attribute__((always_inline)) void
pass_up(int64_t i, const int64_t *start, const int32_t *parent, const double *weight, double *x)
{
    quad a = LANE(x, i, 0), b = LANE(x, i, 1), c = LANE(x, i, 2), d = LANE(x, i, 3);
    for (int64_t e = start[i]; e < start[i + 1]; e++) {
        double w = weight[e];
        int32_t j = parent[e];
        LANE(x, j, 0) += w * a, LANE(x, j, 1) += w * b;
        LANE(x, j, 2) += w * c, LANE(x, j, 3) += w * d;
    }
}

DISPATCHED static void backward_many(int64_t size, const int64_t *start, const int32_t *parent,
                                     const double *weight, double *x)
{
    for (int64_t i = size - 1; i >= 0; i--)
        pass_up(i, start, parent, weight, x);
}

typedef float octet __attribute__((vector_size(32), aligned(4), may_alias));
#define HALF(x, i, k) (*(octet *)((x) + (ptrdiff_t)(i) * LANES + 8 * (k)))

/* The share of `count` rows from `first` on in a solve of LANES vectors in single precision. */
DISPATCHED static void sweep_rows(int64_t first, int64_t count, const int64_t *start,
                                  const int32_t *parent, const double *weight, float *x,
                                  int transposed)
{
    for (int64_t turn = 0; turn < count; turn++) {
        int64_t i = transposed ? count - 1 - turn : turn, any = 0, bits[LANES / 2];
        octet a = HALF(x, first + i, 0), b = HALF(x, first + i, 1);
        if (!transposed) {
            for (int64_t e = start[i]; e < start[i + 1]; e++) {
                float w = weight[e];
                a += w * HALF(x, parent[e], 0), b += w * HALF(x, parent[e], 1);
            }
            HALF(x, first + i, 0) = a, HALF(x, first + i, 1) = b;
            continue;
        }
        memcpy(bits, x + (first + i) * LANES, sizeof bits);
        for (int k = 0; k < LANES / 2; k++)
            any |= bits[k];
        for (int64_t e = start[i]; any && e < start[i + 1]; e++) {
            float w = weight[e];
            HALF(x, parent[e], 0) += w * a, HALF(x, parent[e], 1) += w * b;
        }
    }
}

/* The variances of up to LANES `rows`, as sums over their ancestors of (influence × noise)².

   An ancestor whose influence is below `negligible` passes nothing on. `x` and the bits of
   `pending` are zero before and after. */
DISPATCHED static void row_variances(const int32_t *rows, int count, const int64_t *start,
                                     const int32_t *parent, const double *weight,
                                     const double *noise, double negligible, double *x,
                                     uint64_t *pending, double *variance)
{
    quad total[4] = {{0}};
    int64_t last = 0;
    for (int k = 0; k < count; k++) {
        x[(ptrdiff_t)rows[k] * LANES + k] = 1;
        pending[rows[k] >> 6] |= 1ULL << (rows[k] & 63);
        last = rows[k] > last ? rows[k] : last;
    }
    for (int64_t word = last >> 6; word >= 0; word--)
        while (pending[word]) {
            int bit = 63 - __builtin_clzll(pending[word]);
            int64_t i = 64 * word + bit;
            quad all = {0};
            pending[word] ^= 1ULL << bit;
            for (int k = 0; k < 4; k++) {
                quad square = LANE(x, i, k) * LANE(x, i, k);
                total[k] += noise[i] * noise[i] * square, all += square;
            }
            if (all[0] + all[1] + all[2] + all[3] > negligible * negligible) {
                pass_up(i, start, parent, weight, x);
                for (int64_t e = start[i]; e < start[i + 1]; e++)
                    pending[parent[e] >> 6] |= 1ULL << (parent[e] & 63);
            }
            memset(x + i * LANES, 0, LANES * sizeof(double));
        }
    for (int k = 0; k < count; k++)
        variance[k] = total[k / 4][k % 4];
}

#endif
