"""The exact analysis, x_a = x_b + BHᵀ(HBHᵀ + R)⁻¹(y − Hx_b), with its error covariance."""

from typing import Literal

from numpy.typing import ArrayLike

from sparsecov.analysis.gain import Gain
from sparsecov.analysis.problem import ErrorLike, OperatorLike, Problem
from sparsecov.analysis.result import Analysis
from sparsecov.analysis.reuse import kept_gain
from sparsecov.covariance.base import Covariance, copy_with
from sparsecov.errors import InputError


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
    wanted = "exact" if solver == "auto" else solver
    parts = covariance, problem.operator, problem.errors
    gain = kept_gain(*parts, lambda: Gain(*parts, solver=wanted))
    increment, distance = gain.update(problem.innovation)
    posterior = gain.posterior
    return Analysis._of(
        problem,
        f"exact-{gain.solver}",
        increment,
        posterior.diagonal(),
        chi_square=distance / len(problem.innovation),
        _gain=gain,
        covariance=copy_with(posterior, mean=problem.background + increment, grid=covariance.grid),
    )
