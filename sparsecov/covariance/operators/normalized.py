"""A smoothing operator, scaled to given variances."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov.covariance.base import Covariance, layout_of
from sparsecov.covariance.operators.lattice import Lattice, positive_array
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid

# Beyond this many cells, squared, the identity in I − κ∇² is lost in rounding.
STRONGEST_COUPLING = 1e8


class Smoother(ABC):
    """C = RRᵀ for a square R, on vectors (k, n), which are left as they are."""

    @abstractmethod
    def root(self, control: Floats) -> Floats: ...

    @abstractmethod
    def root_adjoint(self, vectors: Floats) -> Floats: ...

    @abstractmethod
    def solve(self, vectors: Floats) -> Floats: ...

    @abstractmethod
    def logdet(self) -> float: ...

    @abstractmethod
    def diagonal(self) -> Floats: ...

    def matvec(self, vectors: Floats) -> Floats:
        return self.root(self.root_adjoint(vectors))


class NormalizedCovariance(Covariance):
    """Σ = SCS, where the diagonal S gives a smoother C the stated variances."""

    def __init__(self, grid: Grid, variance: ArrayLike, mean: ArrayLike | None) -> None:
        self._lattice = Lattice.of(grid)
        super().__init__(grid.size, mean=mean, grid=grid)
        self._variance = positive_field(self, variance, "variance")

    def diagonal(self) -> Floats:
        return self._variance.copy()

    def logdet(self) -> float:
        return self._factor.logdet() + 2 * float(np.log(self._scale).sum())

    @abstractmethod
    def _smoother(self) -> Smoother: ...

    @abstractmethod
    def _restore(self, contents: Mapping[str, Any]) -> None:
        """Take from a file's untrusted contents what `_smoother` needs."""

    @cached_property
    def _factor(self) -> Smoother:
        return self._smoother()

    @cached_property
    def _scale(self) -> Floats:
        return np.sqrt(self._variance / self._factor.diagonal())

    def _matvec(self, vectors: Floats) -> Floats:
        return self._scale * self._factor.matvec(vectors * self._scale)

    def _solve(self, vectors: Floats) -> Floats:
        return self._factor.solve(vectors / self._scale) / self._scale

    def _sqrt(self, control: Floats) -> Floats:
        return self._scale * self._factor.root(control)

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return self._factor.root_adjoint(vectors * self._scale)

    def _contents(self) -> dict[str, Any]:
        return {
            **self._lattice.contents(),
            "variance": (("variable",), self._variance),
            "scale": (("variable",), self._scale),
        }

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        self = cls.__new__(cls)
        self._lattice = Lattice.from_contents(contents)
        Covariance.__init__(self, self._lattice.size)
        self._variance = positive_array(contents["variance"], "variance", (self.size,))
        self._scale = positive_array(contents["scale"], "scale", (self.size,))
        self._restore(contents)
        return self


def positive_field(covariance: Covariance, values: ArrayLike, name: str) -> Floats:
    """A user's number, vector (n,) or field on the grid, as a new vector (n,)."""
    field = finite_array(layout_of(covariance).match_one(values, name)[0], name)
    if field.shape not in ((), (covariance.size,)) or np.any(field <= 0):
        raise InputError(
            f"{name} must be one positive number, {covariance.size:,} of them, or a field on the "
            "grid"
        )
    return np.broadcast_to(field, covariance.size).copy()


def checked_lengths(lattice: Lattice, lengths: Any) -> Floats:
    """Lengths (2, n) that floating point can bear."""
    checked = positive_array(lengths, "length", (2, lattice.size))
    if (cells := (checked / lattice.spacing).max()) > math.sqrt(STRONGEST_COUPLING):
        raise InputError(
            f"a length spans {cells:.3g} cells, over the limit of "
            f"{math.sqrt(STRONGEST_COUPLING):,.0f}; give it in km, or in cells if the grid has no "
            "latitude and longitude"
        )
    return checked


def checked_order(value: Any, name: str, allowed: range) -> int:
    if not isinstance(value, int | np.integer) or value not in allowed:
        raise InputError(
            f"{name} must be a whole number from {allowed[0]} to {allowed[-1]}, not {value!r}"
        )
    return int(value)
