"""The part of the Newton equations that only rescales the variables, solved exactly.

For diagonal E, the change Z(E) = EK + KE lies on the graph, and its Hessian product is known
without a sweep: Σ Z(E) Σ = ΣE + EΣ. On these n directions the Hessian is 2(I + K∘Σ), which
has the pattern of K. They hold the long waves of variance that local preconditioners misjudge.
"""

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.linalg.cg import Operator
from sparsecov.linalg.panels import NotPositiveDefiniteError
from sparsecov.selection.objective import Linearization, Objective

_SHIFTS = (0, 1e-14, 1e-11, 1e-8, 1e-4)


class Rescaling:
    """The coarse level of a two-level preconditioner, at one iterate."""

    def __init__(self, objective: Objective, state: Linearization) -> None:
        self._pattern = pattern = objective.pattern
        self._ones = np.ones(pattern.size)
        # The spread counts a diagonal entry's scale once, and Z(E) twice.
        self._precision = state.point.values * (2 / pattern.multiplicity)
        self._image = 2 * state.inverse.values
        coarse = state.point.values * self._image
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
            scales = self._fit(self._precision, residual)
            change = local(self._moved(residual, self._image, -scales))
            return self._moved(change, self._precision, scales - self._fit(self._image, change))

        return precondition

    def _fit(self, weights: Floats, values: Floats) -> Floats:
        return self._factor.solve(self._pattern.times(weights * values, self._ones))

    def _moved(self, values: Floats, weights: Floats, scales: Floats) -> Floats:
        spread = self._pattern.times_adjoint(scales, self._ones)
        spread *= weights
        spread += values
        return spread
