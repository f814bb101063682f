"""New values of a layout's unknowns, written into copies of what they were read from.

Each stored number is given its serial number, and those go through the reader's own joining,
selection and matching. What comes out says where each unknown lies.

`states` are rows (n,), in the order of `layout.match_rows` on the arrays that the reader gives:
that of the input. They are taken one at a time. A masked value stays as it is.
"""

import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from sparsecov import _atomic
from sparsecov._arrays import Floats, is_labelled
from sparsecov._atomic import PathLike
from sparsecov.cf.coordinates import with_companions
from sparsecov.cf.packing import Packing
from sparsecov.errors import InputError, counted
from sparsecov.geometry.faces import face_dims, with_faces_joined
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.quantities import Quantity
from sparsecov.geometry.state_arrays import is_dataset, located
from sparsecov.io.fields.backends import imported
from sparsecov.io.fields.background import open_background
from sparsecov.io.fields.joining import listed_files
from sparsecov.io.fields.lazy import NETCDF_LOCK, Numbered, stacked
from sparsecov.io.fields.patching import Patcher
from sparsecov.io.fields.states import open_quantities
from sparsecov.io.fields.stored import open_stored
from sparsecov.io.fields.variables import Wanted
from sparsecov.io.signature import file_type, is_zarr

Paths = PathLike | Sequence[PathLike]
Opened = AbstractContextManager[tuple[Any, Packing]]


def write_state(
    output: PathLike,
    paths: Paths,
    layout: Layout,
    state: Floats,
    *,
    names: Sequence[str] = (),
    sel: Sequence[str] = (),
) -> None:
    """Copy the files that `open_background` reads, with `state` (n,). Several go into a folder."""
    with _copies(output, files := listed_files(paths)) as sources:
        opened = open_background(files, layout, names, sel, opener=sources.open)
        sources.write(layout, [array for array, _ in opened], [state])


def write_members(
    output: PathLike, paths: Paths, layout: Layout, states: Iterable[Floats], **reading: Any
) -> None:
    """Copy the files that `open_quantities(paths, **reading)` reads, with new members."""
    with _copies(output, files := listed_files(paths)) as sources:
        quantities = open_quantities(files, opener=sources.open, **reading)
        sources.write(layout, [quantity.array for quantity in quantities], states)


def with_members(data: Any, layout: Layout, states: Iterable[Floats]) -> Any:
    """A copy of a DataArray, a Dataset or a mapping of DataArrays, with new members."""
    sources, arrays, new = _Sources({}), [], {}
    for name in (quantity.name for quantity in layout.quantities):
        if not is_labelled(data) and name not in data:
            raise InputError(f"the members lack {name}; they hold {', '.join(map(str, data))}")
        own = data if is_labelled(data) else data[name]
        new[name] = own.copy(data=np.array(own.values))
        packing = Packing.left_by_xarray(own, flags=True) or Packing(own.dtype.newbyteorder("="))
        array = with_companions(data, name) if is_dataset(data) else own
        opened: Any = partial(nullcontext, (new[name].values, packing))
        arrays.append(sources.numbered(array, name, opened))
    sources.write(layout, arrays, states)
    if is_dataset(data):
        return data.assign({name: array.variable for name, array in new.items()})
    return next(iter(new.values())) if is_labelled(data) else {**data, **new}


def check_copies(output: PathLike, paths: Paths, other_inputs: Sequence[PathLike] = ()) -> None:
    """Refuse, before work is spent, files that cannot be copied to `output` with new values."""
    for path in (files := listed_files(paths)):
        kind = "zipped Zarr" if is_zarr(path) else "" if os.path.isdir(path) else file_type(path)
        if kind in ("grib", "npy", "npz", "zipped Zarr") and not os.path.isdir(path):
            tool = ", as with `grib_to_netcdf` or `cdo -f nc4 copy`" * (kind == "grib")
            raise InputError(
                f"{path} is {kind.replace('grib', 'GRIB')}, and values go back only into NetCDF "
                f"or a Zarr folder; convert it first{tool}, or use the NetCDF output of -o"
            )
    if len(files) == 1 and not os.path.isdir(files[0]):
        _atomic.check_output(output, [*files, *other_inputs])
    else:
        _atomic.check_folder(output, _names_in_folder(files), [*files, *other_inputs])


def _names_in_folder(files: Sequence[PathLike]) -> list[str]:
    """Their own names; and if those clash, as in mem*/restart.nc, their folders' too."""
    if len(files) == 1:
        return os.listdir(files[0])  # The folder is itself a Zarr store.
    whole = [os.path.abspath(path) for path in files]
    if len(set(names := [os.path.basename(path) for path in whole])) == len(whole):
        return names
    return [os.path.relpath(path, os.path.commonpath(whole)) for path in whole]


@contextmanager
def _copies(output: PathLike, files: Sequence[PathLike]) -> Iterator["_Sources"]:
    check_copies(output, files)
    if len(files) == 1 and not os.path.isdir(files[0]):
        replacing = _atomic.replacing(output)
    else:
        replacing = _atomic.replacing_folder(output, _names_in_folder(files))
    with replacing as top:
        targets = [top] if len(files) == 1 else [top / name for name in _names_in_folder(files)]
        for path, target in zip(files, targets, strict=True):
            # File by file, so that the copy of a read-only input can be written.
            for part in filter(Path.is_file, [Path(path), *Path(path).rglob("*")]):
                (copy := target / part.relative_to(path)).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(part, copy)
        try:
            yield _Sources(dict(zip(files, targets, strict=True)))
        except RuntimeError as error:
            if type(error) is not RuntimeError:  # NetCDF's report of a full disk is a bare one.
                raise
            raise _atomic.write_error(output, str(error)) from None


