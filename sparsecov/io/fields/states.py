"""Quantities from a user's files: each from those that hold it, with its mesh."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.errors import InputError
from sparsecov.geometry.faces import face_dims, with_faces_joined
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.quantities import Quantity
from sparsecov.geometry.state_arrays import match_single_field
from sparsecov.io.fields.joining import Opener, listed_files, open_joined
from sparsecov.io.fields.lazy import masked, stacked
from sparsecov.io.fields.level_positions import require_named_fields, with_positions
from sparsecov.io.fields.masking import Mask, kept_by, marked, select_and_mask
from sparsecov.io.fields.static import placed
from sparsecov.io.fields.stored import open_stored
from sparsecov.io.fields.subsets import Request, select
from sparsecov.io.fields.variables import AbsentVariableError, Wanted
from sparsecov.samples.intake.state_parts import InputQuantity, level_dim


def open_quantities(
    paths: PathLike | Sequence[PathLike],
    *,
    var: str | Sequence[str] | None = None,
    sel: Sequence[str] = (),
    mask: PathLike | None = None,
    mask_var: str | None = None,
    mask_value: float | None = None,
    mesh: PathLike | None = None,
    level_field: str | Sequence[str] = (),
    opener: Opener = open_stored,
    keep_gaps: bool = False,
) -> list[InputQuantity]:
    """As `open_array`, for each name in `var`. A request applies to those that have its axis."""
    files, requests = listed_files(paths), [sel] if isinstance(sel, str) else list(sel)
    names: list[str | None] = (
        [var] if isinstance(var, str) else [*dict.fromkeys(var or ())] or [None]
    )
    fields = [level_field] if isinstance(level_field, str) else list(level_field)
    whole, met = [], []
    for name, own in zip(names, files_holding(names, files), strict=True):
        array, early = _as_one_field(open_joined(own, name, opener), requests)
        quantity = placed(array, mesh or own[0], mesh is not None)
        whole.append(with_positions(quantity, own, mesh, fields))
        met += early
    requests = [words for words in requests if words not in met]
    require_named_fields(whole, fields)
    if len({quantity.array.name for quantity in whole}) < len(whole):
        raise InputError(f"two of the variables {', '.join(map(str, names))} have one name")
    applying = [[words for words in requests if _applies(words, quantity)] for quantity in whole]
    # What fits none may be for the mask, or else is refused with the names to choose among.
    stray = [words for words in requests if not any(words in own for own in applying)]
    masks = Mask.for_each(mask, mask_var, mask_value, [str(q.array.name) for q in whole])
    return [
        _selected_part(quantity, [w for w in requests if w in (*own, *stray)], masking, keep_gaps)
        for quantity, own, masking in zip(whole, applying, masks, strict=True)
    ]


def files_holding(names: Sequence[str | None], files: Sequence[PathLike]) -> list[list[PathLike]]:
    """For each variable, the files that hold it. Every file must hold one."""
    if len(names) == 1 or len(files) == 1:
        return [list(files) for _ in names]
    holding: list[list[PathLike]] = []
    for name in names:
        holding.append([])
        for path in files:
            try:
                open_stored(path, Wanted(name))
            except AbsentVariableError as error:
                if path == files[-1] and not holding[-1]:
                    raise InputError(f"no file holds {name!r}; {error}") from None
            else:
                holding[-1].append(path)
    if idle := [path for path in files if not any(path in own for own in holding)]:
        raise InputError(
            f"{idle[0]} holds none of {', '.join(map(str, names))}; leave it out, or if it "
            "describes the mesh, give it with --mesh"
        )
    return holding


def _as_one_field(array: xr.DataArray, requests: list[str]) -> tuple[xr.DataArray, list[str]]:
    """A cubed sphere's chosen faces joined, and the requests that chose them."""
    dims = (*face_dims(array), "nf")
    early = [words for words in requests if Request.parse(words).target(array) in dims]
    return with_faces_joined(select(array, early), stacked), early


def _points(mesh: Mesh) -> xr.DataArray:
    """The number of each point, on coordinates that a request may name."""
    coords = {name: (c.dims, c.values, c.attrs) for name, c in mesh.coords.items()}
    if not mesh.geographic:
        coords |= {"x": coords[mesh.x_name], "y": coords[mesh.y_name]}
    return xr.DataArray(np.arange(mesh.shape[0]), coords, mesh.dims)


def _with_level_named(words: str, quantity: InputQuantity) -> str:
    """The request, with `level` as the vertical dimension where nothing else says which it is."""
    request = Request.parse(words)
    if request.name.lower() == "level" and request.target(quantity.array) is None:
        return f"{level_dim(quantity, ()) or request.name}={request.text}"
    return words


def _applies(words: str, quantity: InputQuantity) -> bool:
    request = Request.parse(_with_level_named(words, quantity))
    return bool(
        request.target(quantity.array) or (quantity.mesh and request.target(_points(quantity.mesh)))
    )


def _selected_part(
    quantity: InputQuantity, requests: list[str], mask: Mask | None, keep_gaps: bool
) -> InputQuantity:
    """The part that is asked for. A mesh stays whole, and the points left out become missing."""
    (array, mesh), requests = quantity, [_with_level_named(words, quantity) for words in requests]
    if mesh is None:
        return InputQuantity(select_and_mask(array, requests, mask, keep_gaps), None)
    points, keep = _points(mesh), np.ones(mesh.shape, dtype=bool)
    horizontal = [words for words in requests if Request.parse(words).target(points)]
    for words in horizontal:
        keep &= np.isin(points.values, select(points, words).values)
    array = select(array, [words for words in requests if words not in horizontal])
    if mask is not None:
        labels = open_stored(mask.path, replace(mask.wanted, flat=True))
        what = f"the mask {mask.path}"
        keep &= kept_by(match_single_field(Quantity((mesh,)), labels, what), mask.value, what)
    if not keep.any():
        raise InputError("no point of the mesh meets every --sel and the mask; widen them")
    if keep_gaps:
        return InputQuantity(marked(array, xr.Variable(mesh.dims, keep), mask is not None), mesh)
    return InputQuantity(array if keep.all() else masked(array, xr.Variable(mesh.dims, keep)), mesh)
