"""The exact analysis for any B, through one dense factor of S = HBHᵀ + R."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from sparsecov._arrays import Floats
from sparsecov.analysis.reuse import kept_spread
from sparsecov.analysis.signal import Signal
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError
from sparsecov.linalg.memory import require_memory
from sparsecov.parallel.progress import report_count
from sparsecov.parallel.tasks import heartbeat

_log = logging.getLogger(__name__)

_BLOCK_VALUES = 1 << 22
# HB is kept up to this size. Beyond it, the variances cost a second product for each row.
_KEPT_VALUES = 1 << 25


class DenseSystem:
    """S = LLᵀ.

    Attributes:
        lower: L, with anything above its diagonal.
        explained: the diagonal of BHᵀS⁻¹HB, if it came on the way.
    """

    def __init__(self, system: Floats) -> None:
        """Take over and overwrite S."""
        variance = system.diagonal().copy()
        self.lower, status = scipy.linalg.lapack.dpotrf(system.T, lower=True, overwrite_a=True)
        if status != 0 or not np.all(self.lower.diagonal() ** 2 > 1e-13 * variance):
            raise too_alike()
        self.explained: Floats | None = None

    @classmethod
    def of(cls, signal: Signal, errors: Covariance, *, keep_spread: bool) -> DenseSystem:
        count, size = errors.size, signal.covariance.size
        require_memory(
            8.0 * count**2,
            f"an exact analysis of {count} observations in observation space",
            "use 3D-Var or local interpolation, or merge them into super-observations",
        )
        matrix = np.empty((count, count))
        wanted, known = keep_spread and count * size <= _KEPT_VALUES, kept_spread(signal)
        kept = np.empty((count, size)) if wanted and known is None else known
        for rows, unit in unit_blocks(signal, "forming HBHᵀ"):
            if kept is not None and known is None:
                kept[rows] = signal.spread(unit)
            matrix[rows] = signal.times(unit) if kept is None else signal.observe(kept[rows])
            matrix[rows] += errors.matvec(unit)
        system = cls(matrix)
        if wanted and kept is not None:
            system.explained = np.square(system.whiten(kept)).sum(axis=0)
        return system

    def weights(self, innovations: Floats) -> Floats:
        """S⁻¹d for each row."""
        return scipy.linalg.cho_solve((self.lower, True), innovations.T, check_finite=False).T

    def whiten(self, columns: Floats, trans: str = "N") -> Floats:
        """L⁻¹ times `columns`, or with "T", L⁻ᵀ."""
        return scipy.linalg.solve_triangular(
            self.lower, columns, trans=trans, lower=True, check_finite=False
        )


class ConditionedCovariance(Covariance):
    """A = B − BHᵀS⁻¹HB, never formed."""

    def __init__(self, signal: Signal, errors: Covariance, system: DenseSystem) -> None:
        super().__init__(signal.covariance.size, grid=signal.covariance.grid)
        self._prior, self._signal, self._errors = signal.covariance, signal, errors
        self._system = system

    @property
    def control_size(self) -> int:
        return self._prior.control_size + self._errors.control_size

    def diagonal(self) -> Floats:
        return np.maximum(self._prior.diagonal() - self._explained, 0)

    def logdet(self) -> float:
        system = 2 * float(np.log(self._system.lower.diagonal()).sum())
        return self._prior.logdet() + self._errors.logdet() - system

    def _matvec(self, vectors: Floats) -> Floats:
        spread = self._prior.matvec(vectors)
        return spread - self._signal.spread(self._system.weights(self._signal.observe(spread)))

    def _solve(self, vectors: Floats) -> Floats:
        observed = self._errors.solve(self._signal.observe(vectors))
        return self._prior.solve(vectors) + self._signal.adjoint(observed)

    def _sqrt(self, control: Floats) -> Floats:
        # The error of an analysis whose background and observations have these errors.
        first, second = np.split(control, [self._prior.control_size], axis=1)
        state = self._prior.sqrt(first)
        missed = self._errors.sqrt(second) - self._signal.observe(state)
        return state + self._signal.spread(self._system.weights(missed))

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        weights = self._system.weights(self._signal.observe(self._prior.matvec(vectors)))
        first = self._prior.sqrt_adjoint(vectors - self._signal.adjoint(weights))
        return np.hstack([first, self._errors.sqrt_adjoint(weights)])

    @cached_property
    def _explained(self) -> Floats:
        """The diagonal of BHᵀS⁻¹HB, from the rows of L⁻¹HB."""
        if self._system.explained is not None:
            return self._system.explained
        total = np.zeros(self.size)
        for _, unit in unit_blocks(self._signal, "finding the variances"):
            rows = self._signal.spread(self._system.whiten(unit.T, trans="T").T)
            total += np.einsum("ki,ki->i", rows, rows)
        return total


def unit_blocks(signal: Signal, what: str) -> Iterator[tuple[slice, Floats]]:
    """The rows of the identity (p, p) a few at a time, with their place, and showing progress."""
    count = signal.size
    step = max(1, _BLOCK_VALUES // max(signal.covariance.size, count))
    step = max(step, 32) if signal.batched_cost < 1 else step
    for start in range(0, count, step):
        heartbeat()
        report_count(_log, what, start, count)
        yield slice(start, start + step), np.eye(min(step, count - start), count, k=start)


def too_alike() -> InputError:
    return InputError(
        "HBHᵀ + R is singular to working precision, since some observations are nearly alike "
        "and nearly exact; raise their errors, or merge them into super-observations"
    )
