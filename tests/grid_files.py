"""A small clean field, and the means to write it as other programs would."""

import netCDF4
import numpy as np
import xarray as xr

LAT = np.array([-40.0, -20.0, 0.0, 20.0, 40.0])
LON = np.arange(0.0, 360.0, 45.0)
TIME = np.arange("2000-01", "2003-01", dtype="datetime64[M]").astype("datetime64[ns]")


def clean():
    """36 months on 5 x 8 global cells, 3 of them land. Values are exact multiples of 1/64."""
    values = 15 + np.random.default_rng(0).integers(-300, 300, (36, 5, 8)) / 64
    values[:, 1, 2:4] = values[:, 4, 7] = np.nan
    coords = {
        "time": TIME,
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "lon": ("lon", LON, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "degC"})


def saved(data, path, **options):
    data.to_netcdf(path, **options)
    return path


def saved_raw(path, stored, attrs, file_format="NETCDF4"):
    """Write `stored` (time, lat, lon) and its attributes with no conversion at all."""
    attrs = dict(attrs)
    with netCDF4.Dataset(path, "w", format=file_format) as dataset:
        days = (TIME - TIME[0]) / np.timedelta64(1, "D")
        for name, axis in ("time", days), ("lat", LAT), ("lon", LON):
            dataset.createDimension(name, None if name == "time" else len(axis))
            dataset.createVariable(name, "f8", name)[:] = axis
        dataset["time"].units = "days since 2000-01-01"
        variable = dataset.createVariable(
            "sst", stored.dtype, ("time", "lat", "lon"), fill_value=attrs.pop("_FillValue", None)
        )
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = stored
    return path


def assert_holds(field, expected):
    """The field's samples, laid on its grid, are `expected` (N, *shape), land included."""
    np.testing.assert_array_equal(field.grid.unpack(field.to_array()), np.asarray(expected))
