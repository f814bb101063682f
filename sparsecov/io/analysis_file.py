"""Reading back the file that an analysis wrote."""

from pathlib import Path
from typing import Any

import netCDF4

from sparsecov.io.hdf5_guard import require_safe_hdf5


def read_if_analysis(path: Path) -> Any:
    """Its Dataset; or None for any other file, of which `load` can say what is wrong."""
    require_safe_hdf5(path)
    try:
        with netCDF4.Dataset(path.resolve()) as dataset:
            names = set(dataset.variables)
    except OSError:
        return None
    starts = [name.removesuffix("analysis") for name in names if name.endswith("analysis")]
    if not any(f"{start}increment" in names for start in starts):
        return None
    import xarray as xr

    return xr.load_dataset(path.resolve(), engine="netcdf4", decode_times=False)
