"""Rejecting observations that the background and the other observations contradict."""

import logging

import numpy as np

from sparsecov._arrays import Floats, positive_number
from sparsecov.analysis.gain import Gain
from sparsecov.analysis.leave_one_out import LeaveOneOut
from sparsecov.analysis.problem import error_covariance
from sparsecov.assimilation.observations import REJECTED, Observations
from sparsecov.covariance.base import Covariance, layout_of

_log = logging.getLogger(__name__)

# Up to so many, the dense system is cheap, and settles the check in one pass.
_MOST_DENSE = 1000


def checked(
    observations: Observations, covariance: Covariance, background: Floats, k: float
) -> Observations:
    """Give the status `REJECTED` to those over `k` deviations from their leave-one-out prediction.

    The observations must have their R, and `background` is a vector (n,). None may be left.
    """
    positive_number(k, "check")
    approximate = False
    while count := int(observations.used.sum()):
        used, operator = observations.used, observations.operator
        errors = error_covariance(observations.errors, np.ones(count, dtype=bool))  # type: ignore[arg-type]
        # The preconditioner needs places.
        dense = count <= _MOST_DENSE or not layout_of(covariance).quantities
        solver = "observation" if dense else "auto"
        gain = Gain(covariance, operator, errors, solver=solver, n_solves=50, variances=False)
        approximate |= gain.solver == "iterative"
        rows, innovation = used.copy(), observations.values[used] - operator @ background
        rows[used] = LeaveOneOut(gain).outliers(innovation, k)
        if rows.any():
            observations = observations.leaving_out(rows, REJECTED)
        if gain.solver == "observation" or not rows.any():
            break
    if approximate:
        _log.warning("with so many observations, the check's standard deviations are approximate")
    return observations
