"""Analyses of AMM7's surface nitrate, by multiscale models with and without `transform="log"`.

Each withheld day has 60 reports with an error of 10%, but at least 0.02 mmol/m³.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from harness import Figure, arguments, data_file, report

import sparsecov


def skill(samples: xr.DataArray, days: xr.DataArray, transform: str | None) -> list:
    """For each day the mean square error, the cells that are not positive, and the cover."""
    model = sparsecov.fit_multiscale(samples, transform=transform).covariance
    lat, lon = (model.from_xarray(days[0].copy(data=days[n])) for n in ("nav_lat", "nav_lon"))
    rng, figures = np.random.default_rng(len(samples)), []
    for truth in model.from_xarray(days):
        seen = rng.choice(model.size, 60, replace=False)
        error = np.maximum(0.1 * truth[seen], 0.02)
        value = truth[seen] + error * rng.standard_normal(len(seen))
        table = pd.DataFrame({"lat": lat[seen], "lon": lon[seen], "value": value, "error": error})
        result = sparsecov.analyze(model, table, interpolation="nearest")
        miss = result.analysis - truth
        covered = np.abs(miss) < 1.96 * np.sqrt(result.variance)
        if transform:
            lower, upper = (model.from_xarray(result.to_xarray()[n]) for n in ("lower", "upper"))
            covered = (lower < truth) & (truth < upper)
        figures.append([np.mean(miss**2), np.sum(result.analysis <= 0), covered.mean()])
    return figures


def summary(nitrate: xr.DataArray, splits: list, transform: str | None) -> dict[str, float]:
    days = [day for a, b in splits for day in skill(nitrate[:a], nitrate[a:b], transform)]
    square, negative, cover = np.mean(days, axis=0)
    return {"error": square**0.5, "cells not positive, a day": negative, "coverage": cover}


def main() -> None:
    options = arguments(__doc__).parse_args()
    warnings.simplefilter("ignore", sparsecov.SparsecovWarning)
    months = [xr.open_dataset(data_file(options, f"amm7_nitrate_0{k}.nc")).N3_n for k in (3, 4)]
    nitrate = xr.concat([month.isel(deptht=0, drop=True) for month in months], "time_counter")
    # The bloom begins near day 40. Until the samples hold it, they lie far from zero.
    cases = {
        "each day of the bloom from all before": [(day, day + 1) for day in range(40, 61)],
        "the last 5 days from 56": [(56, 61)],
        "the last 11 days from 50": [(50, 61)],
        "the bloom from the 40 days before": [(40, 61)],
    }
    figures = []
    for number, (name, splits) in enumerate(cases.items()):
        splits = splits[-1:] if options.quick else splits
        plain, log = (summary(nitrate, splits, transform) for transform in (None, "log"))
        bounds = {"error": plain["error"] if number == 0 else None, "cells not positive, a day": 0}
        for key in plain:
            figures.append(Figure(f"{name}: {key}, plain", plain[key]))
            figures.append(Figure(f"{name}: {key}, log", log[key], at_most=bounds.get(key)))
    report(figures, options)


if __name__ == "__main__":
    main()
