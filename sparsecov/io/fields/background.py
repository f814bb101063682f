"""A background from files, as the unknowns of a model's layout."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sparsecov._arrays import Floats
from sparsecov._atomic import PathLike
from sparsecov.cf.units import units_differ
from sparsecov.errors import InputError, warn
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.state_arrays import match_single_field
from sparsecov.io.fields.joining import Opener
from sparsecov.io.fields.states import files_holding
from sparsecov.io.fields.stored import open_stored
from sparsecov.io.fields.subsets import Request, select
from sparsecov.io.fields.variables import AbsentVariableError, Wanted
from sparsecov.io.gridded import portable
from sparsecov.samples.intake.description import describe_array

_OPTION = "--background-var"


def open_background(
    paths: Sequence[PathLike],
    layout: Layout,
    names: Sequence[str],
    sel: Sequence[str],
    opener: Opener = open_stored,
) -> list[tuple[Any, str]]:
    """Return each quantity's array, unread, and what a message calls it.

    `names` are QUANTITY=NAME for quantities that the files call otherwise, or NAME for a lone one.
    A request in `sel` applies to the quantities that have its axis.
    """
    if not layout.quantities:
        raise InputError("the model has no grid or mesh on which to lay a background from a file")
    stored = _names_in_files(layout, names)
    for k, quantity in enumerate(layout.quantities):
        # An analysis is the next one's background.
        own = portable(layout.field_name(quantity, "analysis"))
        if stored[k] == quantity.name and not _holds(paths, quantity.name) and _holds(paths, own):
            stored[k] = own
    holding, arrays = files_holding(stored, paths), []
    for quantity, name, files in zip(layout.quantities, stored, holding, strict=True):
        if len(files) > 1:
            raise InputError(f"both {files[0]} and {files[1]} hold {quantity.name}; give one")
        flat = isinstance(quantity.places[0], Mesh)
        wanted = Wanted(name, _OPTION, (quantity.name, "analysis"), samples=False, flat=flat)
        arrays.append(opener(files[0], wanted))
    for words in sel:
        having = [k for k, array in enumerate(arrays) if Request.parse(words).target(array)]
        for k in having or range(len(arrays)):
            arrays[k] = select(arrays[k], words)
    opened = []
    for quantity, array, (path,) in zip(layout.quantities, arrays, holding, strict=True):
        describe_array(array, "the background")
        what = f"{array.name} in " * (len(arrays) > 1) + f"the background {path}"
        if units_differ(array.attrs.get("units"), quantity.attrs.get("units")):
            warn(
                f"{what} is in {array.attrs['units']}, but the model is in "
                f"{quantity.attrs['units']}; nothing is converted"
            )
        opened.append((array, what))
    return opened


def unknowns_of(opened: Sequence[tuple[Any, str]], layout: Layout) -> Floats:
    pairs = zip(layout.quantities, opened, strict=True)
    return np.concatenate([match_single_field(quantity, *one) for quantity, one in pairs])


def _holds(paths: Sequence[PathLike], name: str) -> bool:
    for path in paths:
        with suppress(AbsentVariableError):
            return open_stored(path, Wanted(name, samples=False, flat=True)) is not None
    return False


def _names_in_files(layout: Layout, renames: Sequence[str]) -> list[str | None]:
    lone = len(layout.quantities) == 1
    names: dict[str, str | None] = {q.name: None if lone else q.name for q in layout.quantities}
    for words in renames:
        quantity, _, name = words.rpartition("=")
        if lone and not (quantity and layout.quantities[0].places[0].name):
            quantity = layout.quantities[0].name  # A model need not know its quantity's name.
        if quantity not in names:
            raise InputError(
                f"{_OPTION} takes QUANTITY=NAME for one of {', '.join(names)}, not {words!r}"
            )
        names[quantity] = name
    return list(names.values())
