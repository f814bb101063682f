"""S⁻¹d for S = HBHᵀ + R without a matrix, by conjugate gradients on many innovations at once."""

from __future__ import annotations

import logging
import math
import time
from functools import cached_property
from itertools import islice

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.analysis.preconditioner import (
    Preconditioner,
    Sketch,
    bytes_to_build,
    products_to_build,
)
from sparsecov.analysis.signal import Signal
from sparsecov.covariance.base import Covariance
from sparsecov.errors import ConvergenceError
from sparsecov.linalg.cg import Operator, conjugate_gradients, solve_systems
from sparsecov.linalg.memory import available_bytes
from sparsecov.parallel.progress import report_convergence
from sparsecov.parallel.tasks import heartbeat

_log = logging.getLogger(__name__)

_FEWEST_TO_PRECONDITION = 100
# About so many iterations are left with the preconditioner, for each factor of e in the residual.
_ITERATIONS_PER_E = 2.5
# From a sketch that is there, a preconditioner repays itself at this stiffness.
_STIFF = 10


class IterativeSystem:
    """The preconditioner is built when the work in sight repays it, and then kept.

    Attributes:
        limit: the most iterations of one solve.
        iterations: those of the last solve.
        keeps_sketch: whether to hold on to the preconditioner's draws, for `with_errors`.
    """

    def __init__(self, signal: Signal, errors: Covariance, limit: int) -> None:
        self._signal, self._errors, self.limit, self.iterations = signal, errors, limit, 0
        self._precondition: Operator = errors.solve
        self._spent, self.keeps_sketch = 0.0, False
        self._sketch: Sketch | None = None

    def with_errors(self, errors: Covariance) -> IterativeSystem:
        """The system of another R, for many solves. It takes over a sketch that was kept."""
        other = IterativeSystem(self._signal, errors, self.limit)
        other._sketch, other.keeps_sketch = self._sketch, self.keeps_sketch
        if other._sketch and other.stiffness[0] > _STIFF:
            other.preconditioned()
        return other

    def norms(self, residuals: Floats) -> Floats:
        """√(rᵀR⁻¹r). It bounds the error that r leaves in any variable's analysis, in units of
        that analysis's standard deviation."""
        return np.sqrt(abs(np.vecdot(residuals, self._errors.solve(residuals))))

    def expect(self, count: int, tolerance: float) -> None:
        """Prepare for `count` solves that each lower the residual by this factor."""
        cost, size = products_to_build(self._signal), self._signal.size
        built = isinstance(self._precondition, Preconditioner)
        if (
            built
            or cost is None
            or size < _FEWEST_TO_PRECONDITION
            or not (count and 0 < tolerance < 1)
        ):
            return
        largest, seconds = self.stiffness
        decay = math.log(2 / tolerance)
        plain, left = min(largest**0.5 / 2 * decay, size), _ITERATIONS_PER_E * decay
        each = max(1, count * self._signal.batched_cost)
        self._spent += each * (plain - left)
        if self._spent < cost:
            return
        if bytes_to_build(size) > available_bytes():
            _log.warning("there is no memory for a preconditioner, so the solve will be slower")
            return
        if (expected := seconds * (cost + each * left)) > 5:
            _log.info("solving for %s observations, in about %.0f s", f"{size:,}", expected)
        self.preconditioned()

    def preconditioned(self) -> Preconditioner:
        """The preconditioner, built now if it was not. The observations must have places."""
        if not isinstance(self._precondition, Preconditioner):
            if self.keeps_sketch:
                self._sketch = self._sketch or Sketch(self._signal)
            self._precondition = Preconditioner(self._signal, self._errors, self._sketch)
        return self._precondition

    def weights(self, innovations: Floats, goals: Floats) -> Floats:
        """Solve until the `norms` of the residuals are within `goals` (k,), or raise."""
        first = self.norms(innovations)
        self.expect(
            len(first), float(np.min(goals / np.maximum(first, 1e-300), where=first > 0, initial=1))
        )
        self.iterations = 0

        def report(count: int, left: Floats) -> None:
            heartbeat()
            self.iterations = count
            ratios = np.max([first, left] / np.maximum(goals, 1e-300), axis=1)
            report_convergence(_log, "solving", *ratios)

        with self._signal.iterating():
            weights, left = solve_systems(
                self._times, innovations, self._precondition, self.norms, goals, self.limit, report
            )
        if not np.all(left <= goals):
            raise ConvergenceError(
                f"the analysis did not converge in {self.iterations} iterations; allow more, or "
                "raise the errors of observations that are nearly exact"
            )
        return weights

    def minimize(self, innovation: Floats, tolerance: float) -> tuple[Floats, Floats, Floats]:
        """3D-Var: return w, and J and the norm of its gradient before and after each iteration.

        At x = x_b + BHᵀw, with r = d − Sw and z = R⁻¹r, that gradient is −UᵀHᵀz. CG does not lower
        J at every step, so w moves to the least J on the line through each of CG's iterates. It
        ends when the gradient has fallen by `tolerance`, at the limit, or at the floor of rounding.
        """
        signal, errors = self._signal, self._errors
        weights, residual = np.zeros(len(innovation)), innovation.copy()

        def measured() -> tuple[float, float]:
            pulled, pushed = errors.solve(residual), errors.matvec(weights)
            cost = weights @ (innovation - residual - pushed) + (residual + pushed) @ (
                pulled + weights
            )
            return float(cost) / 2, math.sqrt(signal.energy(pulled[None])[0])

        history = [measured()]
        goal = tolerance * history[0][1]
        if goal:
            self.expect(1, tolerance)
        while (before := history[-1][1]) > goal and len(history) <= self.limit:
            origin = weights.copy()
            steps = conjugate_gradients(self._times, residual[None], self._precondition)
            for step in islice(steps, self.limit + 1 - len(history)):
                heartbeat()
                change, image = origin + step.solution[0] - weights, residual - step.residual[0]
                seen = errors.solve(image - errors.matvec(change))  # R⁻¹G times the change
                length = seen @ residual / curvature if (curvature := seen @ image) > 0 else 1.0
                weights += length * change
                residual -= length * image
                history.append(measured())
                report_convergence(_log, "3D-Var", 1 / tolerance, history[-1][1] / goal)
                if history[-1][1] <= goal:
                    break
            # The recurrence drifts from the true residual, so success is judged on a fresh one.
            residual = innovation - self._times(weights[None])[0]
            history[-1] = measured()
            if not history[-1][1] < before / 2:
                break
        self.iterations = len(history) - 1
        costs, norms = np.transpose(history)
        return weights, costs, norms

    def _times(self, weights: Floats) -> Floats:
        return self._signal.times(weights) + self._errors.matvec(weights)

    @cached_property
    def stiffness(self) -> tuple[float, float]:
        """The largest eigenvalue of R⁻¹S from below, and the seconds of one product."""
        vector = 1 + np.random.default_rng(0).standard_normal((1, self._signal.size))
        vector /= np.sqrt(self._errors.diagonal())
        for _ in range(2):
            began, image = time.perf_counter(), self._times(vector)
            following = self._errors.solve(image)
            largest, vector = np.vdot(image, following) / np.vdot(image, vector), following
        return max(float(largest), 1.0), time.perf_counter() - began
