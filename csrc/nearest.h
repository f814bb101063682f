/* The two inner loops of a search for neighbours. A key is a squared distance's bits above a step. */
#ifndef SPARSECOV_NEAREST_H
#define SPARSECOV_NEAREST_H

#include "vectors.h"

/* Append the keys of those of up to 32 points that precede `step` and lie within `bound`. Return
   how many they are. `keys` has room for one more than all. */
DISPATCHED static int keys_within(const float *restrict points, const int32_t *restrict steps,
                                  int count, const float *from, int32_t step, double stretch,
                                  double offset, float bound, uint64_t *restrict keys)
{
    float distance[32];
    int found = 0;
    for (int i = 0; i < count; i++) {
        double x = points[3 * i] - from[0], y = points[3 * i + 1] - from[1];
        double z = points[3 * i + 2] - from[2];
        distance[i] = stretch * (x * x + y * y + z * z) + offset;
    }
    for (int i = 0; i < count; i++) { /* without a branch to mispredict */
        uint32_t bits;
        memcpy(&bits, distance + i, 4);
        keys[found] = (uint64_t)bits << 32 | (uint32_t)steps[i];
        found += (distance[i] <= bound) & (steps[i] < step);
    }
    return found;
}

/* Sort distinct keys by counting the lesser ones. `keys` has room for seven more. */
DISPATCHED static void sort_by_rank(uint64_t *restrict keys, int count, uint64_t *restrict sorted)
{
    typedef int64_t four __attribute__((vector_size(32), aligned(8), may_alias));
    for (int i = count; i < count + 7; i++)
        keys[i] = INT64_MAX;
    for (int i = 0; i < count; i += 8) {
        four a = *(four *)(keys + i), b = *(four *)(keys + i + 4), of_a = {0}, of_b = {0};
        for (int j = 0; j < count; j++)
            of_a -= (int64_t)keys[j] < a, of_b -= (int64_t)keys[j] < b;
        for (int k = 0; k < 4; k++)
            sorted[of_a[k]] = a[k], sorted[of_b[k]] = b[k];
    }
}

#endif
