"""`sparsecov info`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecov.cli.options import INPUT_FILE, json_option
from sparsecov.cli.output import print_json, print_pairs, print_table

if TYPE_CHECKING:
    from sparsecov.covariance.base import Covariance
    from sparsecov.geometry.grid import Grid
    from sparsecov.geometry.quantities import Quantity

# A longer list, such as the history of an iteration, is shown whole only by --json.
_MOST_ROWS = 12


@click.command()
@click.argument("model", type=INPUT_FILE, required=False)
@json_option
def command(model: Path | None, as_json: bool) -> None:
    """Describe MODEL, after checking that it is whole.

    Without a file, show the libraries, threads and MPI that this installation finds.
    """
    if model is None:
        from sparsecov.cli.installation import describe_installation

        description = describe_installation()
    else:
        from sparsecov.io.model import load

        description = _describe(load(model))
    if as_json:
        print_json(description)
    else:
        _print_text(description)


def _describe(covariance: Covariance) -> dict[str, Any]:
    import numpy as np

    from sparsecov.covariance.base import Covariance, kind_of, layout_of, state_of
    from sparsecov.covariance.precision import SparsePrecision
    from sparsecov.covariance.sums import SumCovariance
    from sparsecov.io.model import least_version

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
        for name, value in state_of(covariance).items():
            if not isinstance(value, tuple):
                description.setdefault(
                    name, repr(value) if isinstance(value, Covariance) else value
                )
    return description | {k: v for k, v in covariance.attrs.items() if k not in description}


def _describe_quantity(quantity: Quantity) -> dict[str, Any]:
    from sparsecov.geometry.mesh import Mesh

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
    import numpy as np

    description = {"dims": grid.dims, "shape": grid.shape, "periodic": grid.periodic}
    for key, name in ("lat_range", grid.lat_name), ("lon_range", grid.lon_name):
        if name is not None:
            values = grid.coords[name].values
            description[key] = np.nanmin(values), np.nanmax(values)
    return description


def _print_text(description: dict[str, Any]) -> None:
    pairs: dict[str, Any] = {}
    tables = {}
    for name, value in description.items():
        if isinstance(value, list) and len(value) > _MOST_ROWS:
            pairs[name] = f"{len(value)} entries (see --json)"
        elif isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            tables[name] = value
        elif isinstance(value, dict):
            for key, item in value.items():
                long = isinstance(item, list) and len(item) > _MOST_ROWS
                pairs[f"{name}.{key}"] = f"{len(item)} entries (see --json)" if long else item
        else:
            pairs[name] = _figure(value)
    print_pairs(pairs)
    for name, rows in tables.items():
        simple = (
            k for row in rows for k, v in row.items() if not isinstance(v, list | dict | None)
        )
        header = list(dict.fromkeys(simple))
        click.echo(f"\n{name}:")
        print_table(header, [[_figure(row.get(key)) for key in header] for row in rows])


def _figure(value: Any) -> Any:
    """Likelihoods are large and are compared by their differences, so they keep a decimal."""
    return f"{value:,.1f}" if isinstance(value, float) and 1e4 <= abs(value) < 1e12 else value
