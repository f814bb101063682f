"""The exact analysis, x_a = x_b + BHᵀ(HBHᵀ + R)⁻¹(y − Hx_b), with its error covariance."""

from typing import Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats
from sparsecov.analysis.costs import cheapest_exact
from sparsecov.analysis.observation_space import ConditionedCovariance
from sparsecov.analysis.posterior import PosteriorPrecision
from sparsecov.analysis.problem import ErrorLike, OperatorLike, Problem
from sparsecov.analysis.result import Analysis
from sparsecov.covariance.base import Covariance, copy_with, sparse_inverse
from sparsecov.covariance.precision import already_factored
from sparsecov.errors import InputError
from sparsecov.linalg.cholesky import NotPositiveDefiniteError
from sparsecov.linalg.memory import require_memory

# Beyond this ratio of HᵀR⁻¹H to B⁻¹, their sum keeps fewer than six digits of B⁻¹.
_LARGEST_RATIO = 1e10


def optimal_interpolation(
    covariance: Covariance,
    operator: OperatorLike,
    values: ArrayLike,
    *,
    error_variance: ErrorLike,
    background: ArrayLike | None = None,
    solver: Literal["auto", "precision", "observation"] = "auto",
) -> Analysis:
    """Analyse all observations at once, with the exact error variance of every variable.

    Args:
        covariance: B.
        operator: H, as an `ObservationOperator`, a matrix (p, n) or a `LinearOperator`.
        values: the observations (p,).
        error_variance: R, as a number, a variance for each observation, or a `Covariance`.
        background: x_b, as a vector (n,), a field on the grid or a number; by default the
            covariance's mean.
        solver: "precision" factors the sparse B⁻¹ + HᵀR⁻¹H, and "observation" the dense
            HBHᵀ + R. "auto" takes the first wherever it applies, or for a multiscale model the
            cheaper.

    Returns:
        The `Analysis`. Its `analysis` and `increment` have the form and units of the background,
        and its `variance` their square.

    Raises:
        InputError: if the shapes disagree, a value cannot be used, or the work cannot fit in
            memory.

    Examples:
        >>> prior = sparsecov.DenseCovariance([[1.0, 0.5], [0.5, 1.0]])
        >>> result = sparsecov.analysis.optimal_interpolation(
        ...     prior, np.array([[1.0, 0.0]]), [2.0], error_variance=1.0
        ... )
        >>> result.analysis, result.variance
        (array([1. , 0.5]), array([0.5  , 0.875]))
    """
    if solver not in ("auto", "precision", "observation"):
        raise InputError(f"solver must be auto, precision or observation, not {solver!r}")
    problem = Problem.of(covariance, operator, values, error_variance, background)
    if solver == "auto" and (cost := cheapest_exact(covariance, len(problem.innovation))):
        require_memory(cost.bytes, "the exact analysis", "use 3D-Var, with draws for its variance")
        solver = "observation" if cost.solver == "observation" else solver
    obstacle = None if solver == "observation" else _obstacle_to_precision(covariance, problem)
    if solver == "precision" and obstacle:
        raise InputError(f"the precision solver does not apply: {obstacle}; use solver='auto'")
    posterior: Covariance
    if solver == "observation" or obstacle:
        method = "observation"
        posterior = ConditionedCovariance(covariance, problem.operator, problem.errors)
        increment, distance = posterior._update(problem.innovation)
    else:
        method = "precision"
        posterior, increment, distance = _by_precision(covariance, problem)
    return Analysis._of(
        problem,
        f"exact-{method}",
        increment,
        posterior.diagonal(),
        chi_square=distance / len(problem.innovation),
        covariance=copy_with(posterior, mean=problem.background + increment, grid=covariance.grid),
    )


def _obstacle_to_precision(covariance: Covariance, problem: Problem) -> str | None:
    operator = problem.operator
    prior, errors = sparse_inverse(covariance), sparse_inverse(problem.errors)
    if prior is None or errors is None or not sp.issparse(operator):
        return "B⁻¹, R⁻¹ and H are not all sparse matrices"
    if np.square(np.diff(operator.indptr), dtype=float).sum() > 100 * sum(operator.shape) + 1e6:
        return "some observations touch so many variables that HᵀR⁻¹H is nearly dense"
    if np.any(operator.power(2).T @ errors.diagonal() > _LARGEST_RATIO * abs(prior.diagonal())):
        return "the observations are so accurate that B⁻¹ would be lost in rounding"
    return None


def _by_precision(covariance: Covariance, problem: Problem) -> tuple[Covariance, Floats, float]:
    """Return A, the increment, and dᵀ(HBHᵀ + R)⁻¹d."""
    operator, errors = problem.operator, problem.errors
    system = PosteriorPrecision(sparse_inverse(covariance), operator, sparse_inverse(errors))
    try:
        # The sum can be definite although a term is not, and the answer would look sound.
        system.symbolic.factor(system.prior)
        errors.logdet()
        factor = system.factor()
    except NotPositiveDefiniteError:
        raise InputError(
            "the precision matrix is not positive definite, so it is no covariance's inverse; "
            "check its values, or fit the model again"
        ) from None
    increment = factor.solve(operator.T @ errors.solve(problem.innovation))
    posterior = already_factored(system.pattern.matrix(system.values()), factor)
    # Twice the cost at its minimum, where an error in the increment counts only squared.
    residual = problem.innovation - operator @ increment
    distance = increment @ covariance.solve(increment) + residual @ errors.solve(residual)
    return posterior, increment, float(distance)
