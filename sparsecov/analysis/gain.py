"""K = BHᵀ(HBHᵀ + R)⁻¹, set up once for any number of innovations."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sparsecov._arrays import Floats, Seed
from sparsecov.analysis.costs import Solver, choose_solver
from sparsecov.analysis.iterative import IterativeSystem
from sparsecov.analysis.observation_space import ConditionedCovariance, DenseSystem
from sparsecov.analysis.posterior import factored_posterior
from sparsecov.analysis.signal import signal_of
from sparsecov.covariance.base import Covariance
from sparsecov.errors import ConvergenceError
from sparsecov.parallel.progress import report_count

_log = logging.getLogger(__name__)

# A draw's solve moves no variable by more than this share of its analysis error's deviation.
_DRAW_RESIDUAL = 0.1
_MOST_DRAWN_VALUES = 1 << 25
# Noise is drawn for so many at a time, so that a seed gives the same draws in blocks of any size.
_GROUP = 16


class Gain:
    """B, H and R. Innovations are rows (k, p), and states rows (k, n).

    Args:
        operator: H, a checked `csr_array` or `LinearOperator`.
        solver: "precision" factors the sparse B⁻¹ + HᵀR⁻¹H, "observation" the dense HBHᵀ + R, and
            "iterative" neither. "exact" is the better of the first two, and "auto" of all three.
        n_solves: how many innovations and draws are to come, for that choice.
        max_iterations: of one iterative solve.
        variances: False if none will be asked for, which spares a dense solver some work.

    Attributes:
        solver: the one that was chosen.
        signal: the products with HBHᵀ.
    """

    def __init__(
        self,
        covariance: Covariance,
        operator: Any,
        errors: Covariance,
        *,
        solver: str = "auto",
        n_solves: int = 1,
        max_iterations: int = 2000,
        variances: bool = True,
    ) -> None:
        self.covariance, self.errors = covariance, errors
        self.solver: Solver = choose_solver(covariance, operator, errors, solver, n_solves=n_solves)
        self.signal = signal_of(covariance, operator)
        self.iterative = IterativeSystem(self.signal, errors, max_iterations)
        self._wants_variances = variances and solver in ("exact", "observation")

    def increments(self, innovations: Floats, *, tolerance: float = 1e-8) -> Floats:
        """Kd. An iterative solve lowers each residual by `tolerance`, or raises."""
        if self.solver == "precision":
            return self.posterior.matvec(self.signal.adjoint(self.errors.solve(innovations)))
        return self.signal.spread(self.weights(innovations, tolerance=tolerance))

    def weights(self, innovations: Floats, *, tolerance: float = 1e-8) -> Floats:
        """S⁻¹d, for S = HBHᵀ + R."""
        if self.solver == "precision":
            return self.errors.solve(
                innovations - self.signal.observe(self.increments(innovations))
            )
        if self.solver == "observation":
            return self.dense.weights(innovations)
        return self.iterative.weights(innovations, tolerance * self.iterative.norms(innovations))

    def update(self, innovation: Floats) -> tuple[Floats, float]:
        """The increment (n,) for one innovation, and dᵀS⁻¹d."""
        if self.solver != "precision":
            weights = self.weights(innovation[None])
            return self.signal.spread(weights)[0], float(weights[0] @ innovation)
        increment = self.increments(innovation[None])[0]
        # Twice the cost at its minimum, where an error in the increment counts only squared.
        residual = innovation - self.signal.operator @ increment
        prior = increment @ self.covariance.solve(increment)
        return increment, float(prior + residual @ self.errors.solve(residual))

    @cached_property
    def dense(self) -> DenseSystem:
        return DenseSystem.of(self.signal, self.errors, keep_spread=self._wants_variances)

    @cached_property
    def posterior(self) -> Covariance:
        """A = (I − KH)B about zero, with its exact variances. Not for the iterative solver."""
        if self.solver == "precision":
            return factored_posterior(self.covariance, self.signal.operator, self.errors)
        return ConditionedCovariance(self.signal, self.errors, self.dense)

    def draws(self, count: int, rng: Seed) -> Iterator[Floats]:
        """Yield `count` analysis errors in blocks (k, n): those of analyses of simulated errors."""
        generator, prior, errors = np.random.default_rng(rng), self.covariance, self.errors
        groups = _MOST_DRAWN_VALUES // max(prior.size, prior.control_size) // _GROUP
        step = _GROUP * min(max(groups, 1), 16)
        for done in range(0, count, step):
            report_count(_log, "drawing errors", done, count)
            size = min(step, count - done)
            white = [np.empty((size, each.control_size)) for each in (prior, errors)]
            for first, each in itertools.product(range(0, size, _GROUP), white):
                generator.standard_normal(out=each[first : first + _GROUP])
            states, missed = prior.sqrt(white[0]), errors.sqrt(white[1])
            del white, each
            missed -= self.signal.observe(states)
            if self.solver != "iterative":
                yield states + self.increments(missed)
                continue
            if not done:
                self.iterative.expect(
                    count - size, _DRAW_RESIDUAL / self.iterative.norms(missed)[0]
                )
            try:
                weights = self.iterative.weights(missed, np.full(size, _DRAW_RESIDUAL))
            except ConvergenceError as error:
                raise ConvergenceError(f"in the draws of its error, {error}") from None
            states += self.signal.spread(weights)
            yield states

    def drawn_variance(self, count: int, rng: Seed) -> Floats:
        """The mean square of `count` draws. Its relative error is √(2 / count)."""
        squares = (np.einsum("ki,ki->i", each, each) for each in self.draws(count, rng))
        return sum(squares, start=np.zeros(self.covariance.size)) / count
