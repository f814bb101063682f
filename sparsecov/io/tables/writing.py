"""Writing a table as CSV."""

from typing import Any

import pandas as pd

from sparsecov._atomic import PathLike, replacing


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """Write the whole file or nothing."""
    table = table.apply(lambda column: column.map(_inert) if column.dtype.kind == "O" else column)
    with replacing(path) as partial:
        table.rename(columns=_inert).to_csv(partial, index=False)


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would take for a formula stays text behind an apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell
