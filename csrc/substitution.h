/* Solves with I - B, for a strictly lower triangular B in compressed rows. */
#ifndef SPARSECOV_SUBSTITUTION_H
#define SPARSECOV_SUBSTITUTION_H

#include <math.h>

#include "vectors.h"

enum { LANES = 16 }; /* vectors that are solved at once, interleaved */

#define LANE(x, i, k) (*(quad *)((x) + (ptrdiff_t)(i) * LANES + 4 * (k)))

#define INLINED static inline __attribute__((always_inline))

typedef struct {
    int64_t size;
    const int64_t *start;
    const int32_t *parent;
    const double *weight;
} Rows;

/* Rows that are not taken in the order of storage must be asked for early. */
INLINED void fetch_ahead(const Rows *b, const int32_t *sequence, int64_t turn, int64_t step)
{
    if ((uint64_t)(turn + 12 * step) >= (uint64_t)b->size)
        return;
    __builtin_prefetch(b->start + sequence[turn + 12 * step]);
    int64_t e = b->start[sequence[turn + 6 * step]];
    __builtin_prefetch(b->parent + e), __builtin_prefetch(b->parent + e + 16);
    for (int line = 0; line < 4; line++)
        __builtin_prefetch(b->weight + e + 8 * line);
}

INLINED double row_times(const Rows *b, int64_t i, const double *x)
{
    double s = 0, t = 0, u = 0, v = 0;
    int64_t e = b->start[i], end = b->start[i + 1];
    for (; e + 4 <= end; e += 4) {
        s += b->weight[e] * x[b->parent[e]], t += b->weight[e + 1] * x[b->parent[e + 1]];
        u += b->weight[e + 2] * x[b->parent[e + 2]], v += b->weight[e + 3] * x[b->parent[e + 3]];
    }
    for (; e < end; e++)
        s += b->weight[e] * x[b->parent[e]];
    return (s + t) + (u + v);
}

INLINED void add_row(const Rows *b, int64_t i, double value, double *x)
{
    if (value != 0)
        for (int64_t e = b->start[i], end = b->start[i + 1]; e < end; e++)
            x[b->parent[e]] += b->weight[e] * value;
}

/* x ← (I - B)⁻¹(gain ∘ x), or its transpose, gain ∘ (I - B)⁻ᵀx, for one vector. */
DISPATCHED static void solve_one(const Rows *b, const double *gain, double *x, int transposed)
{
    for (int64_t i = 0; !transposed && i < b->size; i++)
        x[i] = gain[i] * x[i] + row_times(b, i, x);
    for (int64_t i = b->size - 1; transposed && i >= 0; i--)
        add_row(b, i, x[i], x), x[i] *= gain[i];
}

/* The same for one thread's share of some rows that do not depend on each other. Transposed, each
   thread adds to its own of the `count` vectors in x, whose sum is the true one. */
DISPATCHED static void solve_share(const Rows *b, const int32_t *sequence, int64_t low,
                                   int64_t high, const double *gain, double *x, int own, int count,
                                   int transposed)
{
    for (int64_t turn = low; turn < high; turn++) {
        int64_t i = sequence[turn];
        fetch_ahead(b, sequence, turn, 1);
        if (transposed) {
            double value = 0;
            for (int k = 0; k < count; k++)
                value += x[k * b->size + i];
            add_row(b, i, value, x + own * b->size), x[i] = gain[i] * value;
        } else
            x[i] = gain[i] * x[i] + row_times(b, i, x);
    }
}

INLINED void solve_quads(const Rows *b, const int32_t *sequence, const double *gain, quad *x,
                         const int quads, const int transposed)
{
    const int32_t *parent = b->parent;
    const double *weight = b->weight;
    const int64_t step = transposed ? -1 : 1;
    for (int64_t turn = transposed ? b->size - 1 : 0, left = b->size; left--; turn += step) {
        int64_t i = sequence[turn], e = b->start[i], end = b->start[i + 1];
        quad *own = x + i * quads, s[4], t[4] = {{0}};
        fetch_ahead(b, sequence, turn, step);
        for (int k = 0; k < quads && left > 6; k += 2)
            __builtin_prefetch(x + (int64_t)sequence[turn + 6 * step] * quads + k);
        EACH for (int k = 0; k < quads; k++)
            s[k] = (transposed ? 1 : gain[i]) * own[k];
        for (; transposed && e < end; e++) {
            quad *above = x + (int64_t)parent[e] * quads;
            double w = weight[e];
            EACH for (int k = 0; k < quads; k++)
                above[k] += w * s[k];
        }
        for (; e + 2 <= end; e += 2)
            EACH for (int k = 0; k < quads; k++) {
                s[k] += weight[e] * x[(int64_t)parent[e] * quads + k];
                t[k] += weight[e + 1] * x[(int64_t)parent[e + 1] * quads + k];
            }
        if (e < end)
            EACH for (int k = 0; k < quads; k++)
                s[k] += weight[e] * x[(int64_t)parent[e] * quads + k];
        EACH for (int k = 0; k < quads; k++)
            own[k] = transposed ? gain[i] * s[k] : s[k] + t[k];
    }
}

/* As `solve_one`, for 4, 8, 12 or 16 interleaved vectors. Parents come first in `sequence`. */
DISPATCHED static void solve_lanes(const Rows *b, const int32_t *sequence, const double *gain,
                                   double *x, int lanes, int transposed)
{
    EACH for (int quads = 1; quads <= 4; quads++)
        if (lanes == 4 * quads && transposed)
            solve_quads(b, sequence, gain, (quad *)x, quads, 1);
        else if (lanes == 4 * quads)
            solve_quads(b, sequence, gain, (quad *)x, quads, 0);
}

INLINED void pass_up(int64_t i, const int64_t *start, const int32_t *parent, const double *weight,
                     double *x)
{
    quad a = LANE(x, i, 0), b = LANE(x, i, 1), c = LANE(x, i, 2), d = LANE(x, i, 3);
    for (int64_t e = start[i]; e < start[i + 1]; e++) {
        double w = weight[e];
        int32_t j = parent[e];
        LANE(x, j, 0) += w * a, LANE(x, j, 1) += w * b;
        LANE(x, j, 2) += w * c, LANE(x, j, 3) += w * d;
    }
}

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
