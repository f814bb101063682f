"""Independent variables."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid


class DiagonalCovariance(Covariance):
    """Σ = diag(variance), for positive variances (n,)."""

    _kind = "diagonal"

    def __init__(
        self, variance: ArrayLike, *, mean: ArrayLike | None = None, grid: Grid | None = None
    ) -> None:
        self._variance = finite_array(variance, "variance", ndim=1).copy()
        if count := np.count_nonzero(self._variance <= 0):
            raise InputError(f"{count} variances are not positive; leave those variables out")
        super().__init__(len(self._variance), mean=mean, grid=grid)

    def diagonal(self) -> Floats:
        return self._variance.copy()

    def logdet(self) -> float:
        return float(np.log(self._variance).sum())

    def _matvec(self, vectors: Floats) -> Floats:
        return vectors * self._variance

    def _solve(self, vectors: Floats) -> Floats:
        return vectors / self._variance

    def _sqrt(self, control: Floats) -> Floats:
        return control * np.sqrt(self._variance)

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return self._sqrt(vectors)

    def _inverse_entries(self) -> int | None:
        return self.size

    def _sparse_inverse(self) -> sp.csc_array:
        return sp.diags_array(1 / self._variance, format="csc")

    def _contents(self) -> dict[str, Any]:
        return {"variance": (("variable",), self._variance)}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        return cls(contents["variance"])
