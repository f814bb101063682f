"""Users' files as lazy xarray, read as the commands read them."""

from collections.abc import Mapping, Sequence
from typing import Any

from sparsecov._atomic import PathLike
from sparsecov.errors import InputError
from sparsecov.geometry.carried_mesh import carrying
from sparsecov.io.fields.states import open_quantities


def open_field(
    paths: PathLike | Sequence[PathLike],
    *,
    var: str | Sequence[str] | None = None,
    sel: str | Sequence[str] = (),
    mask: PathLike | None = None,
    mask_var: str | None = None,
    mask_value: float | None = None,
    mesh: PathLike | None = None,
    level_field: str | Sequence[str] = (),
) -> Any:
    """Open NetCDF, Zarr or GRIB files as the commands do, without reading their values.

    Args:
        paths: one file, or several, which are joined along time or members.
        var: the variable, if the files hold several; or a list of those to model jointly.
        sel: what to keep, as for `--sel`: "level=500", or ["lat=-62:62", "time=1990:1999-06"].
        mask: a file that is neither 0 nor missing in the cells to keep.
        mask_var: the mask's variable, if there are several; or each one's, as "uo=umask,vo=vmask".
        mask_value: keep instead the cells where the mask equals this.
        mesh: the file that has the mesh or a grid's true positions, if the data's files do not.
        level_field: the depths, heights or pressures of the levels, as "NAME" or "FILE:NAME".

    Returns:
        A lazy DataArray, with NaN in missing and masked cells. Several variables come as a dict of
        such arrays by name, since their times and levels may differ. An estimator takes either, and
        gives the command's answer. A mesh travels in the coordinate `mesh_point`.

    Raises:
        InputError: if a file cannot be read, or an option does not fit it.

    Examples:
        >>> import xarray as xr
        >>> coords = {"time": np.arange(30), "lat": [40.0, 41, 42], "lon": [0.0, 1, 2, 3]}
        >>> xr.DataArray(np.ones((30, 3, 4)), coords, name="sst").to_netcdf("sst.nc")
        >>> sparsecov.open_field("sst.nc", sel="lat=41:42").shape
        (30, 2, 4)
    """
    requests = [sel] if isinstance(sel, str) else sel
    if isinstance(sel, Mapping) or not all(isinstance(words, str) for words in requests):
        raise InputError(f'sel takes text such as ["lat=-62:62", "level=500"], not {sel!r}')
    quantities = open_quantities(
        paths,
        var=var,
        sel=requests,
        mask=mask,
        mask_var=mask_var,
        mask_value=mask_value,
        mesh=mesh,
        level_field=level_field,
    )
    arrays = [array if own is None else carrying(array, own) for array, own in quantities]
    return arrays[0] if len(arrays) == 1 else {array.name: array for array in arrays}
