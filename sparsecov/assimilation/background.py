"""The background of an analysis: files, an array, or the model's mean."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sparsecov._arrays import is_labelled
from sparsecov.analysis.background import StoredBackground
from sparsecov.assimilation.dated_backgrounds import Backgrounds, at_time
from sparsecov.cf.units import units_differ
from sparsecov.covariance.anisotropic import AnisotropicCovariance
from sparsecov.covariance.base import Covariance, copy_with, layout_of
from sparsecov.covariance.isotropic import IsotropicCovariance, on_grid
from sparsecov.errors import InputError, warn
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.state_arrays import match_single_field


def paths_in(source: Any) -> list[Any]:
    """The paths that `source` is or lists; none if it is data in memory."""
    items = source if isinstance(source, list | tuple) else [source]
    return [item for item in items if isinstance(item, str | os.PathLike)]


def model_and_background(
    covariance: Covariance,
    background: Any,
    names: Sequence[str],
    sel: Sequence[str],
    each_time: bool = False,
) -> tuple[Covariance, Any]:
    """The model, which has places now, and the background as the solvers take it.

    For `each_time` that is `Backgrounds`, and otherwise None for the model's mean.
    """
    paths = paths_in(background)
    if not paths and (names or sel):
        raise InputError("--background-var and --sel choose from a --background file; give one")
    if not layout_of(covariance).quantities:
        covariance = _from_stations(covariance, background, names, sel)
    layout = layout_of(covariance)
    if paths:
        from sparsecov.io.fields.background import open_background, unknowns_of

        opened = open_background(paths, layout, names, sel)
        layout = layout_of(covariance := _where_it_holds(covariance, at_time(opened[0][0])))
        if each_time:
            return covariance, Backgrounds(covariance, opened=opened)
        arrays = {q.name: array for q, (array, _) in zip(layout.quantities, opened, strict=True)}
        return covariance, StoredBackground(unknowns_of(opened, layout), arrays)
    if background is not None:
        _warn_of_other_units(background, layout)
        covariance = _where_it_holds(covariance, at_time(background))
    elif any(str(q.attrs.get("long_name")).startswith("NMC difference") for q in layout.quantities):
        warn("this model's mean is a difference of forecasts, not a state; give --background")
    return covariance, Backgrounds(covariance, background) if each_time else background


def _warn_of_other_units(background: Any, layout: Layout) -> None:
    for quantity in layout.quantities:
        array = background.get(quantity.name) if isinstance(background, Mapping) else background
        units, wanted = getattr(array, "attrs", {}).get("units"), quantity.attrs.get("units")
        if units_differ(units, wanted):
            warn(
                f"the background is in {units}, but the model is in {wanted}; nothing is converted"
            )


def _where_it_holds(covariance: Covariance, background: Any) -> Covariance:
    """A model of residuals moves to the background's grid, unless that has all its own cells."""
    of_residuals = covariance.attrs.get("estimator") == "residuals" and _holds_anywhere(covariance)
    if not (of_residuals and is_labelled(background)):
        return covariance
    with suppress(InputError):
        if np.isfinite(
            match_single_field(layout_of(covariance).quantities[0], background, "")
        ).all():
            return covariance
    return _on_grid_of(covariance, background)


def _from_stations(
    covariance: Covariance, background: Any, names: Sequence[str], sel: Sequence[str]
) -> Covariance:
    from sparsecov.io.fields.opening import open_array

    if not _holds_anywhere(covariance):
        raise InputError(
            "the model has no grid, so nothing says where its variables lie; fit it to a "
            "gridded field, or use sparsecov.analysis in Python with an operator of your own"
        )
    if paths := paths_in(background):
        name = names[-1].rpartition("=")[2] if names else None
        background = open_array(paths[:1], var=name, sel=sel)
    elif not is_labelled(background):
        raise InputError("the model was fitted at stations; give --background for its grid")
    return _on_grid_of(covariance, at_time(background))


def _holds_anywhere(covariance: Covariance) -> bool:
    """Whether it is a correlation function with one σ."""
    by_formula = isinstance(covariance, IsotropicCovariance | AnisotropicCovariance)
    return by_formula and np.ptp(covariance.diagonal()) == 0


def _on_grid_of(model: Any, background: Any) -> Covariance:
    from sparsecov.geometry.from_xarray import grid_of_field

    grid = grid_of_field(background, "the background", "choose one time and level with --sel")
    if isinstance(model, IsotropicCovariance):
        return copy_with(on_grid(model, grid, model.sigma[0]), attrs=model.attrs)
    shape = {name: getattr(model, name) for name in ("axis_ratio", "azimuth", "center")}
    moved = AnisotropicCovariance(model.correlation, model.sigma[0], grid=grid, **shape)
    return copy_with(moved, attrs=model.attrs)
