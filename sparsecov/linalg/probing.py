"""The variances of a directed factor at linear cost, from rows that come a block at a time."""

from collections.abc import Callable

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32
from sparsecov._core import substitution

_LANES = 16
_STEPS_AT_ONCE = 1 << 17

# From the steps (low, high) to their parents and weights.
Entries = Callable[[int, int], tuple[Indices32, Floats]]


def probed_variances(noise: Floats, start: Indices, entries: Entries) -> tuple[Floats, float]:
    """Return unbiased estimates of the variances of (I − B)⁻¹ diag(noise) z, and the largest.

    Each step's noise enters one of 16 draws with a random sign, so the first steps, which carry
    most of the variance, add no error. The largest is the exact variance of the 16 steps that the
    draws put highest. What overflows is infinite.
    """
    size = len(noise)
    steps, lows = np.arange(size), range(0, size, _STEPS_AT_ONCE)

    def solve(vectors: np.ndarray, *, transposed: bool) -> np.ndarray:
        for low in reversed(lows) if transposed else lows:
            own = start[low : low + _STEPS_AT_ONCE + 1]
            parent, weight = entries(low, low + len(own) - 1)
            substitution.sweep(low, own - own[0], parent, weight, vectors, transposed)
        return vectors

    vectors = np.zeros((size, _LANES), dtype=np.float32)
    signs = 2 * np.random.default_rng(0).integers(2, size=size, dtype=np.int8) - 1
    with np.errstate(over="ignore", invalid="ignore"):
        vectors[steps, steps % _LANES] = signs * noise
        solve(vectors, transposed=False)
        estimates = np.einsum("ik,ik->i", vectors, vectors).astype(np.float64)
        estimates[np.isnan(estimates)] = np.inf
        highest = np.argpartition(estimates, -min(_LANES, size))[-_LANES:]
        vectors[:] = 0
        vectors[highest, steps[:_LANES]] = 1
        np.square(solve(vectors, transposed=True), out=vectors)
        largest = float(np.max(np.square(noise, dtype=np.float32) @ vectors))
    return estimates, np.inf if np.isnan(largest) else largest
