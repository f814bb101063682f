"""The feedback of sparsecov's own analyses."""

from dataclasses import replace

import pandas as pd

from sparsecov.io.tables.raw import HIDDEN, Quality, RawTable
from sparsecov.io.tables.request import Request

_MARKS = {"value", "innovation", "analysis_residual", "background_error", "status"}
_FLAG = f"{HIDDEN}status"


def is_feedback(table: RawTable) -> bool:
    return {*table.cells} >= _MARKS


def read(table: RawTable, request: Request) -> RawTable:
    """As residuals, the innovations of the used and the withheld reports are the values."""
    if request.kind != "residuals":
        return table
    cells, status = table.cells, table.cells["status"].astype(str)
    flags, words = pd.factorize(pd.concat([pd.Series(["used", "withheld", "rejected"]), status]))
    if not request.named_values:
        cells = cells.drop(columns="observation", errors="ignore")
        cells = cells.rename(columns={"value": "observation", "innovation": "value"})
    # Desroziers' identities hold only where the analysis used the report.
    residual = cells["analysis_residual"].where(status == "used")
    return replace(
        table,
        cells=cells.assign(analysis_residual=residual, **{_FLAG: flags[3:]}),
        origins={} if request.named_values else {"value": "the feedback's innovation"},
        quality=Quality(_FLAG, {0, 1}, dict(enumerate(words)), "the analysis"),
    )
