"""Ten years of monthly reports with gross errors, analysed by one command.

The model is fitted to ERSST's first 244 months. Each of the next 120 has 200 reports with errors
of 0.1 K, of which 2% are off by a further 2 to 10 K. They come from new cells every month, as from
ships, or from a fixed network.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from cases import ersst
from harness import Figure, arguments, report

import sparsecov

FITTED, SIGMA, LIMIT = 244, 0.1, 4


def reports_of(truth: xr.DataArray, count: int, fixed: bool) -> pd.DataFrame:
    """With the `clean` value of each report, and whether its `value` is `gross`."""
    rng, tables = np.random.default_rng(0), []
    sea = np.argwhere(np.isfinite(truth.values).all(axis=0))
    for field in truth:
        if not (fixed and tables):
            row, column = rng.choice(sea, count, replace=False).T
        clean = field.values[row, column] + SIGMA * rng.standard_normal(count)
        gross = rng.random(count) < 0.02
        value = clean + gross * rng.choice([-1, 1], count) * rng.uniform(2, 10, count)
        places = {"lat": truth.lat.values[row], "lon": truth.lon.values[column]}
        columns = {"value": value, "clean": clean, "gross": gross}
        tables.append(pd.DataFrame({"time": str(field.time.values)[:10], **places, **columns}))
    return pd.concat(tables, ignore_index=True)


def analyze(folder: Path, table: pd.DataFrame, *options: str) -> float:
    """Run the command, and return its seconds."""
    table[["time", "lat", "lon", "value"]].to_csv(folder / "reports.csv", index=False)
    files = [folder / "model.nc", folder / "reports.csv", "-o", folder / "analysis.nc"]
    command = [sys.executable, "-m", "sparsecov", "analyze", *files, "--sigma-o", str(SIGMA)]
    began = time.perf_counter()
    subprocess.run([*command, *options], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def error_and_cover(folder: Path, truth: xr.DataArray) -> tuple[float, float]:
    result = xr.load_dataset(folder / "analysis.nc")
    known = np.isfinite(variance := result.variance.values)
    errors = (result.analysis.values - truth.values)[known]
    return np.sqrt(np.mean(errors**2)), np.mean(errors**2 <= 1.96**2 * variance[known])


def measure(folder: Path, truth: xr.DataArray, fixed: bool, quick: bool) -> list[Figure]:
    table = reports_of(truth, 50 if quick else 200, fixed)
    check = "--check", str(LIMIT)
    analyze(folder, table.assign(value=table.clean), "--each-time")
    clean, _ = error_and_cover(folder, truth)
    one = min(analyze(folder, table[table.time == table.time[0]], *check) for _ in range(2))
    every = analyze(folder, table, "--each-time", *check)
    error, cover = error_and_cover(folder, truth)
    analyze(folder, table, "--each-time", *check, "--feedback", str(folder / "feedback.csv"))
    rejected = pd.read_csv(folder / "feedback.csv").status == "rejected"
    name = "fixed network" if fixed else "moving network"
    return [
        Figure(f"{name}: error, K", error),
        Figure(f"{name}: over that of clean reports", error / clean, at_most=1.03),
        Figure(f"{name}: cover of 95% bars", cover, at_least=0.92),
        Figure(f"{name}: share outside them", 1 - cover, at_least=0.02),
        Figure(f"{name}: good reports rejected", rejected[~table.gross].mean(), at_most=0.005),
        Figure(f"{name}: gross errors rejected", rejected[table.gross].mean()),
        Figure(f"{name}: seconds for one date", one),
        Figure(f"{name}: all dates over one", every / one, at_most=10),
    ]


def run(options: argparse.Namespace) -> list[Figure]:
    sst = ersst(options).load()
    truth = sst[FITTED : FITTED + (12 if options.quick else 120)]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        fit = sparsecov.fit_multiscale(sst[:FITTED], deseason=True)
        sparsecov.save(fit.covariance, folder / "model.nc")
        return [f for fixed in (False, True) for f in measure(folder, truth, fixed, options.quick)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sparsecov.SparsecovWarning)
    options = arguments(__doc__).parse_args()
    report(run(options), options)
