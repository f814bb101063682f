"""The model file, which docs/file-format.md specifies. Nothing in it is pickled or trusted."""

import errno
import math
import os
import pkgutil
from importlib import import_module
from typing import Any

import netCDF4
import numpy as np

import sparsecov.covariance
from sparsecov._atomic import PathLike
from sparsecov.covariance.base import (
    KINDS,
    Covariance,
    contents_of,
    copy_with,
    format_version_of,
    from_contents,
    kind_of,
    layout_of,
    require_covariance,
    seasons_of,
)
from sparsecov.covariance.multiscale import warn_if_blown_up
from sparsecov.errors import InputError
from sparsecov.io.hdf5_guard import require_safe_hdf5
from sparsecov.io.model_arrays import read_group, require_checksums, write_checked
from sparsecov.io.model_layout import LAYOUT, read_layout, write_layout
from sparsecov.io.model_seasons import read_seasons, write_seasons
from sparsecov.io.netcdf import (
    attribute_value,
    new_dataset,
    read_attributes,
    write_attributes,
)
from sparsecov.io.signature import file_type, has_sound_heaps
from sparsecov.linalg.memory import require_memory

FORMAT_VERSION = 3
# The packages besides `covariance` whose import registers a kind.
HOMES_OF_KINDS = ("spectral", "residuals", "analysis")

_PARAMETER = "parameter_"
_OWN_ATTRIBUTES = frozenset({"format_version", "sparsecov_version", "kind", "units"})
# Checking a matrix and building its full form take several copies of what the file holds.
_COPIES_WHILE_LOADING = 4


def save(covariance: Covariance, path: PathLike) -> None:
    """Write `covariance` to the NetCDF file `path`, which is replaced whole or not at all.

    Raises:
        InputError: if this kind of covariance cannot be saved, or the file cannot be written.

    Examples:
        >>> sparsecov.save(sparsecov.DiagonalCovariance([1.0, 4.0]), "model.nc")
        >>> sparsecov.load("model.nc").diagonal()
        array([1., 4.])
    """
    require_covariance(covariance, "save takes a Covariance and then a path, so its first argument")
    with new_dataset(path) as dataset:
        dataset.setncattr("format_version", np.int32(least_version(covariance)))
        _write(dataset, covariance)
        write_seasons(dataset, seasons_of(covariance))


def least_version(covariance: Covariance) -> int:
    """The earliest format version that holds the covariance and all its parts."""
    parts = [part for part in contents_of(covariance).values() if isinstance(part, Covariance)]
    return max([format_version_of(covariance), *map(least_version, parts)])


def load(path: PathLike) -> Covariance:
    """Read a model file of any kind. Raises InputError if it is foreign, damaged or too new.

    Returns:
        The covariance, of the class that was saved, with its mean, places and `attrs`.

    Examples:
        >>> sparsecov.save(sparsecov.DiagonalCovariance([1.0, 4.0]), "model.nc")
        >>> sparsecov.load("model.nc").diagonal()
        array([1., 4.])
    """
    if not file_type(path).startswith("netcdf"):
        raise _foreign(path)
    if not has_sound_heaps(path):
        raise _damaged(path, "it is truncated or corrupt")
    require_safe_hdf5(path)
    try:
        with netCDF4.Dataset(os.path.abspath(path)) as dataset:
            dataset.set_auto_maskandscale(False)
            _check_version(dataset, path)
            require_memory(
                _COPIES_WHILE_LOADING * _declared_bytes(dataset),
                f"the model in {path}",
                "load it on a larger node",
            )
            try:
                return _read(dataset, path)
            except InputError as error:
                raise _damaged(path, str(error)) from None
    except InputError:
        raise
    except KeyError as error:
        raise _damaged(path, f"it lacks {error}") from None
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EMFILE):
            raise
        raise _damaged(path, f"it is truncated or corrupt ({error.strerror})") from None
    except (
        RuntimeError,
        ArithmeticError,
        AttributeError,
        IndexError,
        TypeError,
        ValueError,
    ) as error:
        raise _damaged(path, f"its contents are corrupt ({error})") from None


