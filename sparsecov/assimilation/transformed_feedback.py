"""The feedback of an analysis of logarithms, in the user's units."""

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov.analysis.transformed import (
    logged_rows,
    mean_square_error,
    reported,
    transformed_reports,
)
from sparsecov.assimilation.feedback import feedback_table
from sparsecov.assimilation.observations import WITHHELD, Observations
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.geometry.layout import Layout


def transformed_feedback(
    observations: Observations,
    layout: Layout,
    background: Floats,
    analysis: Floats,
    background_error: Floats | None,
    analysis_error: Floats | None,
) -> pd.DataFrame:
    """`feedback_table`, from transformed states (n,) and their errors at the reports."""
    operator, seen = observations.seen_operator, observations.seen

    def in_units(state: Floats, error: Floats | None) -> Floats | None:
        if error is not None:
            error, logs = error.copy(), operator @ state
            for _, rows in logged_rows(layout, operator):
                error[rows] = np.sqrt(mean_square_error(logs[rows], error[rows] ** 2))
        return error

    table = feedback_table(
        observations,
        reported(layout, operator, operator @ background),
        reported(layout, operator, operator @ analysis),
        in_units(background, background_error),
        in_units(analysis, analysis_error),
    )
    # The bars are symmetric only among logarithms, so the withheld are judged there.
    rows = observations.status == WITHHELD
    if analysis_error is not None and rows.any():
        own = operator[np.flatnonzero(rows[seen])]
        errors = DiagonalCovariance(observations.deviations[rows] ** 2)
        logs, held = transformed_reports(layout, own, observations.values[rows], errors, analysis)
        spread = np.sqrt(held.diagonal() + analysis_error[rows[seen]] ** 2)
        labels = observations.table.index[rows]
        table.loc[labels, "withheld_deviations"] = (logs - own @ analysis) / spread
    return table
