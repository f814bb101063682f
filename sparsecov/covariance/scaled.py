"""Variances times correlations."""

import math
from collections.abc import Mapping
from functools import singledispatch
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov.covariance.base import Covariance, copy_with, require_covariance
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.covariance.precision import SparsePrecision
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid


class ScaledCovariance(Covariance):
    """Σ = D^½ C D^½: the correlations C of any covariance, with new variances D.

    `variance` is a number, a vector (n,) or a field on the grid. The mean and the grid are
    those of `correlation` unless given.
    """

    _kind = "scaled"

    def __init__(
        self,
        correlation: Covariance,
        variance: ArrayLike,
        *,
        mean: ArrayLike | None = None,
        grid: Grid | None = None,
    ) -> None:
        self._inner = require_covariance(correlation, "correlation")
        if mean is None:
            mean, self._seasons = correlation.mean, correlation._seasons
        super().__init__(correlation.size, mean=mean, grid=grid)
        if grid is None:
            self._layout = correlation._layout
        values = finite_array(self._layout.match_one(variance, "the variance")[0], "variance")
        if values.shape not in ((), (self.size,)) or np.any(values <= 0):
            raise InputError(f"variance must be one positive number or {self.size} of them")
        own = correlation.diagonal()
        if count := np.count_nonzero(own <= 0):
            raise InputError(f"{count} variables have no variance, and so no correlations")
        self._variance = np.broadcast_to(values, self.size).copy()
        self._scale = np.sqrt(self._variance / own)

    @property
    def control_size(self) -> int:
        return self._inner.control_size

    def diagonal(self) -> Floats:
        return self._variance.copy()

    def logdet(self) -> float:
        return self._inner.logdet() + 2 * float(np.log(self._scale).sum())

    def _matvec(self, vectors: Floats) -> Floats:
        return self._scale * self._inner._matvec(vectors * self._scale)

    def _solve(self, vectors: Floats) -> Floats:
        return self._inner._solve(vectors / self._scale) / self._scale

    def _sqrt(self, control: Floats) -> Floats:
        return self._scale * self._inner._sqrt(control)

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return self._inner._sqrt_adjoint(vectors * self._scale)

    def _inverse_entries(self) -> int | None:
        return self._inner._inverse_entries()

    def _sparse_inverse(self) -> sp.csc_array | None:
        inner, scale = self._inner._sparse_inverse(), sp.diags_array(1 / self._scale)
        return None if inner is None else sp.csc_array(scale @ inner @ scale)

    def _contents(self) -> dict[str, Any]:
        return {"correlation": self._inner, "variance": (("variable",), self._variance)}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        return cls(contents["correlation"], contents["variance"])


def inflated(covariance: Covariance, factor: float) -> Covariance:
    """`factor` times Σ, with the same mean and places and no attrs; Σ itself for a factor of 1."""
    if factor == 1:
        return covariance
    return placed_like(multiplied(covariance, factor), covariance)


def placed_like(matrix: Covariance, model: Covariance) -> Covariance:
    """`matrix` with the mean and the places of `model`."""
    return copy_with(matrix, mean=model.mean, seasons=model._seasons, layout=model._layout)


@singledispatch
def multiplied(covariance: Covariance, factor: float) -> Covariance:
    """The matrix alone. A kind that registers here keeps its fast paths and its file's form."""
    return ScaledCovariance(covariance, factor * covariance.diagonal())


@multiplied.register
def _(covariance: ScaledCovariance, factor: float) -> Covariance:
    return ScaledCovariance(covariance._inner, factor * covariance.diagonal())


@multiplied.register
def _(covariance: DiagonalCovariance, factor: float) -> Covariance:
    return DiagonalCovariance(factor * covariance.diagonal())


@multiplied.register
def _(covariance: SparsePrecision, factor: float) -> Covariance:
    nugget = factor * covariance.nugget
    return SparsePrecision(covariance.precision / factor, nugget=nugget, block=covariance.block)


@multiplied.register
def _(covariance: IsotropicCovariance, factor: float) -> Covariance:
    sigma, places = covariance.sigma * math.sqrt(factor), (covariance.lat, covariance.lon)
    return IsotropicCovariance(
        covariance.correlation, sigma, nugget=covariance.nugget, lat=places[0], lon=places[1]
    )
