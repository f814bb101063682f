"""The iterative analysis beside that of another checkout, such as release 0.2.0, in one run.

Iterations are those of 3D-Var until its gradient has fallen by 10⁴, with one variable in ten
observed. The other checkout runs in a process of its own, on the same model file.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from harness import Figure, arguments, data_file, peak_gb, report

import sparsecov


def observed(model: sparsecov.Covariance, noise: float, count: int = 1) -> tuple:
    """H, R's diagonal and innovations (count, p), with errors of `noise` times each layer's σ_b."""
    rng = np.random.default_rng(0)
    cells = rng.choice(model.size, model.size // 10, replace=False)
    layer = model._layout.layer_numbers()[cells]
    draws = np.vstack(
        [(model.sample(8, rng=rng) - model.mean)[:, cells] for _ in range(-(-count // 8))]
    )
    typical = np.bincount(layer, np.mean(draws[:8] ** 2, axis=0)) / np.maximum(
        np.bincount(layer), 1
    )
    variance = noise**2 * typical[layer]
    innovations = draws[:count] + np.sqrt(variance) * rng.standard_normal((count, len(cells)))
    return sp.eye_array(model.size, format="csr")[cells], variance, innovations


def solve_here(path: str, noise: float, count: int, output: str) -> dict:
    """With `count` 0, by 3D-Var, which every release has; else by one gain for so many."""
    model = sparsecov.load(path)
    operator, variance, innovations = observed(model, noise, max(count, 1))
    # Loaded anew, so that the draws above have warmed nothing.
    model, solve = sparsecov.load(path), sparsecov.analysis.variational_analysis
    began = time.perf_counter()
    if count:
        from sparsecov.analysis.gain import Gain

        gain = Gain(model, operator, sparsecov.DiagonalCovariance(variance), solver="iterative")
        increment = gain.increments(innovations, tolerance=1e-4)[0]
        iterations = gain.iterative.iterations
    else:
        options = {"error_variance": variance, "background": 0, "max_iterations": 10_000}
        result = solve(model, operator, innovations[0], tolerance=1e-4, **options)
        increment, iterations = result.increment, result.history.iterations
    seconds = time.perf_counter() - began
    np.save(output, increment)
    return {"seconds": seconds, "iterations": iterations, "gb": peak_gb()}


def solve(model: Path, noise: float, count: int = 0, checkout: Path | None = None) -> dict:
    environment = {**os.environ, **({"PYTHONPATH": str(checkout.resolve())} if checkout else {})}
    call = json.dumps([str(model), noise, count, str(output := model.with_suffix(".npy"))])
    run = json.loads(subprocess.check_output([sys.executable, __file__, call], env=environment))
    return run | {"increment": np.load(output)}


def difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def fitted(folder: Path, name: str, samples: object, **options: object) -> Path:
    if not (path := folder / f"{name}.model.nc").exists():
        sparsecov.save(sparsecov.fit_multiscale(samples(), **options).covariance, path)
    return path


def square(folder: Path, side: int) -> Path:
    from multiscale import synthetic

    def samples() -> xr.DataArray:
        degrees = (np.arange(side) - side / 2) * 20 / side
        field = xr.load_dataarray(synthetic(folder, side, 100)).rename(y="lat", x="lon")
        return field.assign_coords(lat=degrees, lon=degrees + 20)

    return fitted(folder, f"square-{side}", samples)


def files(folder: Path, options: argparse.Namespace) -> list[Figure]:
    from multiscale import run

    model = sparsecov.load(path := square(folder, 60 if options.quick else 400))
    operator, _, innovations = observed(model, 0.1)
    lat, lon = (operator @ model.grid.pack(each) for each in model.grid.lat_lon())
    table = {"lat": lat, "lon": lon, "value": operator @ model.mean + innovations[0]}
    pd.DataFrame(table).to_csv(folder / "obs.csv", index=False)
    figures = []
    for name, more in ("3D-Var", ["--method", "3dvar"]), ("the default, with variances", []):
        seconds, increments = [], []
        for checkout in None, options.release:
            words = path, folder / "obs.csv", "--sigma-o", 0.1, *more, "-o", folder / "out.nc"
            seconds.append(run("analyze", *words, checkout=checkout)[0])
            increments.append(xr.load_dataset(folder / "out.nc").increment.values)
        figures += [
            Figure(f"from the files, {name}", seconds[0], "s"),
            Figure(f"from the files, {name}: gain", seconds[1] / seconds[0], at_least=5),
            Figure(f"from the files, {name}: increments differ by", difference(*increments)),
        ]
    return figures


def million(folder: Path, options: argparse.Namespace) -> list[Figure]:
    model, figures = square(folder, 120 if options.quick else 1000), []
    for noise in 0.3, 0.05:
        one, name = solve(model, noise, 1), f"a million cells, noise {noise}"
        figures.append(Figure(f"{name}: iterations", one["iterations"], at_most=30))
        figures.append(Figure(f"{name}: time", one["seconds"], "s"))
        if noise == 0.3:
            many, theirs = solve(model, noise, 40), solve(model, noise, 0, options.release)
            figures += [
                Figure(f"{name}: 40 over one", many["seconds"] / one["seconds"], at_most=8),
                Figure(f"{name}: memory for 40", many["gb"], "GB", at_most=4),
                Figure(f"{name}: the release's iterations", theirs["iterations"]),
                Figure(f"{name}: the release's time", theirs["seconds"], "s"),
                Figure(f"{name}: differs by", difference(one["increment"], theirs["increment"])),
            ]
    return figures


def real(folder: Path, options: argparse.Namespace) -> list[Figure]:
    from cases import ersst

    def nitrate() -> xr.DataArray:
        months = [xr.open_dataset(data_file(options, f"amm7_nitrate_0{k}.nc")) for k in (3, 4)]
        (name,) = (name for name, values in months[0].items() if values.ndim == 4)
        return xr.concat([month[name] for month in months], "time_counter")

    models = [
        fitted(folder, "ersst", lambda: ersst(options), deseason=True),
        fitted(folder, "uv", lambda: xr.load_dataset(data_file(options, "globcurrent_uv.nc"))),
        fitted(folder, "amm7", nitrate),
    ]
    figures = []
    for model in models:
        for noise in 0.3, 0.05:
            ours, theirs = (solve(model, noise, 0, each) for each in (None, options.release))
            name = f"{model.name.split('.')[0]}, noise {noise}"
            figures += [
                Figure(f"{name}: iterations", ours["iterations"], at_most=50),
                Figure(
                    f"{name}: over the release's",
                    ours["iterations"] / theirs["iterations"],
                    at_most=0.2,
                ),
                Figure(f"{name}: time over the release's", ours["seconds"] / theirs["seconds"]),
                Figure(f"{name}: differs by", difference(ours["increment"], theirs["increment"])),
            ]
    return figures


def main() -> None:
    warnings.simplefilter("ignore", sparsecov.SparsecovWarning)
    if len(sys.argv) == 2 and sys.argv[1].startswith("["):
        return print(json.dumps(solve_here(*json.loads(sys.argv[1]))))
    cases = {each.__name__: each for each in (files, million, real)}
    parser = arguments(__doc__)
    parser.add_argument("release", type=Path, help="the other checkout, with its kernels built")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"some of {', '.join(cases)}")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the models here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.cases or cases:
            report(cases[name](options.keep or Path(temporary), options), options)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
