"""The part of an unread array that --sel and --mask keep."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sparsecov._arrays import real_array
from sparsecov._atomic import PathLike
from sparsecov.cf.axes import geographic, grid_axes, grid_dims
from sparsecov.errors import InputError
from sparsecov.geometry.from_xarray import grid_of, with_geography
from sparsecov.geometry.quantities import Quantity
from sparsecov.geometry.state_arrays import match_single_field
from sparsecov.io.fields.lazy import masked
from sparsecov.io.fields.stored import open_stored
from sparsecov.io.fields.subsets import Request, select
from sparsecov.io.fields.variables import Wanted
from sparsecov.samples.intake.state_parts import KEPT, InputQuantity, level_dim, levels_along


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

    @classmethod
    def for_each(
        cls, path: PathLike | None, var: str | None, value: float | None, quantities: list[str]
    ) -> "list[Mask | None]":
        """`var` lists QUANTITY=NAME, as a staggered grid needs, and a NAME for the others."""
        names = dict(words.strip().rpartition("=")[::2] for words in var.split(",")) if var else {}
        if unknown := [name for name in names if name not in ("", *quantities)]:
            raise InputError(
                f"--mask-var takes QUANTITY=NAME for {', '.join(quantities)}, not for {unknown[0]}"
            )
        return [cls.of(path, names.get(name, names.get("")), value) for name in quantities]


def select_and_mask(
    array: xr.DataArray, requests: list[str], mask: Mask | None, keep_gaps: bool = False
) -> xr.DataArray:
    """The part of `array` that the requests and the mask keep; for `keep_gaps`, with `KEPT`."""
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
        return select(apply_mask(array, labels, mask.value, what, keep_gaps), requests)
    return apply_mask(select(array, requests), labels, mask.value, what, keep_gaps)


def _grid_lengths(array: xr.DataArray) -> list[int]:
    return sorted(array.sizes[dim] for dim in grid_dims(array) or ())


def _is_off_grid(words: str, array: xr.DataArray) -> bool:
    name = Request.parse(words).target(array)
    if name is None or array[name].size == 1:
        return False
    return not set(array[name].dims) & set(grid_dims(array) or ())


def apply_mask(
    array: xr.DataArray, labels: xr.DataArray, value: float | None, what: str, keep_gaps: bool
) -> xr.DataArray:
    axes = grid_axes(array)
    if axes.grid is None:
        raise InputError(f"a mask needs data on a 2-D grid, but these have {dict(array.sizes)}")
    cells = np.arange(array.sizes[axes.grid[0]] * array.sizes[axes.grid[1]])
    grid = grid_of(array, axes, cells, False)
    vertical = level_dim(InputQuantity(array, None), ())
    quantity, dims = Quantity((grid,)), [*axes.grid]
    if vertical is not None and level_dim(InputQuantity(labels, None), ()) is not None:
        levels = levels_along(array, vertical)
        quantity, dims = Quantity((grid,) * len(levels.values), levels), [vertical, *dims]
    values = match_single_field(quantity, labels, what).reshape(quantity.shape)
    keep = xr.Variable(dims, kept_by(values, value, what))
    return marked(array, keep, True) if keep_gaps else masked(array, keep)


def with_mask_array(quantity: InputQuantity, mask: Any) -> InputQuantity:
    """A quantity in memory, `marked` by a DataArray or by an array along its last dimensions."""
    array, mesh = quantity
    array = array if array.dtype.kind == "f" else array.astype(np.float64)
    if not isinstance(mask, xr.DataArray):
        values = real_array(mask, "the mask")
        if not values.ndim or values.shape != array.shape[-values.ndim :]:
            raise InputError(f"the mask has shape {values.shape}, but the data {array.shape}")
        keep = xr.Variable(array.dims[-values.ndim :], kept_by(values, None, "the mask"))
    elif mesh is None:
        return InputQuantity(apply_mask(array, mask.astype(float), None, "the mask", True), None)
    else:
        values = match_single_field(Quantity((mesh,)), mask.astype(float), "the mask")
        keep = xr.Variable(mesh.dims, kept_by(values, None, "the mask"))
    return InputQuantity(marked(array, keep, True), mesh)


def marked(array: xr.DataArray, keep: xr.Variable, by_mask: bool) -> xr.DataArray:
    """As `masked`, with the coordinate that tells the cells left out from those never seen."""
    said = np.where(keep.values, int(by_mask), -1).astype(np.int8)
    return masked(array, keep).assign_coords({KEPT: (keep.dims, said)})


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
