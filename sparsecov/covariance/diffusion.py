"""Correlations by implicit diffusion, which goes round coasts and not across them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecov.covariance.operators.implicit import ImplicitDiffusion
from sparsecov.covariance.operators.normalized import (
    NormalizedCovariance,
    checked_lengths,
    checked_order,
    positive_field,
)
from sparsecov.geometry.grid import Grid

_STEPS = range(2, 11)


class DiffusionCovariance(NormalizedCovariance):
    """Σ = S (I − ∇·κ∇)⁻ᴹ S, where the diagonal S gives it the stated variances.

    Far from coasts, and on a fine grid, the correlation is Matérn with smoothness M − 1.

    Args:
        grid: with the mask and the wrap.
        length: L as for `Correlation`, so that κ = L² / max(2M − 4, 1). It is in km, or in cells
            if the grid has no latitude and longitude. Like `length_y` and `variance`, it is a
            number, a vector (n,) or a field on the grid.
        length_y: the length along the grid's columns, if `length` is only that along its rows.
        n_steps: M, from 2 to 10. The more, the nearer to a Gaussian.

    Attributes:
        lengths: along x and along y (2, n).
        n_steps: M.
    """

    _kind = "diffusion"
    _format_version = 2

    def __init__(
        self,
        grid: Grid,
        length: ArrayLike,
        *,
        length_y: ArrayLike | None = None,
        variance: ArrayLike = 1.0,
        n_steps: int = 4,
        mean: ArrayLike | None = None,
    ) -> None:
        super().__init__(grid, variance, mean)
        along_x = positive_field(self, length, "length")
        along_y = along_x if length_y is None else positive_field(self, length_y, "length_y")
        self._restore({"length": np.stack([along_x, along_y]), "n_steps": n_steps})

    def _smoother(self) -> ImplicitDiffusion:
        return ImplicitDiffusion(self._lattice, self.lengths, self.n_steps)

    def _contents(self) -> dict[str, Any]:
        own = {"length": (("direction", "variable"), self.lengths), "n_steps": self.n_steps}
        return super()._contents() | own

    def _restore(self, contents: Mapping[str, Any]) -> None:
        self.lengths = checked_lengths(self._lattice, contents["length"])
        self.n_steps = checked_order(contents["n_steps"], "n_steps", _STEPS)