def _is_reserved(name: str) -> bool:
    return name in _OWN_ATTRIBUTES or name.startswith((_PARAMETER, "grid_"))


def _write(group: Any, covariance: Covariance) -> None:
    contents = contents_of(covariance)
    group.setncattr("kind", kind_of(covariance))
    group.createDimension("variable", covariance.size)
    layout = layout_of(covariance)
    cells = [quantity.cells() for quantity in layout.quantities] or [np.arange(covariance.size)]
    write_checked(group, "mean", ("variable",), covariance.mean)
    write_checked(group, "cell", ("variable",), np.concatenate(cells).astype(np.int32))
    for name, value in contents.items():
        if isinstance(value, Covariance):
            _write(group.createGroup(name), value)
        elif isinstance(value, tuple):
            write_checked(group, name, *value)
        elif value is not None:
            is_flag = isinstance(value, bool | np.bool_)
            group.setncattr(_PARAMETER + name, np.int8(value) if is_flag else value)
    write_layout(group, layout)
    write_attributes(group, covariance.attrs, _is_reserved)


def _check_version(dataset: Any, path: PathLike) -> None:
    if "format_version" not in dataset.ncattrs():
        raise _foreign(path)
    version = attribute_value(dataset.getncattr("format_version"))
    if not isinstance(version, int) or version < 1:
        raise _foreign(path, f"its format_version is {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this sparsecov reads; upgrade sparsecov"
        )


def _declared_bytes(group: Any) -> int:
    """What the file claims to hold, which compression can make far more than its size."""
    own = sum(8 * math.prod(variable.shape) for variable in group.variables.values())
    return own + sum(_declared_bytes(child) for child in group.groups.values())


def _read(group: Any, path: PathLike) -> Covariance:
    own, arrays = read_group(group)
    coordinates = own.get("grid_coordinates", "").split()
    contents = {name: arrays[name] for name in arrays.keys() - {"mean", "cell", *coordinates}}
    contents |= {name: _read(child, path) for name, child in group.groups.items() if name != LAYOUT}
    for name, value in own.items():
        if name.startswith(_PARAMETER):
            contents[name.removeprefix(_PARAMETER)] = value

    layout = read_layout(group, own, arrays)
    covariance = from_contents(_known(own["kind"]), contents)
    seasons = read_seasons(group, arrays)
    covariance = copy_with(covariance, mean=arrays["mean"], seasons=seasons, layout=layout)
    covariance.attrs = read_attributes(group, _is_reserved)
    # Last, because the checks above can say more exactly what is wrong.
    require_checksums(group, arrays)
    warn_if_blown_up(covariance, path)
    return covariance


def _known(kind: str) -> str:
    """A class registers its kind when its module is imported, so import until it is known."""
    general = [f"covariance.{m.name}" for m in pkgutil.iter_modules(sparsecov.covariance.__path__)]
    for module in ("covariance.precision", *general, *HOMES_OF_KINDS):
        if kind not in KINDS:
            import_module(f"sparsecov.{module}")
    if kind not in KINDS:
        raise InputError(
            f"its kind {kind!r} is none of {', '.join(sorted(KINDS))}, so it may come from a "
            "newer sparsecov"
        )
    return kind


def _foreign(
    path: PathLike, cause: str = "it is no NetCDF file with a format_version"
) -> InputError:
    return InputError(
        f"{path} is not a sparsecov model file: {cause}; make one with "
        "`sparsecov fit FIELD.nc -o MODEL.nc`"
    )


def _damaged(path: PathLike, cause: str) -> InputError:
    return InputError(
        f"the model file {path} cannot be used: {cause}. Copy it again from its source, or fit "
        "the model again"
    )
