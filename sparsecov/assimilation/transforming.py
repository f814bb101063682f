"""`Observations` in the space of a model that holds logarithms.

States go there and back by `to_transformed` and `from_transformed` of `geometry/transforms.py`.
"""

from dataclasses import replace

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.analysis.transformed import impossible, transformed_reports
from sparsecov.assimilation.observations import Observations
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.errors import InputError, counted, warn
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.transforms import logged

NEGATIVE = "negative"


def transformed_observations(
    observations: Observations, layout: Layout, background: Floats
) -> Observations:
    """The values and R of the used rows as the model holds them, for a `Gain`.

    `background` (n,) is transformed already. Rows that are not used keep the user's units.
    """
    if (
        not logged(layout)
        or not (observations := without_negative(observations, layout)).used.any()
    ):
        return observations
    used, values = observations.used, observations.values.copy()
    values[used], errors = transformed_reports(
        layout, observations.operator, values[used], _errors(observations), background
    )
    table = observations.table.assign(value=values)
    if observations.correlated is not None:
        return replace(observations, table=table, correlated=errors)
    variance = np.array(observations.variance)
    variance[used] = errors.diagonal()
    return replace(observations, table=table, variance=variance)


def without_negative(observations: Observations, layout: Layout) -> Observations:
    """Leave out, with a warning, the reports that no logarithm and no noise could give."""
    if not logged(layout) or observations.errors is None or not (used := observations.used).any():
        return observations
    variance, rows = _errors(observations).diagonal(), np.zeros(len(used), dtype=bool)
    rows[used] = impossible(layout, observations.operator, observations.values[used], variance)
    if not rows.any():
        return observations
    warn(
        f"left out {counted(int(rows.sum()), 'observation')} far below zero, down to "
        f"{observations.values[rows].min():.4g}, since the model holds a logarithm"
    )
    return observations.leaving_out(rows, NEGATIVE)


def _errors(observations: Observations) -> Covariance:
    if (errors := observations.errors) is None:
        raise InputError(
            "the model holds logarithms, so the observations need an error in their own units; "
            "give --sigma-o, which tune corrects by a factor"
        )
    return errors if isinstance(errors, Covariance) else DiagonalCovariance(errors)
