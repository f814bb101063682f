"""The part of the Newton equations that only rescales the variables, solved exactly.

For diagonal E, the change Z(E) = EK + KE lies on the graph, and its Hessian product is known
without a sweep: Σ Z(E) Σ = ΣE + EΣ. On these n directions the Hessian is 2(I + K∘Σ), which
has the pattern of K. They hold the long waves of variance that local preconditioners misjudge.
"""

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.linalg.cg import Operator
from sparsecov.linalg.cholesky import NotPositiveDefiniteError
from sparsecov.selection.objective import Linearization, Objective

_SHIFTS = (0, 1e-14, 1e-11, 1e-8, 1e-4)


class Rescaling:
    """The coarse level of a two-level preconditioner, at one iterate."""

    def __init__(self, objective: Objective, state: Linearization) -> None:
        self._pattern = pattern = objective.pattern
        self._precision = state.point.values
        self._image = pattern.multiplicity * state.inverse.values
        coarse = 2 * self._precision * state.inverse.values
        diagonal = coarse[pattern.diagonal] + 2
        for shift in _SHIFTS:
            coarse[pattern.diagonal] = diagonal * (1 + shift)
            try:
                self._factor = objective.fronts.factor(coarse)
                return
            except NotPositiveDefiniteError:
                continue
        raise FloatingPointError("K∘Σ is not positive definite")

    def around(self, local: Operator) -> Operator:
        """Return Q + (I - QH) M (I - HQ), with Q = Z (ZᵀHZ)⁻¹ Zᵀ and M = `local`."""

        def precondition(residual: Floats) -> Floats:
            scales = self._factor.solve(self._collect(self._precision * residual))
            change = local(residual - self._image * self._spread(scales))
            scales -= self._factor.solve(self._collect(self._image * change))
            return change + self._precision * self._spread(scales)

        return precondition

    def _spread(self, scales: Floats) -> Floats:
        return scales[self._pattern.rows] + scales[self._pattern.columns]

    def _collect(self, values: Floats) -> Floats:
        """The adjoint of `_spread`."""
        by_row = np.bincount(self._pattern.rows, values)
        return np.add(by_row, np.add.reduceat(values, self._pattern.diagonal), dtype=np.float64)
