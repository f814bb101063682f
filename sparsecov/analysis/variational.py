"""Matrix-free 3D-Var in the control variable u, where x = x_b + Uu and B = UUᵀ.

J(u) = uᵀu/2 + (d − HUu)ᵀR⁻¹(d − HUu)/2 (Ueno and Tsuchiya 2009, section 7.5).
"""

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Seed, whole_number
from sparsecov.analysis.gain import Gain
from sparsecov.analysis.problem import ErrorLike, OperatorLike, Problem
from sparsecov.analysis.result import Analysis, History
from sparsecov.covariance.base import Covariance
from sparsecov.errors import ConvergenceError, InputError


def variational_analysis(
    covariance: Covariance,
    operator: OperatorLike,
    values: ArrayLike,
    *,
    error_variance: ErrorLike,
    background: ArrayLike | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 2000,
    n_draws: int = 0,
    rng: Seed = None,
) -> Analysis:
    """Minimize the 3D-Var cost by preconditioned conjugate gradients, using only products.

    It stops when the gradient's norm has fallen by the factor `tolerance`. The Hessian is at
    least I, so that norm bounds every variable's error in units of its background standard
    deviation. The other arguments are those of `optimal_interpolation`.

    With `n_draws`, the variance is estimated from so many further analyses of simulated errors,
    and the result's `variance_relative_error` is √(2 / `n_draws`).

    Returns:
        The `Analysis`, in the form and units of the background, with the iteration's `history`.

    Raises:
        ConvergenceError: its `last_iterate` is the unconverged `Analysis`, with its history.

    Examples:
        >>> prior = sparsecov.DenseCovariance([[1.0, 0.5], [0.5, 1.0]])
        >>> sparsecov.analysis.variational_analysis(
        ...     prior, np.array([[1.0, 0.0]]), [2.0], error_variance=1.0
        ... ).analysis
        array([1. , 0.5])
    """
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, not {tolerance}")
    limit = whole_number(max_iterations, "max_iterations", minimum=1)
    n_draws = whole_number(n_draws, "n_draws")
    problem = Problem.of(covariance, operator, values, error_variance, background)
    innovation = problem.innovation
    gain = Gain(
        covariance, problem.operator, problem.errors, solver="iterative", max_iterations=limit
    )
    gain.iterative.expect(n_draws, 1e-4)
    with gain.signal.iterating():
        weights, costs, norms = gain.iterative.minimize(innovation, tolerance)
    increment = gain.signal.spread(weights[None])[0]
    converged = norms[-1] <= tolerance * norms[0] < np.inf
    variance = gain.drawn_variance(n_draws, rng) if converged and n_draws else None
    result = Analysis._of(
        problem,
        "3dvar",
        increment,
        variance,
        variance_relative_error=None if variance is None else (2 / n_draws) ** 0.5,
        chi_square=2 * float(costs[-1]) / len(innovation),
        history=History(costs, norms),
        _gain=gain if converged else None,
    )
    if not converged:
        raise ConvergenceError(
            f"3D-Var left {norms[-1] / norms[0]:.2g} of its first gradient after "
            f"{len(norms) - 1} iterations, and the tolerance is {tolerance:g}; allow more "
            "iterations, loosen the tolerance, or use the exact analysis",
            result,
        )
    return result
