"""The multiscale fit's time and memory, from the file to the model file, and its analysis.

The unit of time is one single-threaded CHOLMOD factorization of the 4-neighbor matrix on the grid.
graphite-maps brings a CHOLMOD of its own, so install it apart and name that folder with --graphite:
pip install --no-deps --target FOLDER graphite-maps networkx.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import scipy.sparse as sp
from cases import factorization_seconds, write_smooth, write_synthetic
from harness import Figure, arguments, data_file, report

import sparsecov
from sparsecov import analysis
from sparsecov.linalg.cholesky import Cholesky

MEASURED = """
import sys
from sparsecov.cli import main
status = main(sys.argv[1:])
print(*(line for line in open("/proc/self/status") if line.startswith("VmHWM")), file=sys.stderr)
sys.exit(status)
"""
# Five steps on the 4-neighbor graph give it 30 parents, as many as ours.
PEER = """
import sys, time, networkx, numpy, scipy.sparse
from graphite_maps.precision_estimation import fit_precision_cholesky_approximate as fit
samples = numpy.load(sys.argv[1])
graph = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(*samples.shape[1:]))
samples, start = samples.reshape(len(samples), -1), time.perf_counter()
precision = fit(samples - samples.mean(axis=0), graph, neighbourhood_expansion=5, use_tqdm=False)
print(time.perf_counter() - start)
scipy.sparse.save_npz(sys.argv[2], precision, compressed=False)
"""


def run(
    *words: object, ranks: int | None = None, checkout: Path | None = None
) -> tuple[float, float]:
    """A command's seconds, and the most gigabytes that a rank held. A rank has one thread."""
    command, environment = (
        [sys.executable, "-P", "-c", MEASURED, *map(str, words), "--quiet"],
        dict(os.environ),
    )
    if checkout:
        environment["PYTHONPATH"] = str(checkout.resolve())
    if ranks:
        command = ["mpirun", "-n", str(ranks), *command]
        environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    peaks = re.findall(r"VmHWM:\s*(\d+)", done.stderr)
    return time.perf_counter() - start, max(map(int, peaks)) * 1024 / 1e9


def synthetic(folder: Path, side: int, n_samples: int) -> Path:
    if not (path := folder / f"field-{side}-{n_samples}.nc").exists():
        write_synthetic(path, np.ones((side, side), dtype=bool), n_samples, periodic=False)
    return path


def checksums(path: Path) -> list[str]:
    with netCDF4.Dataset(path) as file:
        return [file[name].crc32 for name in ("order", "parent", "weight", "noise", "scale")]


def million(folder: Path, side: int, options: argparse.Namespace) -> list[Figure]:
    field, model = synthetic(folder, side, 100), folder / "model.nc"
    chain = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    unit = factorization_seconds(sp.kronsum(chain, chain))
    seconds, memory = run("multiscale", field, "-o", model)
    return [
        Figure("the unit", unit, "s"),
        Figure("100 samples: fit", seconds, "s"),
        Figure("100 samples: fit, in units", seconds / unit, at_most=15),
        Figure("100 samples: memory", memory, "GB", at_most=3),
    ]


