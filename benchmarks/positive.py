"""Analyses of AMM7's surface nitrate, by multiscale models with and without `transform="log"`.

Each withheld day has 60 reports with an error of 10%, but at least 0.02 mmol/m³.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from harness import Figure, arguments, data_file, report

import sparsecov


def skill(samples: xr.DataArray, days: xr.DataArray, transform: str | None) -> dict[str, float]:
    model = sparsecov.fit_multiscale(samples, transform=transform).covariance
    lat, lon = (model.from_xarray(days[0].copy(data=days[n])) for n in ("nav_lat", "nav_lon"))
    rng, figures = np.random.default_rng(0), []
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
    square, negative, cover = np.mean(figures, axis=0)
    return {"error": square**0.5, "cells not positive, a day": negative, "coverage": cover}


def main() -> None:
    options = arguments(__doc__).parse_args()
    warnings.simplefilter("ignore", sparsecov.SparsecovWarning)
    months = [xr.open_dataset(data_file(options, f"amm7_nitrate_0{k}.nc")).N3_n for k in (3, 4)]
    nitrate = xr.concat([month.isel(deptht=0, drop=True) for month in months], "time_counter")
    splits = {
        "every other day": (nitrate[::2], nitrate[1::2]),
        "40 days, then the bloom": (nitrate[:40], nitrate[40:]),
        "50 days, then 11": (nitrate[:50], nitrate[50:]),
    }
    figures = []
    for name, split in list(splits.items())[: 1 if options.quick else None]:
        plain, log = skill(*split, None), skill(*split, "log")
        bounds = {"error": plain["error"], "cells not positive, a day": 0}
        for key in plain:
            figures.append(Figure(f"{name}: {key}, plain", plain[key]))
            figures.append(Figure(f"{name}: {key}, log", log[key], at_most=bounds.get(key)))
    report(figures, options)


if __name__ == "__main__":
    main()
