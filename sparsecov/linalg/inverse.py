"""The entries of a sparse matrix's inverse on its own pattern, and their derivative."""

from __future__ import annotations

import numpy as np

from sparsecov._arrays import Floats
from sparsecov._core.sweeps import Sweeps
from sparsecov.linalg.threads import blas_threads


def checked(vector: Floats, length: int) -> Floats:
    """The kernels check no bounds."""
    if vector.shape != (length,):
        raise ValueError(f"expected {length} values, not an array of shape {vector.shape}")
    return np.ascontiguousarray(vector, dtype=np.float64)


class SelectedInverse:
    """Σ = K⁻¹ on the pattern of K, from the panels of its `factor`.

    Attributes:
        values: those entries, in the order of the pattern.
    """

    def __init__(
        self, sweeps: Sweeps, factor: Floats, n_entries: int, recycle: SelectedInverse | None
    ) -> None:
        self._sweeps, self._factor = sweeps, factor
        if recycle is not None and len(recycle._factor) == len(factor):
            self._inverse: Floats = recycle._inverse
            self._tangent: Floats = recycle._tangent
            del recycle._factor, recycle._inverse, recycle._tangent
        else:
            # Pages that no product ever touches cost nothing.
            self._inverse, self._tangent = np.empty_like(factor), np.empty_like(factor)
        self.values: Floats = np.empty(n_entries)
        with blas_threads(1):
            sweeps.invert(factor, self._inverse, self.values)

    def sandwich(self, values: Floats) -> Floats:
        """Return ΣVΣ on the pattern: the Hessian of -log det K applied to V."""
        values, product = checked(values, len(self.values)), np.empty_like(self.values)
        with blas_threads(1):
            self._sweeps.hessian_product(
                self._factor, self._inverse, self._tangent, values, product
            )
        return product
