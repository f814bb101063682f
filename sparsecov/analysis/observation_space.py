"""The exact analysis for any B, through one dense factor of S = HBHᵀ + R."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from sparsecov._arrays import Floats
from sparsecov.analysis.operator import apply_operator
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError
from sparsecov.linalg.memory import require_memory

_BLOCK_VALUES = 1 << 22
# HB is kept up to this size. Beyond it, the variances cost a second product for each row.
_KEPT_VALUES = 1 << 25


class ConditionedCovariance(Covariance):
    """A = B − BHᵀS⁻¹HB, never formed."""

    def __init__(self, prior: Covariance, operator: Any, errors: Covariance) -> None:
        super().__init__(prior.size, grid=prior.grid)
        self._prior, self._operator, self._errors = prior, operator, errors
        count = errors.size
        require_memory(
            8.0 * count**2,
            f"an exact analysis of {count} observations in observation space",
            "use 3D-Var or local interpolation, or merge them into super-observations",
        )
        system = np.empty((count, count))
        kept = np.empty((count, self.size)) if count * self.size <= _KEPT_VALUES else None
        for rows, unit in self._unit_blocks():
            cross = self._spread(unit)
            system[rows] = self._observe(cross) + errors.matvec(unit)
            if kept is not None:
                kept[rows] = cross
        self._lower = _factor(system)
        if kept is not None:
            self._explained = np.square(self._whiten(kept)).sum(axis=0)

    @property
    def control_size(self) -> int:
        return self._prior.control_size + self._errors.control_size

    def diagonal(self) -> Floats:
        return np.maximum(self._prior.diagonal() - self._explained, 0)

    def logdet(self) -> float:
        system = 2 * float(np.log(self._lower.diagonal()).sum())
        return self._prior.logdet() + self._errors.logdet() - system

    def _update(self, innovation: Floats) -> tuple[Floats, float]:
        """Return the increment for innovations d, and dᵀS⁻¹d."""
        weights = self._weigh(innovation[None])
        return self._spread(weights)[0], float(weights[0] @ innovation)

    def _matvec(self, vectors: Floats) -> Floats:
        spread = self._prior.matvec(vectors)
        return spread - self._spread(self._weigh(self._observe(spread)))

    def _solve(self, vectors: Floats) -> Floats:
        observed = self._errors.solve(self._observe(vectors))
        return self._prior.solve(vectors) + self._adjoint(observed)

    def _sqrt(self, control: Floats) -> Floats:
        # The error of an analysis whose background and observations have these errors.
        first, second = np.split(control, [self._prior.control_size], axis=1)
        state = self._prior.sqrt(first)
        return state + self._spread(self._weigh(self._errors.sqrt(second) - self._observe(state)))

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        weights = self._weigh(self._observe(self._prior.matvec(vectors)))
        first = self._prior.sqrt_adjoint(vectors - self._adjoint(weights))
        return np.hstack([first, self._errors.sqrt_adjoint(weights)])

    @cached_property
    def _explained(self) -> Floats:
        """The diagonal of BHᵀS⁻¹HB, from the rows of L⁻¹HB."""
        total = np.zeros(self.size)
        for _, unit in self._unit_blocks():
            total += np.square(self._spread(self._whiten(unit.T, trans="T").T)).sum(axis=0)
        return total

    def _unit_blocks(self) -> Iterator[tuple[slice, Floats]]:
        count = self._errors.size
        step = max(1, _BLOCK_VALUES // max(self.size, count))
        for start in range(0, count, step):
            yield slice(start, start + step), np.eye(min(step, count - start), count, k=start)

    def _observe(self, states: Floats) -> Floats:
        return apply_operator(self._operator, states)

    def _adjoint(self, observed: Floats) -> Floats:
        return apply_operator(self._operator.T, observed)

    def _spread(self, observed: Floats) -> Floats:
        return self._prior.matvec(self._adjoint(observed))

    def _weigh(self, observed: Floats) -> Floats:
        return scipy.linalg.cho_solve((self._lower, True), observed.T, check_finite=False).T

    def _whiten(self, columns: Floats, trans: str = "N") -> Floats:
        return scipy.linalg.solve_triangular(
            self._lower, columns, trans=trans, lower=True, check_finite=False
        )


def too_alike() -> InputError:
    return InputError(
        "HBHᵀ + R is singular to working precision, since some observations are nearly alike "
        "and nearly exact; raise their errors, or merge them into super-observations"
    )


def _factor(system: Floats) -> Floats:
    variance = system.diagonal().copy()
    lower, status = scipy.linalg.lapack.dpotrf(system.T, lower=True, overwrite_a=True)
    if status != 0 or not np.all(lower.diagonal() ** 2 > 1e-13 * variance):
        raise too_alike()
    return lower
