"""Correlations by recursive filters along a grid's rows and columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecov.covariance.operators.normalized import (
    NormalizedCovariance,
    checked_lengths,
    checked_order,
    positive_field,
)
from sparsecov.covariance.operators.sweeps import Sweeps
from sparsecov.geometry.grid import Grid

_PASSES = range(1, 11)


class RecursiveFilterCovariance(NormalizedCovariance):
    """Σ = S F_y F_x F_xᵀ F_yᵀ S, where the diagonal S gives it the stated variances.

    Each F is p first-order sweeps in alternate directions, which stop at coasts. Far from them, and
    on a fine grid, the correlation is a product of two Matérn functions of smoothness p − ½, one
    along each axis.

    Args:
        grid, length, length_y, variance: as for `DiffusionCovariance`.
        n_passes: p, from 1 to 10. 1 gives an exponential and 2 a second-order autoregressive
            function; the more, the nearer to an isotropic Gaussian.

    Attributes:
        lengths: along x and along y (2, n).
        n_passes: p.
    """

    _kind = "recursive-filter"
    _format_version = 2

    def __init__(
        self,
        grid: Grid,
        length: ArrayLike,
        *,
        length_y: ArrayLike | None = None,
        variance: ArrayLike = 1.0,
        n_passes: int = 4,
        mean: ArrayLike | None = None,
    ) -> None:
        super().__init__(grid, variance, mean)
        along_x = positive_field(self, length, "length")
        along_y = along_x if length_y is None else positive_field(self, length_y, "length_y")
        self._restore({"length": np.stack([along_x, along_y]), "n_passes": n_passes})

    def _smoother(self) -> Sweeps:
        return Sweeps(self._lattice, self.lengths, self.n_passes)

    def _contents(self) -> dict[str, Any]:
        own = {"length": (("direction", "variable"), self.lengths), "n_passes": self.n_passes}
        return super()._contents() | own

    def _restore(self, contents: Mapping[str, Any]) -> None:
        self.lengths = checked_lengths(self._lattice, contents["length"])
        self.n_passes = checked_order(contents["n_passes"], "n_passes", _PASSES)
