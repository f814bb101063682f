"""Finding in a user's files where a quantity's levels lie."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.cf.formula_terms import POSITIONS, STEPS, positions_of
from sparsecov.errors import InputError
from sparsecov.io.fields.static import variables_in
from sparsecov.samples.intake.state_parts import InputQuantity, uneven_level_dim


def with_positions(
    quantity: InputQuantity, files: Sequence[PathLike], mesh: PathLike | None, fields: Sequence[str]
) -> InputQuantity:
    """The quantity with the coordinate `POSITIONS`, if it can be had. `fields` are [FILE:]NAME."""
    array = quantity.array
    if (dim := uneven_level_dim(quantity, always=bool(fields))) is None:
        return quantity
    pairs = [words.rpartition(":") for words in fields]
    others = [path for path in (mesh, *(path for path, _, _ in pairs)) if path]
    chosen = np.unique(np.linspace(0, len(files) - 1, STEPS).round().astype(int))
    total: Any = 0.0
    for number in chosen:
        with ExitStack() as stack:
            variables: dict[Any, xr.DataArray] = {}
            for path in files[number], *others:
                variables |= variables_in(path, stack, required=True)
            names = [name for _, _, name in pairs]
            found = positions_of(array, dim, variables, names, STEPS // len(chosen))
        if found is None:
            return quantity
        total = total + found / len(chosen)
        total.attrs = found.attrs
    return quantity._replace(array=array.assign_coords({POSITIONS: total}))


def require_named_fields(quantities: Sequence[InputQuantity], fields: Sequence[str]) -> None:
    """Refuse fields that the user named and that place no quantity."""
    if fields and not any(POSITIONS in array.coords for array, _ in quantities):
        raise InputError(
            f"--level-field {', '.join(fields)} fits no quantity; name a variable that the files "
            "hold, with the data's levels and with units of length or pressure"
        )
