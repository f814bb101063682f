"""A covariance small enough to hold whole."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.linalg.symmetric import require_symmetric


class DenseCovariance(Covariance):
    """Σ given as a symmetric positive definite array (n, n)."""

    _kind = "dense"

    def __init__(
        self, matrix: ArrayLike, *, mean: ArrayLike | None = None, grid: Grid | None = None
    ) -> None:
        array = finite_array(matrix, "the covariance matrix", ndim=2)
        require_symmetric(array, "the covariance matrix")
        super().__init__(len(array), mean=mean, grid=grid)
        self._matrix = (array + array.T) / 2
        try:
            self._lower = scipy.linalg.cholesky(self._matrix, lower=True)
        except np.linalg.LinAlgError:
            raise InputError(
                "the covariance matrix is not positive definite; add variance to its diagonal, "
                "or regularize it with fit_precision"
            ) from None

    def diagonal(self) -> Floats:
        return self._matrix.diagonal().copy()

    def logdet(self) -> float:
        return 2 * float(np.log(self._lower.diagonal()).sum())

    def _matvec(self, vectors: Floats) -> Floats:
        return vectors @ self._matrix

    def _solve(self, vectors: Floats) -> Floats:
        return scipy.linalg.cho_solve((self._lower, True), vectors.T, check_finite=False).T

    def _sqrt(self, control: Floats) -> Floats:
        return control @ self._lower.T

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return vectors @ self._lower

    def _contents(self) -> dict[str, Any]:
        return {"matrix": (("variable", "other_variable"), self._matrix)}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        return cls(contents["matrix"])
