"""Whole fits, from file to certificate, in units of one factorization of the fitted matrix."""

import argparse
import multiprocessing
import signal
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cases
import numpy as np
import xarray as xr
from harness import Figure, arguments, peak_gb, report

from sparsecov.linalg.threads import all_threads, thread_count
from sparsecov.selection.scan import select_neighbors

GROUPS = ("ersst", "threads", "basin", "square")


@dataclass(frozen=True)
class Run:
    cells: int
    seconds: float
    gb: float
    factorization: float
    steps: int
    products: int
    deaf: float


@contextmanager
def alarms() -> Iterator[list[float]]:
    """List when Python could answer a signal, asking five times a second."""
    times = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: times.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.2, 0.2)
    try:
        yield times
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        times.append(time.perf_counter())


def fit_here(field: xr.DataArray | Path, threads: int, options: dict) -> Run:
    if isinstance(field, Path):
        field = xr.open_dataarray(field)
    with all_threads(threads), alarms() as times:
        scan = select_neighbors(field, **options)
    seconds, deaf, gb = times[-1] - times[0], float(np.diff(times).max()), peak_gb()
    if scan.failures:
        raise next(iter(scan.failures.values()))
    widest = scan.fits[max(scan.fits)]
    products = sum(line.products for line in widest.history)
    unit = cases.factorization_seconds(widest.precision)
    return Run(widest.covariance.size, seconds, gb, unit, widest.iterations, products, deaf)


def fit_apart(field: xr.DataArray | Path, threads: int | None = None, **options: object) -> Run:
    """Each fit has a new process, so that the peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fit_here, field, threads or thread_count(), options).result()


def figures_of(name: str, run: Run, limit: float | None, gb: float | None = None) -> list[Figure]:
    return [
        Figure(name, run.seconds / run.factorization, "factorizations", at_most=limit),
        Figure(f"{name}: time", run.seconds, "s"),
        Figure(f"{name}: one factorization", run.factorization, "s"),
        Figure(f"{name}: memory", run.gb, "GB", at_most=gb),
        Figure(f"{name}: Newton steps", run.steps),
        Figure(f"{name}: Hessian products", run.products),
        Figure(f"{name}: longest wait for Ctrl-C", run.deaf, "s"),
    ]


def ersst(options: argparse.Namespace) -> list[Figure]:
    field, settings = cases.ersst(options), {"deseason": True, "periodic": False}
    narrow, wide, everything = (fit_apart(field, neighbors=k, **settings) for k in (4, 36, "all"))
    return [
        *figures_of("ERSST, 4 neighbors", narrow, 400),
        *figures_of("ERSST, 36 neighbors", wide, 1000, 2),
        *figures_of("ERSST, all eight graphs", everything, 3000)[:4],
    ]


def threads(options: argparse.Namespace) -> list[Figure]:
    """Two fits side by side share nothing but the machine, so they show what its cores allow."""
    fit = partial(fit_apart, cases.ersst(options), neighbors=36, deseason=True, periodic=False)
    rounds = []
    for _ in range(1 if options.quick else 3):
        one, two = fit(1).seconds, fit(2).seconds
        with ThreadPoolExecutor(2) as pool:
            rounds.append((one, two, np.mean([run.seconds for run in pool.map(fit, (1, 1))])))
    one, two, side_by_side = np.mean(rounds, axis=0)
    return [
        Figure("ERSST, 36 neighbors: one thread", one, "s"),
        Figure("ERSST, 36 neighbors: two threads", two, "s"),
        Figure("ERSST, 36 neighbors: gain of two threads", one / two, at_least=1.6),
        Figure("ERSST, 36 neighbors: gain of two separate fits", 2 * one / side_by_side),
    ]


def basin(options: argparse.Namespace, path: Path) -> list[Figure]:
    cases.write_synthetic(path, cases.basin_mask(options), 364, periodic=True)
    figures = []
    for count, limit in (4, 250), (36, 1000):
        run = fit_apart(path, neighbors=count, periodic=True)
        figures += figures_of(f"1° mask, {count} neighbors", run, limit, 6)
    return figures


def square(options: argparse.Namespace, path: Path) -> list[Figure]:
    figures, runs = [], []
    for side in options.sides or ((16, 50, 158) if options.quick else (100, 316, 1000)):
        cases.write_synthetic(path, np.ones((side, side), dtype=bool), 100, periodic=False)
        runs.append(run := fit_apart(path, neighbors=4))
        name = f"{side} x {side}, 4 neighbors"
        figures += figures_of(name, run, *((300, 12) if side == 1000 else (None,)))
        if len(runs) > 1 and round(run.cells / runs[-2].cells) == 10:
            figures += [
                Figure(f"{name}: growth of time", run.seconds / runs[-2].seconds, at_most=35),
                Figure(f"{name}: growth of memory", run.gb / runs[-2].gb, at_most=15),
            ]
    if options.figure:
        draw(runs, options.figure)
    return figures


def draw(runs: list[Run], path: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(6, 3.8), layout="constrained")
    ax, cells = canvas.subplots(), [run.cells for run in runs]
    ax.loglog(cells, [run.seconds for run in runs], "o-", label="whole fit")
    ax.loglog(cells, [run.factorization for run in runs], "s--", label="one CHOLMOD factorization")
    ax.set(xlabel="cells", ylabel="seconds", title="4 neighbors, 100 samples of a smooth field")
    ax.grid(alpha=0.3)
    ax.legend()
    canvas.savefig(path, dpi=110)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=GROUPS, help="run one group of cases")
    parser.add_argument("--sides", type=int, nargs="+", help="those of the square grids")
    parser.add_argument("--figure", type=Path, help="plot time against size here")
    options, figures = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "synthetic.nc")
        for group in [options.only] if options.only else GROUPS:
            if group in ("ersst", "threads"):
                figures += (ersst if group == "ersst" else threads)(options)
            else:
                figures += (basin if group == "basin" else square)(options, path)
    report(figures, options)


if __name__ == "__main__":
    main()