@contextmanager
def _in_copy(path: Path, group: str, name: str) -> Iterator[tuple[Any, Packing]]:
    """A variable's stored numbers, to be read and written, and their packing."""
    if path.is_dir():
        options: dict[str, Any] = {"consolidated": False, "decode_cf": False, "chunks": None}
        with xr.open_zarr(path, group=group or None, **options) as dataset:
            packing = Packing.of(dataset[name].dtype, dataset[name].attrs, True, flags=True)
        yield imported("zarr", "zarr", path).open_array(path / group / name, mode="r+"), packing
        return
    with NETCDF_LOCK, netCDF4.Dataset(path, "r+") as file:
        owner = file[group] if group else file
        while name not in owner.variables:
            owner = owner.parent
        (variable := owner[name]).set_auto_maskandscale(False)
        # Or the library would round the whole field to its least_significant_digit.
        vars(netCDF4.Variable)["_has_lsd"].__set__(variable, False)
        yield variable, Packing.of(np.dtype(variable.dtype), variable.__dict__, True, flags=True)


@dataclass(frozen=True, eq=False)
class _Source:
    """One variable of one file or object, and the serial number of its first value."""

    first: int
    array: xr.DataArray
    what: str
    opened: Callable[[], Opened]


class _Sources:
    def __init__(self, copies: Mapping[PathLike, Path]) -> None:
        self._copies = copies
        self._sources: list[_Source] = []

    def open(self, path: PathLike, wanted: Wanted) -> xr.DataArray:
        """As `open_stored`, with serial numbers for values."""
        array, group = open_stored(path, wanted), (wanted.name or "").strip("/").rpartition("/")[0]
        opened = partial(_in_copy, self._copies[path], group, str(array.name))
        return self.numbered(array, f"{array.name} in {path}", opened)

    def numbered(
        self, array: xr.DataArray, what: str, opened: Callable[[], Opened]
    ) -> xr.DataArray:
        first = sum(last.first + last.array.size for last in self._sources[-1:])
        self._sources.append(_Source(first, array, what, opened))
        variable = Numbered(array.shape, first).variable(array.dims, array.attrs)
        result = xr.DataArray(variable, coords=array.coords, name=array.name)
        result.encoding = array.encoding
        return result

    def write(
        self, layout: Layout, arrays: Sequence[xr.DataArray], states: Iterable[Floats]
    ) -> None:
        order: list[Any] = []
        pairs = zip(layout.by_quantity(), arrays, strict=True)
        writers = [(run, *self._writer(quantity, array, order)) for (quantity, run), array in pairs]
        counts, number = {count for _, count, _ in writers}, 0
        for number, state in enumerate(states, 1):
            if np.shape(state) != (layout.size,):
                raise InputError(f"a state must have shape ({layout.size},), not {np.shape(state)}")
            if number > min(counts):
                break
            for run, _, write in writers:
                write(number - 1, state[run])
        if counts != {number}:
            held = " or ".join(counted(count, "field") for count in sorted(counts))
            raise InputError(f"the input has {held} of each quantity; give a new state for each")

    def _writer(
        self, quantity: Quantity, array: xr.DataArray, order: list[Any]
    ) -> tuple[int, Callable[[int, Floats], None]]:
        """How many fields it has, and what stores one. `order` gains its other dimensions."""
        array = with_faces_joined(array, stacked)
        dims, index = located(quantity, array, quantity.name)
        order += [dim for dim in array.dims if dim not in (*dims, *order)]
        others = {dim: array.sizes[dim] for dim in order if dim in array.dims and dim not in dims}
        starts = [source.first for source in self._sources]
        patchers: dict[int, Patcher] = {}

        def write(number: int, values: Floats) -> None:
            cells, left = index, np.ma.getmaskarray(values)
            if left.all():
                return
            values = np.asarray(values, np.float64)
            if left.any():
                cells, values = index[~left], values[~left]
            key = dict(zip(others, np.unravel_index(number, (*others.values(),)), strict=True))
            field = array.variable.isel(key).compute().transpose(*dims).values
            if np.isnan(serial := field.ravel()[cells]).any():
                raise InputError(
                    f"the mask or --sel leaves out cells of the model's {quantity.name}"
                )
            first, last = np.searchsorted(starts, [serial.min(), serial.max()], side="right") - 1
            for k in range(first, last + 1):
                source = self._sources[k]
                flat = serial.astype(np.int64) - source.first
                own = slice(None) if first == last else (flat >= 0) & (flat < source.array.size)
                if len(flat := flat[own]):
                    if k not in patchers:
                        patchers.clear()
                        space = {*dims, *face_dims(source.array)}
                        patchers[k] = Patcher(source.array, space, source.what)
                    with source.opened() as (stored, packing):
                        patchers[k].patch(stored, packing, flat, values[own])

        return math.prod(others.values()), write
