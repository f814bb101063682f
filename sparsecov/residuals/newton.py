"""Minimization within bounds by Newton steps in a trust region, for costs that are dear.

Costs are on the scale of -2 log likelihood, so a predicted decrease δ means that the minimum
is about √δ standard errors away.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import ConvergenceError, InputError
from sparsecov.parallel.tasks import heartbeat
from sparsecov.residuals.parameters import Space

logger = logging.getLogger(__name__)

MAX_EVALUATIONS = 300
_TOLERANCE = 1e-8
# Where rounding in the cost hides any further decrease, this much may be left.
_STALLED_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """A cost, its gradient, and a positive semidefinite stand-in for its Hessian."""

    x: Floats
    cost: float
    gradient: Floats
    curvature: Floats


@contextmanager
def quietly() -> Iterator[None]:
    """Log no steps, for a caller that reports the progress of many searches itself."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def minimize(
    evaluate: Callable[[Floats], Point | None], space: Space, *, secants: bool = True
) -> tuple[Point, int]:
    """Return the minimum and the number of steps. `evaluate` gives None where S is indefinite.

    With `secants`, the gradients at nearby points correct the curvature, which restores fast
    convergence when the model does not fit the data.
    """
    point = evaluate(space.start)
    if point is None:
        raise InputError(
            "the model's covariance is not positive definite at the starting values "
            f"({_listed(space, space.start)}); change the fixed or starting values"
        )
    if len(point.x) == 0:
        return point, 0
    path, radius = [point], 0.7
    for _ in range(MAX_EVALUATIONS):
        heartbeat()
        curvature = _corrected(path) if secants else point.curvature
        remaining = _gain(point, curvature, _step(point, curvature, space, 1.0))
        logger.info("step %d: %s", len(path) - 1, _listed(space, point.x))
        stalled = radius < 1e-7
        if remaining < (_STALLED_TOLERANCE if stalled else _TOLERANCE):
            return point, len(path) - 1
        if stalled:
            break
        step = _step(point, curvature, space, radius)
        trial = evaluate(np.clip(point.x + step, space.lower, space.upper))
        length = float(np.abs(step).max())
        if trial is None or not trial.cost <= point.cost + 1e-14 * abs(point.cost):
            radius = length / 4
            continue
        achieved = (point.cost - trial.cost) / max(_gain(point, curvature, step), 1e-300)
        radius = length / 2 if achieved < 0.2 else min(max(radius, 2 * length), 1.5)
        point = trial
        path.append(point)
    raise ConvergenceError(
        f"the search stopped at {_listed(space, point.x)} without reaching a minimum; fix or "
        "bound some parameters, give other starting values, or try a simpler model",
        dict(zip(space.names, space.values(point.x)[space.free], strict=True)),
    )


def _listed(space: Space, x: Floats) -> str:
    named = zip(space.slots[:8], space.values(x), strict=False)
    text = ", ".join(f"{slot.name} {value:.6g}" for slot, value in named)
    return text + (", ..." if len(space.slots) > 8 else "")


def _gain(point: Point, curvature: Floats, step: Floats) -> float:
    return -float(step @ (point.gradient + curvature @ step / 2))


def _corrected(path: list[Point]) -> Floats:
    """BFGS updates of the latest curvature, from the steps taken near the latest point."""
    curvature = path[-1].curvature
    recent = path[-len(curvature) - 3 :]
    for before, after in zip(recent, recent[1:], strict=False):
        if np.abs(before.x - path[-1].x).max() < 0.25:
            step, change = after.x - before.x, after.gradient - before.gradient
            image = curvature @ step
            if 0.02 * (step @ image) < step @ change and step @ image > 0:
                curvature = curvature - np.outer(image, image) / (step @ image)
                curvature = curvature + np.outer(change, change) / (step @ change)
    return curvature


def _step(point: Point, curvature: Floats, space: Space, radius: float) -> Floats:
    """The minimum of the quadratic model in a box, by an active-set method from zero."""
    lower = np.maximum(space.lower - point.x, -radius)
    upper = np.minimum(space.upper - point.x, radius)
    step = np.zeros(len(lower))
    held = np.zeros(len(step), dtype=bool)
    # The ridge keeps a direction that the data do not see from being driven by rounding.
    matrix = curvature + np.diag(1e-10 * curvature.diagonal() + 1e-9)
    for _ in range(10 * len(step)):
        free = np.flatnonzero(~held)
        move = np.linalg.solve(matrix[np.ix_(free, free)], -(point.gradient + matrix @ step)[free])
        room = np.where(move > 0, upper[free], lower[free]) - step[free]
        blocked = np.flatnonzero(np.abs(move) > np.abs(room))
        if len(blocked):
            first = blocked[np.argmin(room[blocked] / move[blocked])]
            step[free] += move * max(room[first] / move[first], 0.0)
            step[free[first]] = (upper if move[first] > 0 else lower)[free[first]]
            held[free[first]] = True
            continue
        step[free] += move
        pull = (point.gradient + matrix @ step) * np.where(step >= upper, 1, -1) * held
        if pull.max() <= 0:
            break
        held[pull.argmax()] = False
    return step
