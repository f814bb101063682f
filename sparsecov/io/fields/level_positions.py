"""Finding in a user's files where a quantity's levels lie."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.cf.formula_terms import POSITIONS, STEPS, evenly_spaced, positions_of
from sparsecov.errors import InputError
from sparsecov.io.fields.static import variables_in
from sparsecov.io.fields.stored import open_stored
from sparsecov.io.fields.variables import Wanted
from sparsecov.io.signature import file_type, is_zarr
from sparsecov.samples.intake.state_parts import InputQuantity, uneven_level_dim


def with_positions(
    quantity: InputQuantity, files: Sequence[PathLike], mesh: PathLike | None, fields: Sequence[str]
) -> InputQuantity:
    """The quantity with the coordinate `POSITIONS`, if it can be had. `fields` are [FILE:]NAME."""
    array = quantity.array
    if (dim := uneven_level_dim(quantity, always=bool(fields))) is None:
        return quantity
    pairs = [words.rpartition(":") for words in fields]
    names = [name for _, _, name in pairs]
    others = [path for path in (mesh, *(path for path, _, _ in pairs)) if path]
    chosen = evenly_spaced(len(files), STEPS)
    total: Any = 0.0
    for number in chosen:
        with ExitStack() as stack:
            variables: dict[Any, xr.DataArray] = {}
            for path in files[number], *others:
                variables |= variables_in(path, stack, required=True)
                if not is_zarr(path) and file_type(path) == "grib":
                    variables |= _in_grib(path, names) if names else _hybrid_terms(path, array)
            found = positions_of(array, dim, variables, names, STEPS // len(chosen))
        if found is None:
            return quantity
        total = total + found / len(chosen)
        total.attrs = found.attrs
    return quantity._replace(array=array.assign_coords({POSITIONS: total}))


def _in_grib(path: PathLike, names: Sequence[str]) -> dict[str, xr.DataArray]:
    """Those of the fields that the file has on a grid."""
    found = {}
    for name in "+".join(names).split("+"):
        with suppress(InputError):
            found[name] = open_stored(path, Wanted(name, samples=False))
    return found


def _hybrid_terms(path: PathLike, array: xr.DataArray) -> dict[str, xr.DataArray]:
    """GRIB's `pv` holds A in Pa and then B of the interfaces, and levels lie midway between."""
    if (pv := np.array(array.encoding.get("pv"))).size % 2 or not pv.size:
        return {}
    half, level = pv.reshape(2, -1), array["hybrid"].values.astype(int)
    # Some centres keep other numbers there.
    if {half[1, 0], half[1, -1]} != {0, 1} or level.min() < 1 or level.max() >= half.shape[1]:
        return {}
    a, b = (xr.DataArray(x, dims="hybrid") for x in (half[:, level - 1] + half[:, level]) / 2)
    formula = array["hybrid"].assign_attrs(formula_terms="ap: a b: b ps: sp")
    return {"hybrid": formula, "a": a, "b": b, **_in_grib(path, ["sp", "lnsp"])}


def require_named_fields(quantities: Sequence[InputQuantity], fields: Sequence[str]) -> None:
    """Refuse fields that the user named and that place no quantity."""
    if fields and not any(POSITIONS in array.coords for array, _ in quantities):
        raise InputError(
            f"--level-field {', '.join(fields)} fits no quantity; name a variable that the files "
            "hold, on the data's levels and axes, with units of length, pressure or geopotential"
        )
