"""The background of an analysis: files, an array, or the model's mean."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from sparsecov._arrays import is_labelled
from sparsecov.cf.units import units_differ
from sparsecov.covariance.base import Covariance, copy_with, layout_of
from sparsecov.covariance.isotropic import IsotropicCovariance, on_grid
from sparsecov.errors import InputError, warn
from sparsecov.geometry.layout import Layout


def paths_in(source: Any) -> list[Any]:
    """The paths that `source` is or lists; none if it is data in memory."""
    items = source if isinstance(source, list | tuple) else [source]
    return [item for item in items if isinstance(item, str | os.PathLike)]


def model_and_background(
    covariance: Covariance, background: Any, names: Sequence[str], sel: Sequence[str]
) -> tuple[Covariance, Any]:
    """The model, which has places now, and the background as the solvers take it."""
    paths = paths_in(background)
    if not paths and (names or sel):
        raise InputError("--background-var and --sel choose from a --background file; give one")
    if not layout_of(covariance).quantities:
        covariance = _on_background_grid(covariance, background, names, sel)
    layout = layout_of(covariance)
    if paths:
        from sparsecov.io.fields.background import read_background

        return covariance, read_background(paths, layout, names, sel)
    if background is not None:
        _warn_of_other_units(background, layout)
        return covariance, background
    if any(str(q.attrs.get("long_name")).startswith("NMC difference") for q in layout.quantities):
        warn("this model's mean is a difference of forecasts, not a state; give --background")
    return covariance, covariance.mean


def _warn_of_other_units(background: Any, layout: Layout) -> None:
    for quantity in layout.quantities:
        array = background.get(quantity.name) if isinstance(background, Mapping) else background
        units, wanted = getattr(array, "attrs", {}).get("units"), quantity.attrs.get("units")
        if units_differ(units, wanted):
            warn(
                f"the background is in {units}, but the model is in {wanted}; nothing is converted"
            )


def _on_background_grid(
    covariance: Covariance, background: Any, names: Sequence[str], sel: Sequence[str]
) -> Covariance:
    """An isotropic model that was fitted at stations holds on any grid."""
    from sparsecov.geometry.from_xarray import grid_of_field
    from sparsecov.io.fields.opening import open_array

    if not isinstance(covariance, IsotropicCovariance) or len(set(covariance.sigma)) > 1:
        raise InputError(
            "the model has no grid, so nothing says where its variables lie; fit it to a "
            "gridded field, or use sparsecov.analysis in Python with an operator of your own"
        )
    if paths := paths_in(background):
        # One layer has one background, and the last of a repeated option counts.
        background = open_array(paths[-1:], var=names[-1] if names else None, sel=sel)
    elif not is_labelled(background):
        raise InputError("the model was fitted at stations; give --background for its grid")
    grid = grid_of_field(background, "the background", "choose one time and level with --sel")
    return copy_with(on_grid(covariance, grid, covariance.sigma[0]), attrs=covariance.attrs)