def million_update(folder: Path, side: int, options: argparse.Namespace) -> list[Figure]:
    """A first cycle from files to files, with a report for every tenth cell."""
    import pandas as pd
    import xarray as xr

    members, table = folder / f"members-{side}.nc", folder / f"reports-{side}.csv"
    if not table.exists():
        degrees, rng = np.linspace(-10, 10, side), np.random.default_rng(0)
        fields = xr.load_dataarray(synthetic(folder, side, 41)).rename(y="lat", x="lon")
        fields = fields.assign_coords(lat=degrees, lon=degrees + 20)
        fields[:40].to_netcdf(members)
        lat, lon = (xr.DataArray(each) for each in rng.uniform(-10, 10, (2, side**2 // 10)))
        values = fields[40].interp(lat=lat, lon=lon + 20) + 0.3 * rng.standard_normal(len(lat))
        pd.DataFrame({"lat": lat, "lon": lon + 20, "value": values}).to_csv(table, index=False)
    fit = run("multiscale", members, "-o", folder / "model.nc")[0]
    seconds, memory = run(
        "update", members, "--observations", table, "--sigma-o", 0.3, "-o", folder / "updated.nc"
    )
    return [
        Figure("40 members: fit", fit, "s"),
        Figure("40 members: update", seconds, "s"),
        Figure("40 members: update, over the fit", seconds / fit, at_most=4),
        Figure("40 members: memory of the update", memory, "GB", at_most=5),
    ]


def beside_release(folder: Path, side: int, options: argparse.Namespace) -> list[Figure]:
    if options.release is None:
        return []
    words = "multiscale", synthetic(folder, side, 100), "-o", folder / "model.nc"
    rounds = [[run(*words, checkout=each)[0] for each in (None, options.release)] for _ in range(2)]
    ours, theirs = np.min(rounds, axis=0)
    return [Figure("fit", ours, "s"), Figure("fit, over the release's", ours / theirs, at_most=1)]


def smooth(folder: Path, side: int, options: argparse.Namespace) -> list[Figure]:
    """Fields with no noise at all. The variances are exact."""
    import xarray as xr
    from scipy.ndimage import zoom

    members = xr.open_dataset(data_file(options, "era5_members.grib"), indexpath="").z
    members = members.sel(isobaricInhPa=850).isel(latitude=slice(10, 50)).astype(float)
    coarse = (members - members.mean("number")).values.reshape(-1, *members.shape[-2:])
    fields = {"ERA5, zoomed": np.stack([zoom(each, 4, order=3) for each in coarse])}
    for length in side // 5, 2 * side // 5, side:
        write_smooth(folder / "smooth.nc", length, 40)
        fields[f"smooth, {length} x {length}"] = xr.load_dataarray(folder / "smooth.nc").values
    figures, rng = [], np.random.default_rng(0)
    for name, samples in fields.items():
        model = sparsecov.fit_multiscale(samples).covariance
        ratio = np.max(model.diagonal() / samples.var(axis=0, ddof=1).ravel())
        figures.append(Figure(f"{name}: largest variance over the samples'", ratio, at_most=10))
        figures.append(Figure(f"{name}: repaired", "repaired_by" in model.attrs, at_most=0))
    seen = sp.eye_array(side**2, format="csr")[rng.choice(side**2, side**2 // 10, replace=False)]
    values = seen @ model.sample(rng=rng)[0] + 0.3 * rng.standard_normal(seen.shape[0])
    result = analysis.variational_analysis(model, seen, values, error_variance=0.09)
    return [*figures, Figure(f"{name}: iterations of 3D-Var", result.history.iterations)]


def ranks(folder: Path, side: int, options: argparse.Namespace) -> list[Figure]:
    field, paths = synthetic(folder, side, 100), [folder / "one.nc", folder / "two.nc"]
    one, two = (run("multiscale", field, "-o", paths[k], ranks=k + 1) for k in (0, 1))
    return [
        Figure("one rank", one[0], "s"),
        Figure("two ranks", two[0], "s"),
        Figure("gain of two ranks", one[0] / two[0], at_least=1.7),
        Figure("memory of a rank, two over one", two[1] / one[1], at_most=0.99),
        Figure("the same model", float(checksums(paths[0]) == checksums(paths[1])), at_least=1),
    ]


def ten_million(folder: Path, side: int, options: argparse.Namespace) -> list[Figure]:
    fields = synthetic(folder, side, 40), synthetic(folder, round(side * 10**0.5), 40)
    small, large = (run("multiscale", each, "-o", folder / "big.nc", ranks=2) for each in fields)
    return [
        Figure("40 samples, two ranks", small[0], "s"),
        Figure("ten times the cells", large[0], "s"),
        Figure("ten times the cells: times as long", large[0] / small[0], at_most=12),
        Figure("ten times the cells: memory of a rank", large[1], "GB"),
    ]


def layers(folder: Path, side: int, options: argparse.Namespace) -> list[Figure]:
    import xarray as xr

    flat, narrow = synthetic(folder, side, 100), int(side / 40**0.5)
    source = xr.open_dataset(flat).field.values.reshape(100, -1, side)
    count = side // narrow
    tiles = source[:, : count * narrow, : count * narrow].reshape(100, count, narrow, count, narrow)
    tiles = tiles.transpose(0, 1, 3, 2, 4).reshape(100, -1, narrow, narrow)
    # Running sums of independent tiles are correlated from level to level.
    stack = tiles[:, np.arange(40) % tiles.shape[1]].cumsum(axis=1)
    dims = "member", "level", "y", "x"
    xr.Dataset({"a": (dims, stack[:, :20]), "b": (dims, stack[:, 20:] + stack[:, :20])}).to_netcdf(
        folder / "state.nc"
    )
    one = run("multiscale", flat, "-o", folder / "model.nc")[0]
    many = run(
        "multiscale", folder / "state.nc", "--var", "a", "--var", "b", "-o", folder / "big.nc"
    )[0]
    return [Figure("20 levels of two quantities, over one layer", many / one, at_most=2)]


def peer(folder: Path, side: int, options: argparse.Namespace) -> list[Figure]:
    if options.graphite is None:
        return []
    side = round(side / 10**0.5)
    with netCDF4.Dataset(synthetic(folder, side, 110)) as file:
        samples, truth = np.split(np.asarray(file["field"][:], dtype=float), [100])
    np.save(folder / "samples.npy", samples)
    command = [sys.executable, "-c", PEER, folder / "samples.npy", folder / "peer.npz"]
    theirs = float(
        subprocess.check_output(command, env={**os.environ, "PYTHONPATH": options.graphite})
    )
    start = time.perf_counter()
    model = sparsecov.fit_multiscale(samples).covariance
    ours, rng = time.perf_counter() - start, np.random.default_rng(0)
    truth = truth.reshape(10, -1) - model.mean
    seen = sp.eye_array(side**2, format="csr")[rng.choice(side**2, side**2 // 17, replace=False)]
    values = truth @ seen.T + 0.5 * rng.standard_normal((10, seen.shape[0]))
    precision = sp.load_npz(folder / "peer.npz")
    rival = Cholesky.of(sp.csc_array(precision + 4 * seen.T @ seen)).solve(4 * values @ seen)
    found = [
        analysis.variational_analysis(model, seen, each, error_variance=0.25, background=0).analysis
        for each in values
    ]
    errors = [float(np.sqrt(np.mean((each - truth) ** 2))) for each in (rival, found)]
    return [
        Figure("graphite-maps: fit", theirs, "s"),
        Figure("graphite-maps: entries in a row of K", precision.nnz / side**2),
        Figure("graphite-maps: times as long as ours", theirs / ours, at_least=10),
        Figure("graphite-maps: analysis error", errors[0]),
        Figure("multiscale: analysis error", errors[1], at_most=errors[0]),
    ]


def main() -> None:
    every = million, million_update, beside_release, smooth, ranks, layers, peer, ten_million
    cases = {each.__name__: each for each in every}
    parser = arguments(__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"some of {', '.join(cases)}")
    parser.add_argument("--graphite", metavar="FOLDER", help="where graphite-maps is installed")
    parser.add_argument("--release", type=Path, help="a checkout of 0.2.0, with its kernels built")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the inputs here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder, side = options.keep or Path(temporary), 120 if options.quick else 1000
        figures = [cases[name](folder, side, options) for name in options.cases or cases]
    report([figure for each in figures for figure in each], options)


if __name__ == "__main__":
    main()
