"""The background, the analysis and their errors, at the places of the reports."""

import logging

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sparsecov._arrays import Floats
from sparsecov.analysis.observed_variance import observed_variance
from sparsecov.analysis.result import (
    Analysis,
    fields_of,
    gain_of,
    layout_of_analysis,
    transformed_of,
)
from sparsecov.analysis.signal import signal_of
from sparsecov.assimilation.feedback import feedback_table
from sparsecov.assimilation.observations import Observations
from sparsecov.assimilation.transformed_feedback import transformed_feedback
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.precision import SparsePrecision

_log = logging.getLogger(__name__)

# Beyond so many reports, a product for each costs far more than 3D-Var did.
_MOST_EXACT, _DRAWS = 5000, 256


def feedback_of(
    result: Analysis, observations: Observations, prior: Covariance | None
) -> pd.DataFrame:
    """The feedback of an analysis that used B = `prior`, or none."""
    operator, fields = observations.seen_operator, fields_of(result)
    before = None if prior is None else _background_error(prior, operator)
    errors = before, _analysis_error(result, operator)
    if held := transformed_of(result):
        return transformed_feedback(observations, layout_of_analysis(result), *held[:2], *errors)
    analysis = operator @ fields["analysis"]
    background = analysis - operator @ fields["increment"]
    return feedback_table(observations, background, analysis, *errors)


def _background_error(prior: Covariance, operator: sp.csr_array) -> Floats:
    if operator.shape[0] <= _MOST_EXACT or isinstance(prior, SparsePrecision):
        return np.sqrt(observed_variance(prior, operator))
    _log.warning("with so many observations, background_error is from draws, each ±4%")
    draws = signal_of(prior, operator).probes(_DRAWS, np.random.default_rng(0))
    return np.sqrt(np.mean(draws**2, axis=0))


def _analysis_error(result: Analysis, operator: sp.csr_array) -> Floats | None:
    if result.covariance is not None:
        return np.sqrt(observed_variance(result.covariance, operator))
    if result.variance is None:
        return None
    if (gain := gain_of(result)) is None or result.variance_relative_error is None:
        # Local interpolation knows no covariances between cells. This is the upper bound.
        variance = held[2] if (held := transformed_of(result)) else fields_of(result)["variance"]
        return abs(operator) @ np.sqrt(np.asarray(variance))
    count = round(2 / result.variance_relative_error**2)
    squares = sum(np.square(operator @ draws.T).sum(axis=1) for draws in gain.draws(count, 0))
    return np.sqrt(squares / count)
