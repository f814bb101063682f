"""The one choice among the gain's solvers, from costs that are known before anything is formed."""

import logging
import math
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsecov.covariance.base import Covariance, inverse_entries, layout_of, sparse_inverse
from sparsecov.covariance.multiscale import regressions_of
from sparsecov.covariance.sums import SumCovariance
from sparsecov.errors import InputError
from sparsecov.linalg.memory import available_bytes, require_memory

_log = logging.getLogger(__name__)

Solver = Literal["precision", "observation", "iterative"]

# Beyond this ratio of HᵀR⁻¹H to B⁻¹, their sum keeps fewer than six digits of B⁻¹.
_LARGEST_RATIO = 1e10
# The dense system takes a product for each observation. The iterative solver takes about so many
# to begin, and for each solve.
_PRODUCTS_TO_BEGIN, _PRODUCTS_A_SOLVE, _LARGEST_DENSE = 400, 30, 6000
# In a search for λ one eigendecomposition serves every value, and a factor only one. A multiscale
# model's long edges also fill the factor: 400 entries a variable at 10⁴ variables, 800 at 10⁵.
_DECOMPOSED, _MULTISCALE_DECOMPOSED, _MULTISCALE_FACTORED = 300, 2000, 20_000


class Cost(NamedTuple):
    """Rough seconds of one core, and bytes."""

    seconds: float
    bytes: float
    solver: Solver


def choose_solver(
    covariance: Covariance,
    operator: Any,
    errors: Covariance,
    wanted: str,
    *,
    n_solves: int = 1,
) -> Solver:
    """Return the solver for what is `wanted`, or raise if that cannot be had.

    Besides the choices of `Gain`, that may be "exact-scan" or "random-scan": a search for the
    weight of B, with exact or with random traces.
    """
    count, is_multiscale = errors.size, regressions_of(covariance) is not None
    entries = inverse_entries(covariance)
    if wanted.endswith("scan"):
        other: Solver = "observation" if wanted == "exact-scan" else "iterative"
        few = _MULTISCALE_DECOMPOSED if is_multiscale else _DECOMPOSED
        if not is_sparse(covariance, operator, errors) or (other == "observation" and count <= few):
            return other
        filled = _observed_entries(operator) + (entries or 0) > 0.2 * covariance.size**2
        too_wide = is_multiscale and covariance.size > _MULTISCALE_FACTORED
        return other if filled or too_wide else "precision"
    if wanted in ("observation", "iterative"):
        return "observation" if wanted == "observation" else "iterative"
    if wanted == "exact" and (cost := _cheapest_exact(covariance, count)):
        require_memory(cost.bytes, "the exact analysis", "use 3D-Var, with draws for its variance")
        if cost.seconds > 10:
            _log.info("the exact analysis will take about %s", _duration(cost.seconds))
        if cost.solver == "observation":
            return "observation"
    if not (wanted == "auto" and is_multiscale):
        if (obstacle := _obstacle_to_precision(covariance, operator, errors)) is None:
            return "precision"
        if wanted == "precision":
            raise InputError(f"the precision solver does not apply: {obstacle}; use solver='auto'")
    few = min(_PRODUCTS_TO_BEGIN + _PRODUCTS_A_SOLVE * n_solves, _LARGEST_DENSE)
    return "observation" if wanted == "exact" or count <= few else "iterative"


def is_sparse(covariance: Covariance, operator: Any, errors: Covariance) -> bool:
    """Whether B⁻¹, H and R⁻¹ can all be had as sparse matrices."""
    return sp.issparse(operator) and None not in map(inverse_entries, (covariance, errors))


def obstacle_to_exact(covariance: Covariance, n_observations: int) -> str | None:
    """Why 3D-Var with sampled variances is the better way, if it is."""
    if (cost := _cheapest_exact(covariance, n_observations)) is None:
        return None
    if cost.bytes > available_bytes():
        return f"would need about {cost.bytes / 1e9:.2g} GB of memory"
    if cost.seconds > max(30, 3e-4 * covariance.size):  # five times as long as the draws
        return f"would take some {_duration(cost.seconds)}"
    return None


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"


def _observed_entries(operator: sp.csr_array) -> float:
    """Each observation adds the square of its number of variables to HᵀR⁻¹H."""
    return float(np.square(np.diff(operator.indptr), dtype=float).sum())


def _obstacle_to_precision(covariance: Covariance, operator: Any, errors: Covariance) -> str | None:
    if not is_sparse(covariance, operator, errors):
        return "B⁻¹, R⁻¹ and H are not all sparse matrices"
    if _observed_entries(operator) > 100 * sum(operator.shape) + 1e6:
        return "some observations touch so many variables that HᵀR⁻¹H is nearly dense"
    factor = regressions_of(covariance)
    prior = sparse_inverse(covariance).diagonal() if factor is None else factor.precision_diagonal()
    if np.any(
        operator.power(2).T @ sparse_inverse(errors).diagonal() > _LARGEST_RATIO * abs(prior)
    ):
        return "the observations are so accurate that B⁻¹ would be lost in rounding"
    return None


def _cheapest_exact(covariance: Covariance, n_observations: int) -> Cost | None:
    """The faster solver of those that fit in memory, or else the smaller. None unless the model
    is multiscale, or a sum with such a term."""
    terms = covariance.terms if isinstance(covariance, SumCovariance) else (covariance,)
    factors = [factor for term in terms if (factor := regressions_of(term)) is not None]
    if not factors:
        return None
    size, count = covariance.size, float(n_observations)
    breadth = max(sum(len(factor.weight) for factor in factors) / size / 30, 0.2)
    seconds = breadth * size * (1e-7 * count + 5e-5) + count**3 / 2e10
    costs = [Cost(seconds, 8 * count**2 + 300.0 * size, "observation")]
    if regressions_of(covariance) is not None:
        # Separators cut through all layers, and K reaches twice as far as the parents.
        front = size * breadth * min(max(len(layout_of(covariance).layers), 1), 20)
        costs.append(Cost(1.5e-6 * front**1.5, 2.4e3 * front * math.log2(size + 1), "precision"))
    fitting = [cost for cost in costs if cost.bytes <= available_bytes()]
    return min(fitting) if fitting else min(costs, key=lambda cost: cost.bytes)
