"""What a model file holds, in plain values."""

from typing import Any

import numpy as np

from sparsecov.covariance.base import Covariance, contents_of, kind_of, layout_of
from sparsecov.covariance.precision import SparsePrecision
from sparsecov.covariance.sums import SumCovariance
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.quantities import Quantity
from sparsecov.geometry.transforms import logged
from sparsecov.io.model import least_version


def describe_model(covariance: Covariance) -> dict[str, Any]:
    """Its kind, places and parameters, and then its attrs."""

    description: dict[str, Any] = {
        "kind": kind_of(covariance),
        "format_version": least_version(covariance),
        "n": covariance.size,
    }
    if (grid := covariance.grid) is not None:
        description |= {"variable": grid.name, "units": grid.attrs.get("units")}
        description["grid"] = _describe_grid(grid)
    if (layout := layout_of(covariance)).state:
        description["n_layers"] = len(layout.layers)
        description["quantities"] = [_describe_quantity(quantity) for quantity in layout.state]
    if transforms := [f"{quantity.name}={quantity.transform}" for quantity, _ in logged(layout)]:
        description["transform"] = " ".join(transforms)
    if isinstance(covariance, SparsePrecision):
        description["n_parameters"] = (covariance.precision.nnz + covariance.size) // 2
        description["n_nuggets"] = np.count_nonzero(covariance.nugget)
        if covariance.block is not None:
            description["n_blocks"] = len(np.unique(covariance.block))
    elif isinstance(covariance, SumCovariance):
        description["terms"] = [
            {"weight": weight, "kind": kind_of(term), "input_files": term.attrs.get("input_files")}
            for term, weight in zip(covariance.terms, covariance.weights, strict=True)
        ]
    else:
        for name, value in contents_of(covariance).items():
            if not isinstance(value, tuple):
                description.setdefault(
                    name, repr(value) if isinstance(value, Covariance) else value
                )
    return description | {k: v for k, v in covariance.attrs.items() if k not in description}


def _describe_quantity(quantity: Quantity) -> dict[str, Any]:

    place, levels = quantity.places[0], quantity.levels
    used = [level for level, own in enumerate(quantity.places) if own.size]
    where = "grid"
    if isinstance(place, Mesh):
        where = "points" if place.topology is None else f"mesh {place.topology.location}s"
    return {
        "variable": quantity.name,
        "units": quantity.attrs.get("units"),
        "n": quantity.size,
        "on": where,
        "cells": " x ".join(map(str, place.shape)),
        "n_levels": len(used),
        "vertical": levels and levels.name,
        "first_level": levels.values[used[0]] if levels and used else None,
        "last_level": levels.values[used[-1]] if levels and used else None,
        "level_units": levels and levels.units,
        "levels": levels and levels.values[used].tolist(),
    }


def _describe_grid(grid: Grid) -> dict[str, Any]:

    description = {"dims": grid.dims, "shape": grid.shape, "periodic": grid.periodic}
    for key, name in ("lat_range", grid.lat_name), ("lon_range", grid.lon_name):
        if name is not None:
            values = grid.coords[name].values
            description[key] = np.nanmin(values), np.nanmax(values)
    return description
