"""What a model keeps beside its fields, in their file or another: a mesh, or true positions."""

import os
import warnings
from contextlib import ExitStack

import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.cf.axes import coordinate_quantity, geographic, grid_dims
from sparsecov.cf.coordinates import ABSENT, UNITS, standardized
from sparsecov.errors import InputError
from sparsecov.geometry.matching import same_values
from sparsecov.geometry.mesh_reading import Variables, mesh_of
from sparsecov.io.classic import require_whole_classic
from sparsecov.io.fields.zarr_store import zarr_dataset
from sparsecov.io.hdf5_guard import require_safe_hdf5
from sparsecov.io.signature import file_type, is_zarr
from sparsecov.samples.intake.state_parts import InputQuantity


def placed(array: xr.DataArray, path: PathLike, separate: bool) -> InputQuantity:
    """The array on the mesh in `path`, or if that is a `separate` file, at its 2-D positions."""
    angles = [geographic(array, quantity) for quantity in UNITS]
    on_grid = all(angles) and len({dim for name in angles for dim in array[name].dims}) == 2
    with ExitStack() as stack:
        variables = {} if on_grid and not separate else variables_in(path, stack, separate)
        mesh = mesh_of(array, variables, by_size=separate)
        if mesh is not None or not separate:
            return InputQuantity(array, mesh)
        if positions := _positions(array, variables, path):
            return InputQuantity(standardized(array.assign_coords(positions)), None)
    raise InputError(
        f"{path} describes no mesh or grid that fits {array.name} {dict(array.sizes)}; give --mesh "
        "a NetCDF or Zarr file with the coordinates of its cells, or leave it out"
    )


def variables_in(path: PathLike, stack: ExitStack, required: bool) -> Variables:
    """Those of a NetCDF file or a Zarr store, unread, for as long as `stack` is open."""
    if not (zarr := is_zarr(path)):
        if not file_type(path).startswith("netcdf"):
            return {}
        require_whole_classic(path)
        require_safe_hdf5(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            stored = (
                zarr_dataset(path)
                if zarr
                else stack.enter_context(xr.open_dataset(os.path.abspath(path), decode_cf=False))
            )
            dataset = xr.decode_cf(stored, decode_times=False, decode_coords=False)
            return {name: dataset[name] for name in dataset.variables}
    except (OSError, TypeError, ValueError) as error:
        if required:
            raise InputError(f"cannot read the mesh or the levels in {path} ({error})") from None
        return {}


def _positions(array: xr.DataArray, variables: Variables, path: PathLike) -> dict[str, xr.Variable]:
    """The latitude and longitude on the array's own two dimensions, as MOM's static file has."""
    sizes = {dim: array.sizes[dim] for dim in grid_dims(array) or ()}
    fitting = {name: v for name, v in variables.items() if sizes and dict(v.sizes) == sizes}
    found = {}
    for quantity, units in UNITS.items():
        names = [n for n, v in fitting.items() if coordinate_quantity(n, v.attrs) == quantity]
        names = [name for name in names if name in array.encoding.get(ABSENT, ())] or names
        if not names:
            return {}
        if len(names) > 1:
            raise InputError(
                f"{path} has several {quantity}s that fit {array.name} ({', '.join(names)}); list "
                f"its own in the coordinates attribute of {array.name}"
            )
        own = fitting[names[0]]
        for dim in sizes.keys() & own.coords.keys() & array.coords.keys():
            if not same_values(own[dim].values, array[dim].values):
                raise InputError(f"{path} has another {dim} than {array.name}; give its own grid")
        attrs = {**own.attrs, "units": units}
        found[names[0]] = xr.Variable(own.dims, own.values, attrs).transpose(*sizes)
    return found
