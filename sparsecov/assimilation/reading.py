"""A user's table of observations, in the terms of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from sparsecov.analysis.state_operator import is_projected
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout
from sparsecov.io.tables.columns import role_by_name
from sparsecov.io.tables.reader import read_table, read_with_discards
from sparsecov.io.tables.request import Request


def read_observations(
    source: Any, layout: Layout, observes: Sequence[str], options: Mapping[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The kept rows and the discarded ones.

    `options` are those of `read_table`, and `observes` are NAME=QUANTITY.
    """
    defaults = dict(read_table.__kwdefaults__ or {}, kind="observations")
    if unknown := options.keys() - (defaults.keys() - {"kind", "required"}):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    request = Request.of(
        **{**defaults, **options},
        projected=is_projected(layout),
        one_quantity=layout.grid is not None,
        many_quantities=len(layout.quantities) > 1,
    )
    frame, discards = read_with_discards(source, request)
    return _with_model_names(layout, frame, observes), discards


def _with_model_names(layout: Layout, frame: pd.DataFrame, observes: Sequence[str]) -> pd.DataFrame:
    """The table with the variables that --observes names called as the model calls them."""
    present = frame["variable"].dropna().unique().tolist() if "variable" in frame else []
    quantities = [quantity.name for quantity in layout.quantities]
    renames = {}
    for part in {"u", "v"} & {*present} - {name.lower() for name in quantities}:
        # The model's uwnd or eastward_wind is the table's u.
        called = [(q.name, str(q.attrs.get("standard_name"))) for q in layout.state]
        if len(found := [names[0] for names in called if part in map(role_by_name, names)]) == 1:
            renames[part] = found[0]
    for words in observes:
        name, _, quantity = words.rpartition("=")
        if name not in present or quantity not in quantities:
            raise InputError(
                f"--observes {words} must join one of the table's variables "
                f"({', '.join(map(str, present)) or 'it has none'}) to one of the model's "
                f"({', '.join(quantities)}), as NAME=QUANTITY"
            )
        renames[name] = quantity
    if not renames:
        return frame
    return frame.assign(variable=frame["variable"].astype(object).replace(renames))
