"""Filling records with gaps, beside DINEOF.

DINEOF is the published iteration (Beckers and Rixen 2003) with its filter in time (Alvera-Azcárate
et al. 2009), and is given the best number of modes and the best of four filters in hindsight. The
unit of time is the multiscale fit of a complete record of that grid and length, or of ten steps.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from cases import clouds
from harness import Figure, arguments, data_file, report
from multiscale import run
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

import sparsecov

RECORDS = "alboran", "modis", "currents", "ersst", "nitrate", "hindcasts"
MOST_ERROR = {"alboran": 0.24, "modis": 1.45, "currents": 0.030, "ersst": 0.068}


def record(name: str, options: argparse.Namespace) -> tuple[xr.DataArray, xr.DataArray]:
    """What is seen, and the truth. No default was chosen on the nitrate or the hindcasts."""

    def load(file: str) -> xr.Dataset:
        return xr.load_dataset(data_file(options, file), decode_timedelta=False)

    if name == "alboran":
        truth = (file := load("alboran_sst.nc")).SST.where(file.mask > 0)
        (seen := truth.copy()).values[:3][np.isnan(truth.values[4:7])] = np.nan
        return seen, truth
    if name == "modis":
        return (file := load("modis_lst.nc")).train, file.truth
    if name == "currents":
        truth = load("globcurrent_uv.nc").eastward_eulerian_current_velocity[:60]
    elif name == "ersst":
        sst = load("ersst_v3b.nc").sst.squeeze(drop=True)
        months = sst.sel(lat=slice(-30, 30), lon=slice(150, 270)).groupby("time.month")
        truth = (months - months.mean()).drop_vars("month")[:120].rename("sst")
    elif name == "nitrate":
        truth = load("amm7_nitrate_04.nc").N3_n.isel(deptht=0, drop=True)
        truth = truth.where(truth != 0)
    else:
        truth = load("cesm_hindcasts.nc").SST.isel(lead=0, drop=True).rename(init="time")
    return truth.where(~clouds(truth.shape, 0.6, np.random.default_rng(0))), truth


def dineof_error(seen: np.ndarray, truth: np.ndarray) -> float:
    """The least rms error in the gaps of a record (N, n)."""
    gaps, centre, best = np.isnan(seen), np.nanmean(seen), np.inf
    scored, steps = gaps & np.isfinite(truth), np.diff(np.eye(len(seen)), axis=0)
    for strength in 0, 0.01, 0.1, 0.3:
        smoother = np.linalg.matrix_power(np.eye(len(seen)) - strength * steps.T @ steps, 3)
        values, errors = np.where(gaps, 0, seen - centre), []
        for count in range(1, min(len(seen), 51)):
            for _ in range(300):
                covariance = smoother @ (values @ values.T) @ smoother
                modes = np.linalg.eigh(covariance)[1][:, -count:]
                change = (modes @ (modes.T @ values) - values) * gaps
                values += change
                if np.sqrt(np.vdot(change, change) / gaps.sum()) < 1e-3 * values.std():
                    break
            errors.append(np.sqrt(np.mean((values + centre - truth)[scored] ** 2)))
            if min(errors[-5:]) > min(errors):
                break
        best = min(best, *errors)
    return best


def smooth_steps(count: int, shape: tuple[int, ...], rng: np.random.Generator):
    """Yield fields with three scales, which are correlated from step to step."""
    field = np.zeros(shape)
    for step in range(count):
        parts = (gaussian_filter(rng.standard_normal(shape), w) * w for w in (1, 3, 9))
        field = 0.8 * field + (0.6 if step else 1) * 2 * sum(parts)
        yield field


def real(name: str, options: argparse.Namespace) -> list[Figure]:
    seen, truth = record(name, options)
    start = time.perf_counter()
    filled = sparsecov.fill_gaps(seen).to_xarray()
    seconds = time.perf_counter() - start
    values, error = (filled[f"{seen.name}{end}"].values for end in ("", "_error"))
    scored = np.isnan(seen.values) & np.isfinite(truth.values + values)
    missed, error = (values - truth.values)[scored], error[scored]
    z, rms = missed / error, np.sqrt(np.mean(missed**2))
    crps = np.mean(error * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    sea = np.isfinite(values).reshape(-1, *seen.shape[-2:])
    steps = smooth_steps(max(len(sea), 10), sea.shape[1:], np.random.default_rng(0))
    complete, start = np.where(sea[0], list(steps), np.nan), time.perf_counter()
    sparsecov.fit_multiscale(complete)
    units = seconds / (time.perf_counter() - start)
    figures = [
        Figure("rms error", rms, at_most=MOST_ERROR.get(name)),
        Figure("CRPS", crps, at_most=0.77 if name == "modis" else None),
        *(
            Figure("cover", np.mean(abs(z) < 1.96), **bound)
            for bound in ({"at_least": 0.92}, {"at_most": 0.98})
        ),
        Figure("time", seconds, "s"),
        Figure("time", units, "units", at_most=10 if name in RECORDS[:2] else None),
    ]
    if seen.ndim == 3:
        rival = dineof_error(*(each.values[:, sea[0]].astype(float) for each in (seen, truth)))
        figures += [Figure("DINEOF's error", rival), Figure("ratio", rms / rival, at_most=0.6)]
    return [Figure(**vars(each) | {"name": f"{name}: {each.name}"}) for each in figures]


def large(folder: Path, side: int, days: int) -> tuple[float, list[Figure]]:
    rng, paths = np.random.default_rng(0), [folder / "complete.nc", folder / "cloudy.nc"]
    with netCDF4.Dataset(paths[0], "w") as complete, netCDF4.Dataset(paths[1], "w") as cloudy:
        for file in complete, cloudy:
            for name, size in ("time", days), ("y", side), ("x", side):
                file.createDimension(name, size)
            file.createVariable("field", "f4", ("time", "y", "x"), fill_value=np.nan)
        for day, field in enumerate(smooth_steps(days, (side, side), rng)):
            complete["field"][day] = field
            cloudy["field"][day] = np.where(clouds((1, side, side), 0.6, rng)[0], np.nan, field)
    unit = run("multiscale", paths[0], "-o", folder / "model.nc")[0]
    seconds, memory = run("fill", paths[1], "-o", output := folder / f"filled-{days}.nc")
    with xr.open_dataset(paths[0]) as truth, xr.open_dataset(output) as filled:
        missed, error = abs(filled.field[::5] - truth.field[::5]), filled.field_error[::5]
        cover = float((missed < 1.96 * error).sum() / (error > 0).sum())
    name = f"{side} x {side} x {days}"
    return seconds, [
        Figure(f"{name}: time", seconds, "s"),
        Figure(f"{name}: time", seconds / unit, "units", at_most=100),
        Figure(f"{name}: memory", memory, "GB", at_most=6),
        Figure(f"{name}: cover", cover, at_least=0.92),
    ]


def main() -> None:
    parser = arguments(__doc__)
    cases = *RECORDS, "large", "longer"
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"some of {', '.join(cases)}")
    options, figures = parser.parse_args(), []
    warnings.simplefilter("ignore", sparsecov.SparsecovWarning)
    for name in options.cases or (("nitrate", "large") if options.quick else cases):
        with tempfile.TemporaryDirectory() as folder:
            if name == "large":
                figures += large(Path(folder), *((40, 20) if options.quick else (500, 365)))[1]
            elif name == "longer":
                short, long = (large(Path(folder), 60, days)[0] for days in (365, 3650))
                figures.append(Figure("60 x 60: ten times the days", long / short, at_most=12))
            else:
                figures += real(name, options)
    report(figures, options)


if __name__ == "__main__":
    main()
