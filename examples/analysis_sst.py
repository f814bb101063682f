"""Fit on the early years of monthly SST, and analyse the later months from 500 noisy observations.

The background is the training years' mean of each calendar month. Every covariance is estimated
and tuned on those years alone, and all of them see the same observations.
"""

import argparse
from itertools import product

import numpy as np
import xarray as xr

import sparsecov
from sparsecov.analysis import ObservationOperator, optimal_interpolation, successive_corrections
from sparsecov.plot import plot_analysis

N_OBSERVATIONS, SIGMA_O, N_NETWORKS = 500, 0.3, 4
FAMILIES = {"soar": {}, "powerlaw": {}, "matern": {"smoothness": 1.0}}
LENGTHS_KM = 300, 450, 700, 1000, 1500
RADII_KM = 3000, 1500


def anomalies(path, last_training_year):
    """Return the grid, the training and withheld departures, and the last month's background."""
    sst = xr.open_dataset(path)["sst"].sortby("lat").sel(lat=slice(-62, 62)).astype(float)
    early = (sst.time.dt.year <= last_training_year).values
    departures = sst.groupby("time.month") - sst[early].groupby("time.month").mean()
    sea = departures.notnull().all("time")
    grid = sparsecov.Grid.from_mask(sea, lat=sst.lat, lon=sst.lon, periodic=True)
    grid.attrs["units"] = "°C"
    values = grid.pack(departures)
    return grid, values[early], values[~early], grid.pack(sst[-1]) - values[-1]


def observe(grid, truth, rng):
    """Scatter a network evenly over the sea; return its positions, H and its noisy values."""
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, 3 * N_OBSERVATIONS)))
    lon = rng.uniform(0, 360, len(lat))
    at_sea = np.flatnonzero(ObservationOperator.from_grid(grid, lat, lon).used)[:N_OBSERVATIONS]
    matrix = ObservationOperator.from_grid(grid, lat[at_sea], lon[at_sea]).matrix
    values = truth @ matrix.T + SIGMA_O * rng.standard_normal((len(truth), len(at_sea)))
    return (lat[at_sea], lon[at_sea]), matrix, values


def analyse(covariance, matrix, values, background=0):
    return optimal_interpolation(
        covariance, matrix, values, error_variance=SIGMA_O**2, background=background
    )


def errors_and_bars(covariance, truth, matrix, values):
    """One network has one posterior covariance A, and x_a = AHᵀR⁻¹y for all its months."""
    result = analyse(covariance, matrix, values[0])
    errors = result.covariance.matvec(values @ matrix / SIGMA_O**2) - truth
    return errors, np.broadcast_to(np.sqrt(result.variance), errors.shape)


def tuned_isotropic(grid, training, rng):
    """Each cell's own variance, times the correlation that analyses the training years best."""
    _, matrix, values = observe(grid, training, rng)
    candidates = (
        sparsecov.IsotropicCovariance(
            sparsecov.Correlation(name, length, **FAMILIES[name]), training.std(0), grid=grid
        )
        for name, length in product(FAMILIES, LENGTHS_KM)
    )
    return min(candidates, key=lambda b: rms(errors_and_bars(b, training, matrix, values)[0]))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def print_row(name, errors, bars=None):
    cells = [name, f"{rms(errors):.3f}", "-", "-", "-"]
    if bars is not None:
        covered = (f"{np.mean(np.abs(errors) < width * bars):.1%}" for width in (1, 1.96))
        cells[2:] = f"{rms(bars):.3f}", *covered
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="monthly sst(time, lat, lon), such as ersst_v3b.nc")
    parser.add_argument("--last-training-year", type=int, default=2006)
    parser.add_argument("--neighbors", type=int, nargs="+", default=[4, 12, 36])
    parser.add_argument("--figure", help="draw the last month's analysis by the last model here")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    grid, training, withheld, normal = anomalies(options.file, options.last_training_year)
    print(f"{grid}; {len(training)} training and {len(withheld)} withheld months")
    cases = [(part, *observe(grid, part, rng)) for part in np.array_split(withheld, N_NETWORKS)]

    isotropic = tuned_isotropic(grid, training, rng)
    models = {
        "diagonal": sparsecov.DiagonalCovariance(training.var(axis=0), grid=grid),
        f"isotropic, {isotropic.correlation}": isotropic,
    }
    for neighbors in options.neighbors:
        graph = sparsecov.Graph.from_grid(grid.mask, neighbors=neighbors, periodic=True)
        precision = sparsecov.fit_precision(training, graph).precision
        models[f"precision, {neighbors} neighbors"] = sparsecov.SparsePrecision(
            precision, grid=grid
        )

    print("| B | rms error | predicted | within 1σ | within 1.96σ |\n|---|---|---|---|---|")
    print_row("no observations", withheld, training.std(axis=0))
    scheme = {"background": 0, "radii_km": RADII_KM, "error_ratio": SIGMA_O**2 / training.var()}
    corrected = [
        successive_corrections(grid, matrix, month, **scheme).analysis
        for _, _, matrix, values in cases
        for month in values
    ]
    print_row("none: successive corrections", corrected - withheld)
    for name, covariance in models.items():
        found = [errors_and_bars(covariance, part, h, values) for part, _, h, values in cases]
        print_row(name, *np.concatenate(found, axis=1))

    if options.figure:
        _, (lat, lon), matrix, values = cases[-1]
        result = analyse(covariance, matrix, values[-1] + matrix @ normal, normal)
        figure = plot_analysis(result, lat=lat, lon=lon)
        figure.savefig(options.figure, dpi=80, bbox_inches="tight")


if __name__ == "__main__":
    main()
