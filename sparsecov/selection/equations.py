"""The Newton equations by conjugate gradients, and when to stop them."""

from functools import partial

import numpy as np

from sparsecov.linalg.cg import Operator, conjugate_gradients
from sparsecov.parallel.tasks import heartbeat
from sparsecov.selection.newton import DECREMENT_TOLERANCE, MISMATCH_TOLERANCE, Direction
from sparsecov.selection.objective import Linearization, Objective

_MOST_PRODUCTS = 400
_IDLE_GAIN = 0.1
_SAFETY = 4
# A step with a smaller squared decrement changes the Hessian by under a thousandth.
_UNMOVED = 1e-7
_TINY = 1e-300


class NewtonEquations:
    """Solves HΔ = descent at each iterate, no more exactly than the next Newton step can use."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        # CG's decrement is a lower bound. This is how much of it was still to come for each unit
        # of the residual's energy, at worst, in the latest solve that went deep enough to tell.
        self._leverage = np.inf

    def forget(self) -> None:
        """The preconditioner has changed."""
        self._leverage = np.inf

    def solve(self, state: Linearization, precondition: Operator) -> Direction:
        solution, solved = np.zeros_like(state.descent), not state.descent.any()
        decrement, trail = 0.0, []
        times = partial(self._objective.hessian_product, state)
        for step in conjugate_gradients(times, state.descent, precondition):
            heartbeat()
            solution, decrement = step.solution, decrement + step.gain
            trail.append((decrement, step.energy))
            # A few stiff directions can dominate the first residual, so test against both.
            left = max(step.relative_residual**2, step.energy / max(decrement, _TINY))
            certain = decrement + _SAFETY * self._leverage * step.energy < DECREMENT_TOLERANCE
            # The residual foretells the mismatch after the step, should one more be needed.
            done = (
                certain
                and left < 0.25
                and (
                    state.max_mismatch < MISMATCH_TOLERANCE
                    or np.abs(step.residual).max() < 0.5 * MISMATCH_TOLERANCE
                )
            )
            solved = done or left < _forcing(decrement)
            # Far from the optimum the quadratic model is poor, and its last gains are idle.
            idle = decrement > 10 and left < 1 and len(trail) * step.gain < _IDLE_GAIN * decrement
            if solved or idle or len(trail) == _MOST_PRODUCTS:
                break
        if solved and trail and left < 1e-3:
            self._leverage = max(1, *((decrement - d) / max(e, _TINY) for d, e in trail))
        elif decrement > _UNMOVED:
            self._leverage = np.inf
        return Direction(solution, decrement, len(trail), solved)


def _forcing(decrement: float) -> float:
    """The share of the squared decrement that a solve may leave for the next step."""
    # Newton's own error is about the square of it, and far below the tolerance nothing is gained.
    return min(0.01, max(0.1 * decrement, 0.03 * DECREMENT_TOLERANCE / max(decrement, _TINY)))
