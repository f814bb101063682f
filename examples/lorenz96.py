"""The Lorenz-96 model with its derivatives, for the examples that tune an assimilation of it."""

import numpy as np

STEP = 0.05  # About six hours.


def shifted(x, by):
    """x[i + by] around the ring, on the last axis."""
    return np.concatenate([x[..., by:], x[..., :by]], axis=-1)


def tendency(x, forcing):
    return (shifted(x, 1) - shifted(x, -2)) * shifted(x, -1) - x + forcing


def step(x, forcing=8.0):
    """One step of the classical Runge-Kutta scheme."""
    first = tendency(x, forcing)
    second = tendency(x + STEP / 2 * first, forcing)
    third = tendency(x + STEP / 2 * second, forcing)
    fourth = tendency(x + STEP * third, forcing)
    return x + STEP / 6 * (first + 2 * second + 2 * third + fourth)


def step_adjoint(x, gradient, forcing=8.0):
    """Carry gradients (..., n) with respect to step(x) back to x."""
    stages = [x]
    for fraction in 0.5, 0.5, 1.0:
        stages.append(x + fraction * STEP * tendency(stages[-1], forcing))
    total, later = gradient, 0.0
    for stage, weight, fraction in zip(stages[::-1], (1, 2, 2, 1), (0, 1, 0.5, 0.5), strict=True):
        later = _tendency_adjoint(stage, STEP * (weight / 6 * gradient + fraction * later))
        total = total + later
    return total


def spun_up(size, rng):
    """A state on the attractor."""
    x = 8 + rng.standard_normal(size)
    for _ in range(200):
        x = step(x)
    return x


def _tendency_adjoint(x, gradient):
    advected = gradient * shifted(x, -1)
    advecting = gradient * (shifted(x, 1) - shifted(x, -2))
    return shifted(advected, -1) - shifted(advected, 2) + shifted(advecting, 1) - gradient
