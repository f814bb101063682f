"""Arrays that read only the part that is asked for: stored, joined end to end, or masked."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import product
from typing import Any, Protocol

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from sparsecov._arrays import Indices, compact
from sparsecov._atomic import PathLike
from sparsecov.cf.packing import Packing
from sparsecov.errors import InputError

# The NetCDF library is not safe for threads.
NETCDF_LOCK = threading.Lock()


class LazyArray(BackendArray, ABC):
    """The data of an xarray variable. Subclasses give `shape`, `dtype` and `_read`."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def variable(self, dims: Sequence[Any], attrs: Any) -> xr.Variable:
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> np.ndarray:
        wanted = [np.arange(length)[part] for part, length in zip(key, self.shape, strict=True)]
        shape = [len(indices) for indices in wanted if indices.ndim]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        return self._read([np.atleast_1d(indices) for indices in wanted]).reshape(shape)

    @abstractmethod
    def _read(self, wanted: list[Indices]) -> np.ndarray:
        """Return a new array of every combination of the ascending indices along each axis."""


class Storage(Protocol):
    def opened(self) -> AbstractContextManager[Any]:
        """Yield the stored numbers, to be sliced."""


class OnDisk:
    """The NetCDF variable `name` of a file, or without a name the array of a .npy file.

    The file is open only during a read. So this pickles, and a hundred files do not each hold
    a cache of chunks.
    """

    def __init__(self, path: PathLike, name: str | None = None) -> None:
        self._path, self._name = os.path.abspath(path), name
        self._stamp = self._current_stamp()

    @contextmanager
    def opened(self) -> Iterator[Any]:
        try:
            if self._current_stamp() != self._stamp:
                raise OSError("it has changed since it was first read")
            if self._name is None:
                yield np.load(self._path, mmap_mode="r", allow_pickle=False)
                return
            with NETCDF_LOCK, netCDF4.Dataset(self._path) as dataset:
                variable = dataset[self._name]
                variable.set_auto_maskandscale(False)
                yield variable
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"cannot read the values in {self._path} ({error}); the file is damaged, is being "
                "written, or needs a compression filter that is not installed"
            ) from None

    def _current_stamp(self) -> tuple[int, int]:
        status = os.stat(self._path)
        return status.st_size, status.st_mtime_ns


class Stored(LazyArray):
    """Stored numbers, unpacked as they are read."""

    def __init__(self, raw: Storage | np.ndarray, shape: tuple[int, ...], packing: Packing) -> None:
        self.shape, self.dtype = shape, packing.dtype
        self._raw, self._packing = raw, packing

    def _read(self, wanted: list[Indices]) -> np.ndarray:
        # NetCDF reads a list of indices one at a time, so ask it for a few slabs instead.
        slabs = list(product(*map(_stretches, wanted)))
        stored = self._raw
        with nullcontext(stored) if isinstance(stored, np.ndarray) else stored.opened() as raw:
            if len(slabs) == 1:
                return self._slab(raw, wanted)
            result = np.empty([len(indices) for indices in wanted], self.dtype)
            for slab in slabs:
                part = [indices[stretch] for indices, stretch in zip(wanted, slab, strict=True)]
                result[slab] = self._slab(raw, part)
            return result

    def _slab(self, raw: Any, wanted: list[Indices]) -> np.ndarray:
        stored = np.asarray(raw[tuple(slice(int(w[0]), int(w[-1]) + 1) for w in wanted)])
        for axis, indices in enumerate(wanted):
            if not isinstance(compact(indices), slice):
                stored = np.take(stored, indices - indices[0], axis=axis)
        return self._packing.unpack(stored)


class Numbered(LazyArray):
    """Serial numbers in C order from `first` on, as floats so that they can be masked."""

    def __init__(self, shape: tuple[int, ...], first: int) -> None:
        self.shape, self.dtype, self._first = shape, np.dtype(np.float64), first

    def _read(self, wanted: list[Indices]) -> np.ndarray:
        numbers = np.zeros(())
        for length, indices in zip(self.shape, wanted, strict=True):
            numbers = np.add.outer(numbers * length, indices)
        return numbers + self._first


