"""The stages from a user's files to an unread array: open, join, select and mask."""

import logging
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.cf.axes import geographic, grid_axes, grid_dims
from sparsecov.errors import InputError
from sparsecov.geometry.from_xarray import grid_of, with_geography
from sparsecov.geometry.quantities import Quantity
from sparsecov.geometry.state_arrays import match_single_field
from sparsecov.io.fields.joining import join
from sparsecov.io.fields.lazy import masked
from sparsecov.io.fields.stored import open_stored
from sparsecov.io.fields.subsets import Request, select
from sparsecov.io.fields.variables import Wanted
from sparsecov.parallel.ranks import Comm, rank_count
from sparsecov.parallel.tasks import together
from sparsecov.samples.ensembles import Center
from sparsecov.samples.field import CHUNK_VALUES, Field
from sparsecov.samples.intake.stages import Periodic, as_field
from sparsecov.samples.intake.state_parts import Given, level_dim, levels_along

logger = logging.getLogger(__name__)


class Mask(NamedTuple):
    path: PathLike
    wanted: Wanted
    value: float | None

    @classmethod
    def of(cls, path: PathLike | None, var: str | None, value: float | None) -> "Mask | None":
        if path is not None:
            return cls(
                path, Wanted(var, "--mask-var", ("mask",), samples=False, labels=True), value
            )
        if var is not None or value is not None:
            raise InputError(
                "--mask-var and --mask-value describe a mask; name its file with --mask"
            )
        return None


def open_field(
    paths: PathLike | Sequence[PathLike],
    *,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
    comm: Comm = None,
    **reading: Any,
) -> Field:
    """Return the samples in `paths`, which are read in chunks as needed. Collective.

    `reading` holds the options of `open_quantities`.
    """
    from sparsecov.io.fields.states import open_quantities

    with together(comm):
        quantities = open_quantities(paths, **reading)
    if rank_count(comm) == 1 and sum(array.size for array, _ in quantities) <= CHUNK_VALUES:
        # It is one chunk anyway, and keeping it saves decompressing it on every pass.
        quantities = [Given(array.load(), mesh) for array, mesh in quantities]
    return as_field(
        quantities, periodic=periodic, sample_dims=sample_dims, center=center, comm=comm
    )


def open_array(
    paths: PathLike | Sequence[PathLike],
    *,
    var: str | None = None,
    sel: Sequence[str] = (),
    mask: PathLike | None = None,
    mask_var: str | None = None,
    mask_value: float | None = None,
) -> xr.DataArray:
    """Return a lazy array with every dimension that the files and `sel` leave.

    Missing and masked values are NaN. Dates are decoded where they can be, to datetime64 or
    cftime objects; durations stay numbers. Steps are in the order of `paths`.
    """
    requests = [sel] if isinstance(sel, str) else list(sel)
    return chosen(joined(listed_files(paths), var), requests, Mask.of(mask, mask_var, mask_value))


def listed_files(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise InputError("no input file was given")
    _require_distinct(files)
    return files


def joined(files: Sequence[PathLike], var: str | None) -> xr.DataArray:
    arrays = []
    for count, path in enumerate(files, 1):
        arrays.append(open_stored(path, Wanted(var)))
        if count % 200 == 0:
            logger.info(
                "opened %d of %d files", count, len(files), extra={"progress": (count, len(files))}
            )
    return with_geography(join(arrays, files))


def chosen(array: xr.DataArray, requests: list[str], mask: Mask | None) -> xr.DataArray:
    """The part of `array` that the requests and the mask keep."""
    if mask is None:
        return select(array, requests)
    labels = with_geography(open_stored(mask.path, mask.wanted))
    # A request may choose the mask's level, whether or not the data have levels too.
    for_mask = [words for words in requests if _is_off_grid(words, labels)]
    labels = select(labels, for_mask)
    requests = [w for w in requests if w not in for_mask or Request.parse(w).target(array)]
    what = f"the mask {mask.path}"
    located = all(geographic(a, q) for a in (array, labels) for q in ("latitude", "longitude"))
    if not located and _grid_lengths(labels) == _grid_lengths(array):
        return select(_apply_mask(array, labels, mask.value, what), requests)
    return _apply_mask(select(array, requests), labels, mask.value, what)


def _require_distinct(files: Sequence[PathLike]) -> None:
    seen = set()
    for path in files:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path} is given twice; name each file once")
        seen.add(real)


def _grid_lengths(array: xr.DataArray) -> list[int]:
    return sorted(array.sizes[dim] for dim in grid_dims(array) or ())


def _is_off_grid(words: str, array: xr.DataArray) -> bool:
    name = Request.parse(words).target(array)
    if name is None or array[name].size == 1:
        return False
    return not set(array[name].dims) & set(grid_dims(array) or ())


def _apply_mask(
    array: xr.DataArray, labels: xr.DataArray, value: float | None, what: str
) -> xr.DataArray:
    axes = grid_axes(array)
    if axes.grid is None:
        raise InputError(f"a mask needs data on a 2-D grid, but these have {dict(array.sizes)}")
    cells = np.arange(array.sizes[axes.grid[0]] * array.sizes[axes.grid[1]])
    grid = grid_of(array, axes, cells, False)
    vertical = level_dim(Given(array, None), ())
    quantity, dims = Quantity((grid,)), [*axes.grid]
    if vertical is not None and level_dim(Given(labels, None), ()) is not None:
        levels = levels_along(array, vertical)
        quantity, dims = Quantity((grid,) * len(levels.values), levels), [vertical, *dims]
    values = match_single_field(quantity, labels, what).reshape(quantity.shape)
    return masked(array, xr.Variable(dims, kept_by(values, value, what)))


def kept_by(values: np.ndarray, value: float | None, what: str) -> np.ndarray:
    """Where a mask equals `value`, or without one is neither 0 nor missing."""
    present = values[np.isfinite(values)]
    if value is None and np.any(present % 1) and present.min() >= 0 and present.max() <= 1:
        raise InputError(
            f"{what} holds fractions from 0 to 1, as of land; say which cells to keep, with "
            "--mask-value 0 or --mask-value 1"
        )
    keep = np.isfinite(values) & (values != 0) if value is None else np.isclose(values, value)
    if not keep.any():
        held = ", ".join(f"{number:g}" for number in np.unique(present)[:8]) or "no value"
        raise InputError(f"{what} keeps no cell: it holds {held} here; choose with --mask-value")
    return keep
