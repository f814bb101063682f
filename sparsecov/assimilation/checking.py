"""Rejecting observations that the background and the other observations contradict."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats, positive_number
from sparsecov.analysis.gain import Gain
from sparsecov.analysis.leave_one_out import LeaveOneOut
from sparsecov.analysis.problem import error_covariance
from sparsecov.assimilation.observations import REJECTED, WITHHELD, Observations
from sparsecov.assimilation.transforming import transformed_observations, without_negative
from sparsecov.covariance.base import Covariance, layout_of
from sparsecov.errors import counted, warn
from sparsecov.geometry.transforms import logged

_log = logging.getLogger(__name__)

# Up to so many, the dense system is cheap, and settles the check in one pass.
_MOST_DENSE = 1000
# Gaussian errors lie so many deviations off once in 5·10⁸ reports.
_GROSS = 6


def checked(
    observations: Observations, covariance: Covariance, background: Floats, k: float
) -> Observations:
    """Give the status `REJECTED` to those over `k` deviations from their leave-one-out prediction.

    The observations must have their R, and `background` is a vector (n,), transformed as the
    model is. None may be left.
    """
    positive_number(k, "check")
    observations, approximate = without_negative(observations, layout_of(covariance)), False
    while count := int(observations.used.sum()):
        used, operator = observations.used, observations.operator
        held = transformed_observations(observations, layout_of(covariance), background)
        errors = error_covariance(held.errors, np.ones(count, dtype=bool))  # type: ignore[arg-type]
        # The preconditioner needs places.
        dense = count <= _MOST_DENSE or not layout_of(covariance).quantities
        solver = "observation" if dense else "auto"
        gain = Gain(covariance, operator, errors, solver=solver, n_solves=50, variances=False)
        approximate |= gain.solver == "iterative"
        rows, innovation = used.copy(), held.values[used] - operator @ background
        rows[used] = LeaveOneOut(gain).outliers(innovation, k)
        if rows.any():
            observations = observations.leaving_out(rows, REJECTED)
        if gain.solver == "observation" or not rows.any():
            break
    if approximate:
        _log.warning("with so many observations, the check's standard deviations are approximate")
    return observations


def screened(
    observations: Observations,
    covariance: Covariance,
    background: Floats,
    check: float | None,
    held: NDArray[np.bool_],
) -> Observations:
    """Withhold the rows that are `held` (p,), and check if that is asked for.

    The withheld have no say in which others are used. Gross errors among them are rejected too.
    """
    kept = observations.leaving_out(held, WITHHELD) if held.any() else observations
    if check is None:
        return kept
    kept = checked(kept, covariance, background, check)
    if not held.any():
        return kept
    gross = checked(observations, covariance, background, check).status == REJECTED
    return replace(kept, status=np.where(gross & (kept.status == WITHHELD), REJECTED, kept.status))


def warn_of_gross_errors(
    observations: Observations, innovation: Floats, residual: Floats, gain: Gain | None
) -> None:
    """Name the check if a few used reports stand out, by what the analysis has at hand."""
    # The departures are in the user's units, which a gain of logarithms cannot take.
    gain = None if gain and logged(layout_of(gain.signal.covariance)) else gain
    if gain and gain.solver == "observation" and len(residual) <= _MOST_DENSE:
        sizes = abs(LeaveOneOut(gain).deviations(innovation))
    else:
        # With independent errors this is a lower bound on the leave-one-out deviation.
        sizes = abs(residual) / observations.deviations[observations.used]
    if count := np.count_nonzero(sizes > _GROSS * max(1, 1.48 * float(np.median(sizes)))):
        warn(
            f"the background and the other reports contradict {counted(int(count), 'report')} "
            f"by over {_GROSS} standard deviations; --check 4 rejects gross errors"
        )