class Concatenated(LazyArray):
    """Variables end to end along `dim`, which they may lack, as one array on `dims`."""

    def __init__(self, parts: Sequence[xr.Variable], dims: Sequence[Any], dim: Any) -> None:
        self._parts, self._dims, self._dim = parts, dims, dim
        self._starts = np.cumsum([0, *(part.sizes.get(dim, 1) for part in parts)])
        self.shape = tuple(int(self._starts[-1]) if d == dim else parts[0].sizes[d] for d in dims)
        self.dtype = np.result_type(*{part.dtype for part in parts})

    def _read(self, wanted: list[Indices]) -> np.ndarray:
        axis, key = self._dims.index(self._dim), dict(zip(self._dims, wanted, strict=True))
        owners = np.searchsorted(self._starts, wanted[axis], side="right") - 1
        pieces = []
        for owner in np.unique(owners):
            key[self._dim] = wanted[axis][owners == owner] - self._starts[owner]
            part = self._parts[owner]
            part = part.isel({dim: compact(key[dim]) for dim in part.dims}).compute()
            pieces.append(part.set_dims({d: len(key[d]) for d in self._dims}).values)
        return np.concatenate(pieces, axis=axis, dtype=self.dtype)


class Masked(LazyArray):
    """A variable, with NaN where `keep`, which has some of its dimensions, is False."""

    def __init__(self, variable: xr.Variable, keep: xr.Variable) -> None:
        self.shape, self.dtype = variable.shape, variable.dtype
        self._variable, self._keep = variable, keep

    def _read(self, wanted: list[Indices]) -> np.ndarray:
        key = dict(zip(self._variable.dims, map(compact, wanted), strict=True))
        keep = self._keep.isel({dim: key[dim] for dim in self._keep.dims}).set_dims(list(key))
        return np.where(keep.values, self._variable.isel(key).values, self.dtype.type(np.nan))


def masked(array: xr.DataArray, keep: xr.Variable) -> xr.DataArray:
    """Return `array`, still unread, with NaN where `keep` is False."""
    variable = Masked(array.variable, keep).variable(array.dims, array.attrs)
    result = xr.DataArray(variable, coords=array.coords, name=array.name)
    result.encoding = array.encoding
    return result


class Stacked(LazyArray):
    """A variable with its `dims` as one last dimension, in C order."""

    def __init__(self, variable: xr.Variable, dims: Sequence[Any]) -> None:
        self._variable, self._dims, self.dtype = variable, dims, variable.dtype
        self.others = [dim for dim in variable.dims if dim not in dims]
        self._inner = [variable.sizes[dim] for dim in dims]
        self.shape = (*(variable.sizes[dim] for dim in self.others), int(np.prod(self._inner)))

    def _read(self, wanted: list[Indices]) -> np.ndarray:
        key = dict(zip(self.others, map(compact, wanted[:-1]), strict=True))
        places = np.unravel_index(wanted[-1], self._inner)
        key |= {d: slice(p.min(), p.max() + 1) for d, p in zip(self._dims, places, strict=True)}
        box = self._variable.isel(key).compute().transpose(*self.others, *self._dims).values
        return box[(..., *(place - place.min() for place in places))]


def stacked(variable: xr.Variable, dims: Sequence[Any], name: str) -> xr.Variable:
    """Return `variable`, still unread, with its `dims` as one last dimension."""
    lazy = Stacked(variable, dims)
    return lazy.variable([*lazy.others, name], variable.attrs)


def _stretches(indices: Indices) -> list[slice]:
    """Split ascending `indices` into stretches that are each dense enough to read whole."""
    if indices[-1] - indices[0] < 2 * len(indices):
        return [slice(0, len(indices))]
    ends = [0, *(np.flatnonzero(np.diff(indices) > 2) + 1).tolist(), len(indices)]
    return [slice(start, stop) for start, stop in zip(ends[:-1], ends[1:], strict=True)]
