"""The problems that the fit is measured on, and the unit of time that it is measured in."""

import argparse
from pathlib import Path

import netCDF4
import numpy as np
import scipy.sparse as sp
import xarray as xr
from harness import best_time, data_file
from scipy.ndimage import gaussian_filter
from sksparse import cholmod

from sparsecov.linalg.threads import blas_threads, without_openmp


def ersst(options: argparse.Namespace) -> xr.DataArray:
    """Sea surface temperature within ±62°; a piece of the Pacific when quick."""
    sst = xr.open_dataset(data_file(options, "ersst_v3b.nc")).sst.sel(lat=slice(-62, 62))
    return sst.sel(lat=slice(-20, 20), lon=slice(180, 240)) if options.quick else sst


def pacific(options: argparse.Namespace) -> xr.DataArray:
    """The paper's first application: 559 cells of the equatorial Pacific."""
    sst = xr.open_dataset(data_file(options, "ersst_v3b.nc")).sst
    south = 10 if options.quick else -28
    return sst.sel(lat=slice(south, 30), lon=slice(128, 280, 4))


def anomalies(field: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The ocean mask, and its departures (N, n) from monthly means."""
    months = field.astype(float).groupby("time.month")
    departures = (months - months.mean()).values
    mask = np.isfinite(departures).all(axis=0)
    return mask, departures[:, mask]


def basin_mask(options: argparse.Namespace) -> np.ndarray:
    basins = xr.open_dataset(data_file(options, "basin_mask.nc")).basin
    mask = np.isfinite(basins.isel(Z=0).sel(Y=slice(-66, 66)).values)
    return mask[::6, ::6] if options.quick else mask


def write_synthetic(path: Path, mask: np.ndarray, n_samples: int, *, periodic: bool) -> None:
    """A field from no fitted model: Gaussian correlation of 3 by 5 cells, and 5% noise."""
    rng, lengths, margin = np.random.default_rng(0), np.array([3.0, 5.0]), 20
    ny, nx = mask.shape
    with netCDF4.Dataset(path, "w") as file:
        for name, size in ("member", n_samples), ("y", ny), ("x", nx):
            file.createDimension(name, size)
        field = file.createVariable("field", "f4", ("member", "y", "x"), fill_value=np.nan)
        for member in range(n_samples):
            white = rng.standard_normal((ny + margin, nx if periodic else nx + margin))
            smooth = gaussian_filter(white, lengths / 2**0.5, mode="wrap")[:ny, :nx]
            smooth *= np.sqrt(2 * np.pi * lengths.prod())
            field[member] = np.where(mask, smooth + 0.05 * rng.standard_normal((ny, nx)), np.nan)


def write_smooth(path: Path, side: int, n_samples: int) -> None:
    """White noise smoothed over 2, 6 and 18 cells and summed, with unit variance and no noise."""
    rng, waves = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(side + 80)
    squares = waves[:, None] ** 2 + waves**2
    power = sum(4 * np.pi * width**2 * np.exp(-squares * width**2) for width in (2, 6, 18)) / 3
    root = np.sqrt(power[:, : len(waves) // 2 + 1])
    spectra = (root * np.fft.rfft2(rng.standard_normal(power.shape)) for _ in range(n_samples))
    fields = [np.fft.irfft2(each, power.shape)[:side, :side].astype("f4") for each in spectra]
    degrees = (np.arange(side) - side / 2) * 20 / side
    coords = {"member": range(n_samples), "lat": degrees, "lon": degrees + 20}
    xr.DataArray(np.stack(fields), coords, name="field").to_netcdf(path)


def factorization_seconds(matrix: sp.sparray) -> float:
    """One single-threaded numeric CHOLMOD factorization, in its default ordering, at its best."""
    lower = sp.csc_matrix(sp.tril(matrix))
    with blas_threads(1), without_openmp():
        factor = cholmod.cholesky(lower, mode="supernodal")
        repeats = 2 if matrix.shape[0] > 300_000 else 15
        return best_time(lambda: factor.cholesky_inplace(lower), repeats)


def clouds(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> np.ndarray:
    """White noise smoothed over 4 cells and half a step, with a ragged edge, cut at a quantile."""
    smooth = gaussian_filter(rng.standard_normal(shape), (0.5, 4, 4))
    depth = smooth / smooth.std() + 0.2 * rng.standard_normal(shape)
    return depth < np.quantile(depth, share)
