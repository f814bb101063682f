"""A file of labels, such as those of regions, laid on a given grid."""

from typing import Any

from sparsecov._arrays import Floats
from sparsecov._atomic import PathLike
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.quantities import Quantity
from sparsecov.geometry.state_arrays import match_single_field
from sparsecov.io.fields.stored import open_stored
from sparsecov.io.fields.variables import Wanted
from sparsecov.samples.intake.description import describe_array


def read_on_grid(
    path: PathLike, grid: Grid, *, var: str | None, what: str, option: str, same_units: bool
) -> Floats:
    """Return one field in the shape of `grid`. Messages name it `what`, and `var` its `option`."""
    usual = () if grid.name is None else (grid.name,)
    array = open_stored(path, Wanted(var, option, usual, samples=False, labels=not same_units))
    describe_array(array, what)
    return grid.unpack(match_single_field(Quantity((grid,)), array, f"{what} {path}"))


def read_regions(path: PathLike, grid: Grid | None, var: str | None) -> Any:
    """The labels of `--blocks`: on the grid, or for layers and meshes as they are stored."""
    if grid is None:
        return open_stored(path, Wanted(var, "--blocks-var", samples=False, flat=True))
    return read_on_grid(
        path, grid, var=var, what="the regions", option="--blocks-var", same_units=False
    )
