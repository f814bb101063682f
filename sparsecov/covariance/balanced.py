"""Two sets of variables, the second made of a part in balance with the first and a free part."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array, index_array
from sparsecov.covariance.base import Covariance, require_covariance
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.covariance.precision import SparsePrecision
from sparsecov.covariance.scaled import multiplied
from sparsecov.errors import InputError
from sparsecov.linalg.cholesky import SymbolicCholesky
from sparsecov.linalg.symmetric import LowerPattern

_BLOCK_VALUES = 1 << 22
_WIDEST_STENCIL = 16


class BalancedCovariance(Covariance):
    """The covariance of the state (x, Kx + e), for independent x and e.

    Σ = [[B, BKᵀ], [KB, KBKᵀ + E]]. The mean follows from those of x and e unless given.

    Attributes:
        leading: B, the covariance of x (n variables), such as height.
        unbalanced: E, the covariance of e (m variables), such as the ageostrophic wind.
        balance: K, a `scipy.sparse.csr_array` (m, n); a dense matrix may be given.
    """

    _kind = "balanced"

    def __init__(
        self,
        leading: Covariance,
        unbalanced: Covariance,
        balance: Any,
        *,
        mean: ArrayLike | None = None,
    ) -> None:
        self.leading = require_covariance(leading, "leading")
        self.unbalanced = require_covariance(unbalanced, "unbalanced")
        if not sp.issparse(balance):
            balance = finite_array(balance, "balance", ndim=2)
        if balance.shape != (unbalanced.size, leading.size):
            raise InputError(
                f"balance must have shape ({unbalanced.size}, {leading.size}), from the leading "
                f"variables to the others, not {balance.shape}"
            )
        self.balance = sp.csr_array(balance, copy=True)
        self.balance.data = finite_array(self.balance.data, "balance")
        if mean is None:
            mean = self._coupled(leading.mean[None], unbalanced.mean[None])[0]
        super().__init__(leading.size + unbalanced.size, mean=mean)

    @property
    def control_size(self) -> int:
        return self.leading.control_size + self.unbalanced.control_size

    def diagonal(self) -> Floats:
        return np.concatenate(
            [self.leading.diagonal(), self._balanced_variance + self.unbalanced.diagonal()]
        )

    def logdet(self) -> float:
        # Σ = T diag(B, E) Tᵀ with T = [[I, 0], [K, I]], whose determinant is one.
        return self.leading.logdet() + self.unbalanced.logdet()

    def _matvec(self, vectors: Floats) -> Floats:
        first, second = self._adjoint_parts(vectors)
        return self._coupled(self.leading._matvec(first), self.unbalanced._matvec(second))

    def _solve(self, vectors: Floats) -> Floats:
        first, second = np.hsplit(vectors, [self.leading.size])
        free = self.unbalanced._solve(second - first @ self.balance.T)
        return np.hstack([self.leading._solve(first) - free @ self.balance, free])

    def _sqrt(self, control: Floats) -> Floats:
        first, second = np.hsplit(control, [self.leading.control_size])
        return self._coupled(self.leading._sqrt(first), self.unbalanced._sqrt(second))

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        first, second = self._adjoint_parts(vectors)
        return np.hstack([self.leading._sqrt_adjoint(first), self.unbalanced._sqrt_adjoint(second)])

    def _coupled(self, leading: Floats, free: Floats) -> Floats:
        return np.hstack([leading, leading @ self.balance.T + free])

    def _adjoint_parts(self, vectors: Floats) -> tuple[Floats, Floats]:
        first, second = np.hsplit(vectors, [self.leading.size])
        return first + second @ self.balance, second

    @cached_property
    def _balanced_variance(self) -> Floats:
        """The diagonal of KBKᵀ, which needs B only between variables that share a row of K."""
        balance, leading = self.balance, self.leading
        narrow = np.diff(balance.indptr).max() <= _WIDEST_STENCIL
        if narrow and isinstance(leading, IsotropicCovariance | SparsePrecision):
            near = _entries_on(leading, abs(balance).T @ abs(balance))
            return (balance @ near).multiply(balance).sum(axis=1)
        step = max(1, _BLOCK_VALUES // leading.size)
        blocks = (balance[at : at + step].toarray() for at in range(0, balance.shape[0], step))
        return np.concatenate([(leading._matvec(rows) * rows).sum(axis=1) for rows in blocks])

    def _contents(self) -> dict[str, Any]:
        entries = self.balance.tocoo()
        arrays = {"row": entries.row, "col": entries.col, "value": entries.data}
        return {
            "leading": self.leading,
            "unbalanced": self.unbalanced,
            **{f"balance_{name}": (("balance_entry",), array) for name, array in arrays.items()},
        }

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        leading, free = (
            require_covariance(contents[key], key) for key in ("leading", "unbalanced")
        )
        value = finite_array(contents["balance_value"], "balance_value", ndim=1)
        row = index_array(contents["balance_row"], "balance_row", free.size)
        col = index_array(contents["balance_col"], "balance_col", leading.size)
        if not row.shape == col.shape == value.shape:
            raise InputError("balance_row, balance_col and balance_value must be equally long")
        return cls(leading, free, sp.csr_array((value, (row, col)), (free.size, leading.size)))

    def __repr__(self) -> str:
        return f"BalancedCovariance(leading={self.leading}, unbalanced={self.unbalanced})"


@multiplied.register
def _(covariance: BalancedCovariance, factor: float) -> Covariance:
    parts = factor * covariance.leading, factor * covariance.unbalanced
    return BalancedCovariance(*parts, covariance.balance)


def _entries_on(covariance: IsotropicCovariance | SparsePrecision, places: Any) -> sp.csc_array:
    """Return Σ at least where the sparse symmetric matrix `places` has entries."""
    if isinstance(covariance, SparsePrecision):
        pattern = LowerPattern.of(places + abs(covariance.precision))
        factor = SymbolicCholesky(pattern).factor(pattern.values_of(covariance.precision))
        return pattern.matrix(factor.selected_inverse().values)
    pattern = LowerPattern.of(places)
    return pattern.matrix(covariance._entries(pattern.rows, pattern.columns))
