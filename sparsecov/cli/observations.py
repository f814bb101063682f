"""MODEL, OBS and the background, as every command that assimilates reads them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from sparsecov.cli.observation_errors import read_error_model
from sparsecov.cli.options import GRIDDED_FILE, INPUT_FILE, Callback
from sparsecov.cli.state_observations import (
    Sigma,
    operator_for,
    sigma_of_each,
    unlike_quantities,
    warn_of_unused_levels,
    with_model_names,
)
from sparsecov.cli.table_options import TableOptions, table_options
from sparsecov.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from sparsecov._arrays import Floats
    from sparsecov.analysis.operator import ObservationOperator
    from sparsecov.covariance.base import Covariance
    from sparsecov.geometry.grid import Grid
    from sparsecov.geometry.layout import Layout

_OPTIONS = (
    click.argument("model", type=INPUT_FILE),
    click.argument("observations", metavar="OBS", type=INPUT_FILE),
    click.option(
        "--background",
        type=GRIDDED_FILE,
        multiple=True,
        help="The background. Repeat it for quantities in several files.  "
        "[default: the model's mean]",
    ),
    click.option(
        "--background-var",
        metavar="[QUANTITY=]NAME",
        multiple=True,
        help="The background's variable, if there are several or it has another name.",
    ),
    click.option(
        "--sel",
        metavar="NAME=VALUE",
        multiple=True,
        help="Choose the background's time or level, as in time=2016-01. May be repeated.",
    ),
    click.option(
        "--interpolation",
        type=click.Choice(["auto", "bilinear", "nearest"]),
        default="auto",
        show_default=True,
        help="From the grid to the observations; auto is nearest on a curvilinear grid "
        "with no grid_mapping.",
    ),
    click.option(
        "--error-model",
        type=INPUT_FILE,
        help="A model file of the observations' correlated errors. The table's errors, or "
        "--sigma-o, are added to it.",
    ),
    click.option(
        "--observes",
        metavar="NAME=QUANTITY",
        multiple=True,
        help="The model's quantity for the table's variable NAME. May be repeated.",
    ),
    table_options,
)


@dataclass(frozen=True, eq=False)
class Inputs:
    """All p observations of the table, and the model that they are analysed with.

    Attributes:
        lat, lon: (p,); y and x on a projected mesh.
        error_variance: (p,), or None if neither the table nor the caller gave errors.
        correlated_errors: the whole of R, for the used observations only, or None.
        stated: whether the errors are "common" to all, from the "table", or from a "model".
    """

    covariance: Covariance
    grid: Grid | None
    operator: ObservationOperator
    lat: Floats
    lon: Floats
    values: Floats
    error_variance: Floats | None
    background: Floats
    correlated_errors: Covariance | None
    stated: str

    @property
    def layout(self) -> Layout:
        from sparsecov.covariance.base import layout_of

        return layout_of(self.covariance)


def observation_options(callback: Callback) -> Callback:
    """Add the arguments of `read_inputs`, except `sigma_o`."""
    for option in reversed(_OPTIONS):
        callback = option(callback)
    return callback


def input_paths(options: dict[str, Any]) -> list[Path | None]:
    """The files that `read_inputs` will read with these options."""
    return [
        options["model"],
        options["observations"],
        *options["background"],
        options["error_model"],
    ]


def read_inputs(
    *,
    model: Path,
    observations: Path,
    background: tuple[Path, ...],
    background_var: tuple[str, ...],
    sel: tuple[str, ...],
    interpolation: Literal["auto", "bilinear", "nearest"],
    error_model: Path | None,
    observes: tuple[str, ...],
    table: TableOptions,
    sigma_o: Sigma = None,
) -> Inputs:
    """Read the files. `sigma_o` is the error of the observations that have none of their own."""
    from sparsecov.analysis.operator import ObservationOperator
    from sparsecov.analysis.state_operator import is_projected
    from sparsecov.covariance.base import layout_of
    from sparsecov.io.model import load

    if not background and (background_var or sel):
        raise InputError("--background-var and --sel choose from a --background file; give one")
    covariance, state = _with_background(load(model), background, background_var, sel)
    layout, grid = layout_of(covariance), covariance.grid
    projected = is_projected(layout)
    frame = table.read(
        observations, kind="observations", projected=projected, one_quantity=grid is not None
    )
    frame = with_model_names(layout, frame, observes)
    names = ("y", "x", "value") if projected else ("lat", "lon", "value")
    lat, lon, values = (frame[name].to_numpy(dtype=float) for name in names)
    if grid is None:
        operator = operator_for(covariance, frame, interpolation)
        _warn_if_mixed(frame, ("time",))
        warn_of_unused_levels(layout, frame)
    else:
        _warn_if_mixed(frame, ("time", "level", "type", "variable"))
        operator = ObservationOperator.from_grid(grid, lat, lon, method=interpolation)
    variance, correlated = stated_variance(frame, sigma_of_each(layout, frame, sigma_o)), None
    own = "error" in frame and (frame["error"] > 0).any()
    stated = "table" if own or isinstance(sigma_o, dict) else "common"
    if stated == "common" and sigma_o and (unlike := unlike_quantities(layout, operator.matrix)):
        warn(
            f"one --sigma-o serves {', '.join(unlike)}, whose units differ; give each its own, as "
            f"in --sigma-o {unlike[0]}={sigma_o:g}"
        )
    if error_model is not None:
        operator, correlated = read_error_model(error_model, operator, frame, variance, layout)
        stated = "model"
    return Inputs(covariance, grid, operator, lat, lon, values, variance, state, correlated, stated)


def _with_background(
    covariance: Covariance, paths: tuple[Path, ...], names: tuple[str, ...], sel: tuple[str, ...]
) -> tuple[Covariance, Floats]:
    """The model, which has places now, and the background on them."""
    from sparsecov.covariance.base import layout_of
    from sparsecov.io.fields.background import read_background

    layout = layout_of(covariance)
    # One layer has one background, and the last of a repeated option counts.
    path, name = paths[-1] if paths else None, names[-1] if names else None
    if not layout.quantities:
        covariance = _on_background_grid(covariance, path, name, sel)
    if path is None:
        if any(
            str(q.attrs.get("long_name")).startswith("NMC difference") for q in layout.quantities
        ):
            warn("this model's mean is a difference of forecasts, not a state; give --background")
        return covariance, covariance.mean
    return covariance, read_background(paths, layout_of(covariance), names, sel)


def _on_background_grid(
    covariance: Covariance, background: Path | None, var: str | None, sel: tuple[str, ...]
) -> Covariance:
    """An isotropic model that was fitted at stations holds on any grid."""
    from sparsecov.covariance.base import copy_with
    from sparsecov.covariance.isotropic import IsotropicCovariance, on_grid
    from sparsecov.geometry.from_xarray import grid_of_field
    from sparsecov.io.fields.opening import open_array

    if not isinstance(covariance, IsotropicCovariance) or len(set(covariance.sigma)) > 1:
        raise InputError(
            "the model has no grid, so nothing says where its variables lie; fit it to a "
            "gridded field, or use sparsecov.analysis in Python with an operator of your own"
        )
    if background is None:
        raise InputError("the model was fitted at stations; give --background for its grid")
    array = open_array([background], var=var, sel=sel)
    grid = grid_of_field(array, "the background", "choose one time and level with --sel")
    return copy_with(on_grid(covariance, grid, covariance.sigma[0]), attrs=covariance.attrs)


def stated_variance(frame: pd.DataFrame, sigma_o: float | Floats | None) -> Floats | None:
    import numpy as np

    if "error" not in frame:
        return None if sigma_o is None else np.full(len(frame), sigma_o**2)
    own = frame["error"].to_numpy(dtype=float)
    lacking = ~(own > 0)
    if sigma_o is None:
        if lacking.any():
            raise InputError(
                f"{lacking.sum()} observations have a missing or zero error; mend them, give "
                "them one with --sigma-o, or set the column aside with --column error="
            )
        return own**2
    if not lacking.any():
        warn("the table's own errors were used, not --sigma-o; --column error= sets them aside")
    return np.where(lacking, sigma_o, own) ** 2


def _warn_if_mixed(frame: pd.DataFrame, columns: tuple[str, ...]) -> None:
    for column in columns:
        if column in frame and (count := frame[column].nunique()) > 1:
            warn(
                f"the table has {count} different {column}s, and all are taken to observe the "
                f"same field; choose among them with --where {column}=..."
            )
