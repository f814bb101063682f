"""Preconditioned conjugate gradients as a sequence of iterates; the caller says when to stop."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy, ddot

from sparsecov._arrays import Floats

logger = logging.getLogger(__name__)
Operator = Callable[[Floats], Floats]


@dataclass(frozen=True)
class CGStep:
    """The state after one iteration. The arrays are overwritten by the next.

    Of many systems, each attribute has one more axis in front.

    Attributes:
        solution, residual: x and b - Ax.
        gain: how much this iteration added to bᵀx, which rises to bᵀA⁻¹b.
        energy: rᵀMr, for the preconditioner M.
        relative_residual: √(rᵀMr / bᵀMb).
        active: whether the system goes on. The caller clears those that are solved well enough.
    """

    solution: Floats
    residual: Floats
    gain: Any
    energy: Any
    relative_residual: Any
    active: NDArray[np.bool_]


def conjugate_gradients(
    times: Operator, rhs: Floats, precondition: Operator | None = None
) -> Iterator[CGStep]:
    """Yield the iterates for Ax = b from x = 0, with A and M ≈ A⁻¹ positive definite.

    `rhs` is (n,), or (k, n) for k systems in step; the operators then get the active rows at once.
    This is Hestenes and Stiefel's method. A system ends only when rᵀMr vanishes or A breaks down,
    which is logged; so the caller must bound it and check the last residual.
    """
    shown = 0 if rhs.ndim == 1 else slice(None)
    residual = np.array(rhs, dtype=np.float64, order="C", ndmin=2)
    solution, direction = np.zeros(residual.shape), np.zeros(residual.shape)
    energy, gain = np.zeros((2, len(residual)))
    active = np.ones(len(residual), dtype=bool)

    def applied(operator: Operator, vectors: Floats) -> Iterator[tuple[int, Floats]]:
        images = operator(vectors[shown if active.all() else active])
        return zip(np.flatnonzero(active).tolist(), np.atleast_2d(images), strict=True)

    def turn() -> None:
        for k, smoothed in applied(precondition or np.asarray, residual):
            previous, energy[k] = energy[k], ddot(residual[k], smoothed)
            direction[k] *= energy[k] / previous if previous else 0
            daxpy(smoothed, direction[k])
        active[:] &= energy > 0

    turn()
    initial = np.where(active, energy, 1)
    while active.any():
        gain[:] = 0
        for k, image in applied(times, direction):
            if (curvature := ddot(direction[k], image)) > 0:
                length = energy[k] / curvature
                daxpy(direction[k], solution[k], a=length)
                daxpy(image, residual[k], a=-length)
                gain[k] = length * energy[k]
            else:
                logger.debug("conjugate gradients broke down: a curvature of %g", curvature)
                active[k] = False
        if not active.any():
            return
        turn()
        figures = np.array([gain, abs(energy), np.sqrt(abs(energy) / initial)])[:, shown]
        added, left, relative = figures if rhs.ndim > 1 else figures.tolist()
        yield CGStep(solution[shown], residual[shown], added, left, relative, active)


def solve_systems(
    times: Operator,
    rhs: Floats,
    precondition: Operator | None,
    norms: Operator,
    goals: Floats,
    limit: int,
    after_iteration: Callable[[int, Floats], None] = lambda count, left: None,
) -> tuple[Floats, Floats]:
    """Iterate on `rhs` (k, n) until the `norms` (k,) of the residuals are within their `goals`.

    Returns the solutions and those norms, which the caller must check, since at most `limit`
    iterations are made. `after_iteration` gets the count and the norms.
    """
    solution, left = np.zeros(rhs.shape), norms(rhs)
    if np.all(left <= goals):
        return solution, left
    for count, step in enumerate(islice(conjugate_gradients(times, rhs, precondition), limit), 1):
        solution, left = step.solution, norms(step.residual)
        step.active[left <= goals] = False
        after_iteration(count, left)
    return solution, left
