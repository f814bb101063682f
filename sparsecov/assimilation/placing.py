"""Placing observations on a model: H, and the layer and quantity that each one sees."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import NDArray

from sparsecov._arrays import Indices
from sparsecov.analysis.level_conversion import ScaledLevels
from sparsecov.analysis.operator import ObservationOperator
from sparsecov.analysis.problem import usable
from sparsecov.analysis.state_operator import is_projected, quantity_called, quantity_numbers
from sparsecov.assimilation.observations import ON_LAND, OUTSIDE, USED, Observations, level_scale_of
from sparsecov.cf.units import units_differ
from sparsecov.covariance.base import Covariance, layout_of
from sparsecov.errors import InputError, counted, warn
from sparsecov.geometry.layout import Layout


def place(
    frame: pd.DataFrame, covariance: Covariance, interpolation: str, each_time: bool = False
) -> Observations:
    """The rows of a table with their H, and the status of those that the model cannot see."""
    layout, time = layout_of(covariance), () if each_time else ("time",)
    if layout.grid is None:
        operator = operator_for(covariance, frame, interpolation)
        _warn_if_mixed(frame, time)
        _warn_of_unused_levels(layout, frame)
    else:
        others = _of_other_quantities(layout, frame)
        level = ["level"] if layout.quantities[0].selected_level is None else []
        _warn_if_mixed(frame[~others], (*time, *level, "type", "variable"))
        operator = operator_for(covariance, frame.filter(["lat", "lon", "level"]), interpolation)
    status = np.select([operator.outside, operator.on_land], [OUTSIDE, ON_LAND], USED)
    placed = Observations(frame, status.astype(object), operator.matrix, is_projected(layout))
    return placed.leaving_out(others, OUTSIDE) if layout.grid and others.any() else placed


def _of_other_quantities(layout: Layout, frame: pd.DataFrame) -> NDArray[np.bool_]:
    """The rows that are known not to observe a model of one layer, whose name is often informal."""
    quantity = layout.quantities[0]
    if "variable" not in frame or quantity.places[0].name is None:
        return np.zeros(len(frame), dtype=bool)
    names = [str(name) for name in frame["variable"].dropna().unique()]
    strangers = [name for name in names if quantity_called(layout, name) < 0]
    beside = str(quantity.attrs.get("other_quantities", "")).lower().split()
    others = [name for name in strangers if name.lower() in beside]
    rows = frame["variable"].isin(others).to_numpy()
    if strangers:
        problem = f"the model is of {quantity.name}, and not of {', '.join(others or strangers)}"
        remedy = f"if they are the same, say --observes {(others or strangers)[0]}={quantity.name}"
        if rows.all():
            raise InputError(f"{problem}; {remedy}")
        fate = f"that leaves {counted(int(rows.sum()), 'observation')} outside" if others else ""
        warn(f"{problem}; {fate or 'all are taken to observe it'}; {remedy}")
    return rows


def warn_of_unusable(observations: Observations) -> None:
    """Say how many lie outside or on land, and refuse a table that has no others."""
    status = observations.status
    usable(ObservationOperator(observations.operator, status == OUTSIDE, status == ON_LAND))


def operator_for(covariance: Covariance, frame: pd.DataFrame, method: Any) -> ObservationOperator:
    names = ["x", "y"] if is_projected(layout_of(covariance)) else ["lat", "lon"]
    columns: dict[str, Any] = {n: frame[n].to_numpy() for n in (*names, "variable") if n in frame}
    if "level" in frame:
        columns["level"] = ScaledLevels(frame["level"].to_numpy(), level_scale_of(frame))
    return ObservationOperator.from_model(covariance, **columns, method=method)


def observed_quantities(layout: Layout, frame: pd.DataFrame) -> Indices:
    variable = frame["variable"].to_numpy() if "variable" in frame else None
    return quantity_numbers(layout, variable, len(frame))


def _warn_of_unused_levels(layout: Layout, frame: pd.DataFrame) -> None:
    numbers = observed_quantities(layout, frame)
    for k, quantity in enumerate(layout.state if "level" in frame else ()):
        placed = quantity.levels or quantity.selected_level
        if not placed and (count := frame["level"][numbers == k].nunique()) > 1:
            warn(
                f"the table has {count} different levels of {quantity.name}, and the model one, "
                "which all are taken to observe; choose among them with --where level=..."
            )


def observed_layers(layout: Layout, operator: sp.csr_array) -> Indices:
    """The layer that weighs most in each row."""
    rows = sp.coo_array(operator)
    places = rows.row, layout.layer_numbers()[rows.col]
    shape = rows.shape[0], len(layout.layers)
    return sp.csr_array((rows.data, places), shape=shape).argmax(axis=1)


def unlike_quantities(layout: Layout, operator: sp.csr_array) -> list[str]:
    """The names of the observed quantities if their units differ, or else an empty list."""
    if len(layout.state) < 2:
        return []
    numbers = np.unique(layout.layer_numbers()[operator.indices])
    seen = list(dict.fromkeys(layout.layers[number].quantity for number in numbers))
    units = [quantity.attrs.get("units") for quantity in seen]
    unlike = any(units_differ(first, second) for first in units for second in units)
    return [quantity.name for quantity in seen] if unlike else []


def _warn_if_mixed(frame: pd.DataFrame, columns: tuple[str, ...]) -> None:
    for column in columns:
        if column in frame and (count := frame[column].nunique()) > 1:
            warn(
                f"the table has {count} different {column}s, and all are taken to observe the "
                f"same field; choose among them with --where {column}=..."
                + ", or analyze with --each-time"
                * (column == "time")
            )
