"""The product of a vertical and a horizontal covariance."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats
from sparsecov.covariance.base import Covariance, require_covariance
from sparsecov.covariance.scaled import multiplied

_Operation = Callable[[Floats], Floats]


class SeparableCovariance(Covariance):
    """Σ = vertical ⊗ horizontal, never formed. The state holds one whole level after another.

    Attributes:
        vertical: the covariance between levels, or between quantities.
        horizontal: the covariance within a level.
    """

    _kind = "separable"

    def __init__(
        self, vertical: Covariance, horizontal: Covariance, *, mean: ArrayLike | None = None
    ) -> None:
        self.vertical = require_covariance(vertical, "vertical")
        self.horizontal = require_covariance(horizontal, "horizontal")
        super().__init__(vertical.size * horizontal.size, mean=mean)

    @property
    def control_size(self) -> int:
        return self.vertical.control_size * self.horizontal.control_size

    def diagonal(self) -> Floats:
        return np.outer(self.vertical.diagonal(), self.horizontal.diagonal()).ravel()

    def logdet(self) -> float:
        vertical, horizontal = self.vertical, self.horizontal
        return horizontal.size * vertical.logdet() + vertical.size * horizontal.logdet()

    def _matvec(self, vectors: Floats) -> Floats:
        return _kron(self.vertical._matvec, self.horizontal._matvec, vectors, self.vertical.size)

    def _solve(self, vectors: Floats) -> Floats:
        return _kron(self.vertical._solve, self.horizontal._solve, vectors, self.vertical.size)

    def _sqrt(self, control: Floats) -> Floats:
        levels = self.vertical.control_size
        return _kron(self.vertical._sqrt, self.horizontal._sqrt, control, levels)

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        levels = self.vertical.size
        return _kron(self.vertical._sqrt_adjoint, self.horizontal._sqrt_adjoint, vectors, levels)

    def _contents(self) -> dict[str, Any]:
        return {"vertical": self.vertical, "horizontal": self.horizontal}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        return cls(contents["vertical"], contents["horizontal"])

    def __repr__(self) -> str:
        return f"SeparableCovariance({self.vertical} ⊗ {self.horizontal})"


@multiplied.register
def _(covariance: SeparableCovariance, factor: float) -> Covariance:
    return SeparableCovariance(factor * covariance.vertical, covariance.horizontal)


def _kron(vertical: _Operation, horizontal: _Operation, vectors: Floats, levels: int) -> Floats:
    """(V ⊗ W) vec(X) = vec(VXWᵀ) for each X of shape (levels, cells)."""
    count = len(vectors)
    layers = horizontal(vectors.reshape(count * levels, -1)).reshape(count, levels, -1)
    columns = vertical(layers.transpose(0, 2, 1).reshape(-1, levels))
    return columns.reshape(count, layers.shape[2], -1).transpose(0, 2, 1).reshape(count, -1)
