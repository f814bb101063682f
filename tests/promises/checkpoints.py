"""Small runs whose checkpoints must resume for ever.

With a release first on PYTHONPATH, `python checkpoints.py NAME.zip` keeps what it saves.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import sparsecov

N_SAMPLES, SHAPE = 48, (4, 6)


def field():
    """Made with integers alone, so that its hash in a checkpoint is the same on any processor."""
    draws = np.random.RandomState(0).randint(-99, 100, (N_SAMPLES, SHAPE[0] + 2, SHAPE[1] + 2))
    sums = np.lib.stride_tricks.sliding_window_view(draws, (3, 3), axis=(1, 2)).sum(axis=(3, 4))
    values = sums / 128
    values[:, 1, 2] = np.nan
    months = (np.datetime64("2001-01") + np.arange(N_SAMPLES)).astype("datetime64[ns]")
    coords = {"time": months, "lat": 10.0 * np.arange(SHAPE[0]), "lon": 60.0 * np.arange(SHAPE[1])}
    return xr.DataArray(values, coords, name="sst")


def _scan(neighbors, **fixed):
    def run(**options):
        return list(
            sparsecov.select_neighbors(field(), neighbors, **fixed, **options).fits.values()
        )

    return run


def _one_graph(**options):
    graph = sparsecov.Graph.from_grid(np.isfinite(field().values[0]), 8)
    return [sparsecov.fit_precision(field().values, graph, shrinkage=0.01, **options)]


# Each run, and the number of saves after which its unfinished checkpoint was cut off.
RUNS = {
    "scan": (_scan([4, 12], solver="cg"), 11),
    "anomalies": (_scan(4, deseason=True, detrend=True, periodic=False), 3),
    "blocks": (_scan(4, blocks=(1, 2)), 10),
    "cv": (_scan(4, shrinkage="cv"), 12),
    "graph": (_one_graph, 3),
}


def multiscale(**options):
    return sparsecov.fit_multiscale(field(), n_parents=4, **options).covariance


def _record(archive):
    from sparsecov.parallel.checkpoint import Checkpoint

    def stopping_after(count):
        save, left = Checkpoint.save, iter(range(count - 1))

        def saving(*arguments):
            save(*arguments)
            if next(left, None) is None:
                raise KeyboardInterrupt

        return mock.patch.object(Checkpoint, "save", saving)

    with tempfile.TemporaryDirectory() as top:
        for name, (run, saves) in RUNS.items():
            with stopping_after(saves), contextlib.suppress(KeyboardInterrupt):
                run(checkpoint=Path(top, name, "unfinished"))
            fits = run(checkpoint=Path(top, name, "finished"))
            np.savez(
                Path(top, name, "answer.npz"),
                precision=[fit.precision.toarray() for fit in fits],
                shrinkage=[fit.shrinkage for fit in fits],
            )
        multiscale(checkpoint=Path(top, "multiscale"))
        shutil.make_archive(archive.removesuffix(".zip"), "zip", top)


if __name__ == "__main__":
    _record(sys.argv[1])
