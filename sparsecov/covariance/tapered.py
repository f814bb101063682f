"""The sample covariance times a compactly supported correlation, entry by entry."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sparsecov._arrays import Floats, finite_array, positive_number, whole_number
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.correlation import SUPPORT_PER_LENGTH, Correlation
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.symmetric import LowerPattern, checked_symmetric, matrix_of_entries
from sparsecov.samples.products import summed_products

_BYTES_PER_ENTRY = 100


class TaperedCovariance(Covariance):
    """Σ = C ∘ S for a taper C, or any sparse positive definite matrix; factored on first use.

    Attributes:
        matrix: Σ, a `scipy.sparse.csc_array`.
    """

    _kind = "tapered"

    def __init__(
        self, matrix: Any, *, mean: ArrayLike | None = None, grid: Grid | None = None
    ) -> None:
        self.matrix = checked_symmetric(matrix, "the covariance matrix")
        if count := np.count_nonzero(self.matrix.diagonal() <= 0):
            raise InputError(f"{count} variances are not positive; leave those variables out")
        super().__init__(self.matrix.shape[0], mean=mean, grid=grid)

    @classmethod
    def from_anomalies(
        cls,
        anomalies: ArrayLike,
        positions: ArrayLike,
        *,
        cutoff: float,
        divisor: int | None = None,
        mean: ArrayLike | None = None,
        grid: Grid | None = None,
    ) -> Self:
        """Taper S = XᵀX / divisor with Gaspari and Cohn's function.

        By Schur's product theorem the result is positive definite, whatever the rank of S.

        Args:
            anomalies: X (N, n), departures from the mean.
            positions: Cartesian coordinates (n, d) with d at most 3.
            cutoff: the distance at which the taper reaches zero, in the units of `positions`.
            divisor: N - 1 unless given.
        """
        departures = finite_array(anomalies, "anomalies", ndim=2)
        points = finite_array(positions, "positions", ndim=2)
        size = departures.shape[1]
        if len(points) != size or not 1 <= points.shape[1] <= 3:
            raise InputError(f"positions must have shape ({size}, 1 to 3), not {points.shape}")
        cutoff = positive_number(cutoff, "cutoff")
        divisor = len(departures) - 1 if divisor is None else divisor
        whole_number(divisor, "the divisor (N - 1 unless given)", minimum=1)

        tree = KDTree(points)
        needed = _BYTES_PER_ENTRY * float(tree.count_neighbors(tree, cutoff))
        require_memory(needed, f"a taper that reaches {cutoff:g}", "shorten the cutoff")
        pattern = LowerPattern.from_pairs(size, *tree.query_pairs(cutoff, output_type="ndarray").T)
        squares = sum((axis[pattern.rows] - axis[pattern.columns]) ** 2 for axis in points.T)
        taper = Correlation("gaspari-cohn", cutoff / SUPPORT_PER_LENGTH)(np.sqrt(squares))
        values = taper * summed_products([departures], pattern) / divisor
        covariance = cls(pattern.matrix(values), mean=mean, grid=grid)
        covariance.attrs["cutoff"] = float(cutoff)
        return covariance

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def logdet(self) -> float:
        return self._factor.logdet

    @cached_property
    def _factor(self) -> Cholesky:
        try:
            return Cholesky.of(self.matrix)
        except NotPositiveDefiniteError:
            raise NotPositiveDefiniteError(
                "the tapered covariance is not positive definite to working precision; shorten "
                "the cutoff, or leave out variables that repeat others"
            ) from None

    def _matvec(self, vectors: Floats) -> Floats:
        return (self.matrix @ vectors.T).T

    def _solve(self, vectors: Floats) -> Floats:
        return self._factor.solve(vectors)

    def _sqrt(self, control: Floats) -> Floats:
        order = self._factor.symbolic.order
        result = np.empty(control.shape)
        result[:, order] = (self._factor.lower @ control[:, order].T).T
        return result

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        order = self._factor.symbolic.order
        result = np.empty(vectors.shape)
        result[:, order] = vectors[:, order] @ self._factor.lower
        return result

    def _contents(self) -> dict[str, Any]:
        below = sp.tril(self.matrix, k=-1, format="coo")
        return {
            "variance": (("variable",), self.diagonal()),
            "row": (("entry",), below.row),
            "col": (("entry",), below.col),
            "value": (("entry",), below.data),
        }

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        variance = finite_array(contents["variance"], "variance", ndim=1)
        below = matrix_of_entries(contents, len(variance), 1)
        return cls(below + below.T + sp.diags_array(variance))
