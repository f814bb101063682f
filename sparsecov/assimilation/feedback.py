"""Every row of the input, with what an assimilation made of it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov._atomic import PathLike
from sparsecov.assimilation.observations import WITHHELD, Observations
from sparsecov.errors import InputError


def feedback_table(
    observations: Observations,
    background: Floats,
    analysis: Floats,
    background_error: Floats | None,
    analysis_error: Floats | None,
) -> pd.DataFrame:
    """The arrays have a value for each row of `observations.seen_operator`.

    Errors are standard deviations, or None if the method gives none.
    """
    seen, unknown = observations.seen, np.full(len(background), np.nan)
    values, error = observations.values[seen], observations.deviations[seen]
    analysis_error = unknown if analysis_error is None else analysis_error
    deviations = (values - analysis) / np.hypot(error, analysis_error)
    columns = {
        "background": background,
        "analysis": analysis,
        "innovation": values - background,
        "analysis_residual": values - analysis,
        "observation_error": error,
        "background_error": unknown if background_error is None else background_error,
        "analysis_error": analysis_error,
        "withheld_deviations": np.where(observations.status[seen] == WITHHELD, deviations, np.nan),
    }
    table = observations.table.rename(columns={"status": "input_status"})
    rows = replace(observations, table=table).input_rows()
    status = rows.pop("status")
    rows = rows.rename(columns={name: f"input_{name}" for name in columns})
    rows = rows.loc[:, ~rows.columns.duplicated(keep="last")]
    return rows.join(pd.DataFrame(columns, index=table.index[seen])).assign(status=status)


def check_feedback_path(path: PathLike | None) -> None:
    if path is not None and Path(path).suffix.lower() not in ("", ".csv", ".txt", ".gz"):
        raise InputError(f"feedback is written as CSV, so name it .csv or .csv.gz, not {path}")
