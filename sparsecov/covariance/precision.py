"""A covariance known by its sparse inverse."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from sparsecov.linalg.symmetric import checked_symmetric, matrix_of_entries


class SparsePrecision(Covariance):
    """Σ = K⁻¹ for a sparse, symmetric, positive definite K, factored on first use.

    Attributes:
        precision: K, a `scipy.sparse.csc_array` in the data's units.
        nugget: the variance that the fit added to each variable; zero for most.
        block: each variable's region if K is block diagonal by regions, else None.
    """

    _kind = "precision"

    def __init__(
        self,
        precision: Any,
        *,
        mean: ArrayLike | None = None,
        grid: Grid | None = None,
        nugget: ArrayLike | None = None,
        block: ArrayLike | None = None,
    ) -> None:
        self.precision = checked_symmetric(precision, "the precision matrix")
        super().__init__(self.precision.shape[0], mean=mean, grid=grid)
        self.nugget = np.zeros(self.size) if nugget is None else finite_array(nugget, "nugget")
        self.block = None if block is None else np.asarray(block)
        for name, values in ("nugget", self.nugget), ("block", self.block):
            if values is not None and values.shape != (self.size,):
                raise InputError(f"{name} must have shape ({self.size},), not {values.shape}")

    def diagonal(self) -> Floats:
        """Return the marginal variances (n,), by selected inversion."""
        return self._variance.copy()

    def logdet(self) -> float:
        return -self._factor.logdet

    @cached_property
    def _factor(self) -> Cholesky:
        try:
            return Cholesky.of(self.precision)
        except NotPositiveDefiniteError:
            raise InputError(
                "the precision matrix is not positive definite, so it is no covariance's "
                "inverse; check its values, or fit the model again"
            ) from None

    @cached_property
    def _variance(self) -> Floats:
        return self._factor.inverse_diagonal()

    def _matvec(self, vectors: Floats) -> Floats:
        return self._factor.solve(vectors)

    def _solve(self, vectors: Floats) -> Floats:
        return (self.precision @ vectors.T).T

    def _sqrt(self, control: Floats) -> Floats:
        return self._factor.inverse_sqrt(control)

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return self._factor.inverse_sqrt_adjoint(vectors)

    def _inverse_entries(self) -> int | None:
        return int(self.precision.nnz)

    def _sparse_inverse(self) -> sp.csc_array:
        return self.precision

    def _contents(self) -> dict[str, Any]:
        lower = sp.tril(self.precision, format="coo")
        contents = {
            "row": (("entry",), lower.row),
            "col": (("entry",), lower.col),
            "value": (("entry",), lower.data),
            "nugget": (("variable",), self.nugget),
        }
        if self.block is not None:
            contents["block"] = (("variable",), self.block)
        return contents

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        nugget = finite_array(contents["nugget"], "nugget", ndim=1)
        lower = matrix_of_entries(contents, len(nugget), 0)
        if np.any(lower.diagonal() <= 0):
            raise InputError("the precision lacks a positive diagonal")
        return cls(lower + sp.tril(lower, k=-1).T, nugget=nugget, block=contents.get("block"))


def already_factored(precision: Any, factor: Cholesky) -> SparsePrecision:
    covariance = SparsePrecision(precision)
    covariance._factor = factor
    return covariance
