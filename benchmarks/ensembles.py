"""`update_ensemble` with its defaults, cycled beside filters that are tuned in hindsight.

All get the same truth, observations and first members. Errors are means after 50 cycles of spin-up.
No setting of ours was chosen on the seeds 1 and 2. It needs DAPPER, with its QG model built
as dapper/mods/QG/f90/README.md says. The rivals take half an hour, so --keep saves each run.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import twin_experiments as twins
import xarray as xr
from harness import Figure, arguments, report
from threadpoolctl import threadpool_limits
from twin_experiments import SPIN_UP, Filter, Twin

import sparsecov

SEEDS = 1, 2


def ours(twin: Twin) -> Filter:
    """A ring lies along the equator, and a square in a patch of it."""
    step, last = 360 / twin.shape[-1] if twin.periodic else 0.1, None
    rows = twin.shape[0] if len(twin.shape) == 2 else 1
    lat, lon = (np.arange(rows) - rows // 2) * min(step, 0.1), np.arange(twin.shape[-1]) * step
    if twin.periodic and rows > 1:  # no grid wraps both ways, so the square's edges stay apart
        lon = np.arange(twin.shape[-1]) * 0.1

    def update(members: np.ndarray, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        nonlocal last
        coords = {"member": range(len(members)), "lat": lat, "lon": lon}
        field = xr.DataArray(members.reshape(-1, rows, len(lon)), coords, name="x")
        row, column = np.divmod(cells, len(lon))
        table = pd.DataFrame({"lat": lat[row], "lon": lon[column], "value": values})
        last = sparsecov.update_ensemble(field, table, sigma_o=twin.sigma, previous=last)
        return last.members.values.reshape(members.shape)

    return update


class Runs:
    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.cycles = folder, 60 if options.quick else 200
        self.rivals_only = options.rivals_only

    def of(
        self, name: str, twin_of: Callable, filter_of: Callable, **settings: object
    ) -> np.ndarray:
        """The records (seeds, cycles, 3) of `Twin.run`."""
        records = []
        for seed in SEEDS:
            words = name, seed, self.cycles, filter_of.__name__, *settings.values()
            path = self.folder / ("-".join(map(str, words)) + ".npy")
            if filter_of is ours and self.rivals_only:
                return np.full((1, 1000, 3), np.nan)
            if not path.exists():
                twin = twin_of(seed)
                np.save(path, twin.run(filter_of(twin, **settings)))
            records.append(np.load(path))
        return np.array(records)

    def best(self, name: str, twin_of: Callable, filter_of: Callable, **grid: tuple) -> float:
        choices = (dict(zip(grid, each, strict=True)) for each in product(*grid.values()))
        return min(error(self.of(name, twin_of, filter_of, **each)) for each in choices)


def error(records: np.ndarray, column: int = 0) -> float:
    return float(records[:, SPIN_UP:, column].mean())


def beside(name: str, records: np.ndarray, rival: float, most: float) -> list[Figure]:
    return [
        Figure(f"{name}: error", error(records)),
        Figure(f"{name}: the rival's", rival),
        Figure(f"{name}: over the rival's", error(records) / rival, at_most=most),
        Figure(f"{name}: spread over error", error(records, 1) / error(records)),
    ]


def qg25(runs: Runs) -> list[Figure]:
    twin_of = partial(twins.quasi_geostrophic, n_members=25, n_cycles=runs.cycles)
    rival = error(runs.of("qg25", twin_of, twins.letkf, radius=10, inflation=1.04))
    records = runs.of("qg25", twin_of, ours)
    off = abs(error(records, 1) / error(records) - 1)
    return [
        *beside("QG, 25", records, rival, 0.87),
        Figure("QG, 25: spread is off by", off, at_most=0.2),
    ]


def qg10(runs: Runs) -> list[Figure]:
    twin_of = partial(twins.quasi_geostrophic, n_members=10, n_cycles=runs.cycles)
    rival = runs.best("qg10", twin_of, twins.localized, radius=(5, 7, 10))
    return beside("QG, 10", runs.of("qg10", twin_of, ours), rival, 0.95)


def far(runs: Runs) -> list[Figure]:
    """Cycles 61 to 90, beside the same cycles of the same truths from the usual start."""
    twin_of = partial(twins.quasi_geostrophic, n_members=25, n_cycles=runs.cycles)
    usual = runs.of("qg25", twin_of, ours)[:, 60:90, 0].mean()
    found = runs.of("far", partial(twin_of, n_cycles=90, far=True), ours)[:, 60:, 0].mean()
    return [Figure("QG, 25, begun far off: error over the usual", found / usual, at_most=1.1)]


def lorenz(runs: Runs) -> list[Figure]:
    figures = []
    for count in 7, 10:
        name, twin_of = (
            f"lorenz{count}",
            partial(twins.lorenz96, n_members=count, n_cycles=3 * runs.cycles),
        )
        grid = {"radius": (3, 4, 6, 8), "inflation": (1.02, 1.04, 1.06), "rotate": (False, True)}
        rival = runs.best(name, twin_of, twins.letkf, **grid)
        figures += beside(f"Lorenz-96, {count}", runs.of(name, twin_of, ours), rival, 1.05)
    return figures


def flow(runs: Runs) -> list[Figure]:
    twin_of = partial(twins.turbulence, n_members=10, n_cycles=runs.cycles)
    rival = runs.best("flow", twin_of, twins.letkf, radius=(1.5, 2, 3), inflation=(1.15, 1.25, 1.4))
    return beside("A flow with a wrong model, 10", runs.of("flow", twin_of, ours), rival, 1.05)


def speed(runs: Runs) -> list[Figure]:
    """Cycles 9 to 16, which hold one tuning of the prior, beside DAPPER's own analyses of them."""
    from dapper.da_methods.ensemble import local_analyses, post_process
    from dapper.mods.QG.sakov2008 import HMM

    twin = twins.quasi_geostrophic(1, 25, 16)
    update, rival, times, gaps = ours(twin), twins.letkf(twin, 10, 1.04), [], []

    def both(members: np.ndarray, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        began, updated = time.perf_counter(), update(members, cells, values)
        times.append([time.perf_counter() - began, np.nan])
        if len(times) in (9, 12, 16):
            began, seen = time.perf_counter(), HMM.Obs(len(times) - 1)
            batches, taper = seen.localizer(10, "x2y", "GC")
            theirs = local_analyses(
                members.copy(), members[:, cells], seen.noise.C, values, batches, taper
            )
            theirs, times[-1][1] = post_process(theirs[0], 1.04, False), time.perf_counter() - began
            gaps.append(abs(theirs - rival(members, cells, values)).max())
        return updated

    twin.run(both)
    mine, theirs = np.nanmean(times[8:], axis=0)
    return [
        Figure("QG, 25: one update", mine, "s"),
        Figure("QG, 25: over DAPPER's LETKF's time", mine / theirs, at_most=1 / 6),
        Figure("the rival's members differ from DAPPER's by", max(gaps), at_most=1e-8),
    ]


def main() -> None:
    cases = {each.__name__: each for each in (qg25, qg10, far, lorenz, flow, speed)}
    parser = arguments(__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"some of {', '.join(cases)}")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="save the runs here, and reuse them"
    )
    parser.add_argument(
        "--rivals-only", action="store_true", help="only fill that folder with theirs"
    )
    options = parser.parse_args()
    if find_spec("dapper") is None:
        print("skipped: DAPPER is not installed", file=sys.stderr)
        return report([], options)
    warnings.simplefilter("ignore", sparsecov.SparsecovWarning)
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        runs = Runs(options.keep or Path(temporary), options)
        report([figure for name in options.cases or cases for figure in cases[name](runs)], options)


if __name__ == "__main__":
    main()
