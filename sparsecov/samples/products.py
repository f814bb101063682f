"""Entries of XᵀX on a wide pattern, as of a taper, where dense blocks beat pair-by-pair sums."""

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.linalg.symmetric import LowerPattern

_BLOCK = 64


def pair_products(samples: Floats, pattern: LowerPattern) -> Floats:
    """Return Σₖ xₖᵢ xₖⱼ for every entry of `pattern`, from samples (N, n)."""
    by_variable = np.ascontiguousarray(samples.T)
    products = np.empty(pattern.n_entries)
    for start in range(0, pattern.size, _BLOCK):
        stop = min(start + _BLOCK, pattern.size)
        entries = slice(pattern.pointers[start], pattern.pointers[stop])
        rows, place = np.unique(pattern.rows[entries], return_inverse=True)
        block = by_variable[rows] @ by_variable[start:stop].T
        products[entries] = block[place, pattern.columns[entries] - start]
    return products
