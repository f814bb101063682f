"""The start from tiles changes the work, and never the answer."""

import logging
import threading

import numpy as np
import pytest
from graphs import assert_optimal, sample_covariance
from scipy.ndimage import gaussian_filter
from states import ocean
from support import run_python, smooth_samples

from sparsecov import Graph, fit_precision, select_neighbors
from sparsecov.geometry.state_graphs import Coupling, graphs_on
from sparsecov.geometry.tiles import Tiler, subgraph
from sparsecov.linalg.threads import all_threads
from sparsecov.parallel.checkpoint import Checkpoint
from sparsecov.parallel.pool import on_threads
from sparsecov.parallel.tasks import heartbeat
from sparsecov.samples.intake.stages import as_field
from sparsecov.selection.newton import reports, tiled_start
from sparsecov.selection.preconditioners import windows

FIELD = smooth_samples(60, (16, 44), length=3, noise=0.05)
WATER = gaussian_filter(np.random.default_rng(1).standard_normal(FIELD.shape[1:]), 1) > -0.3
STRIP = Graph.from_grid(np.ones(FIELD.shape[1:], dtype=bool), 12)
SMALL_TILES = {"LEAST_PLACES": 0, "SIDE": 15, "MARGIN": 6, "_SHORT_STEP": 9}


@pytest.fixture
def tiled(monkeypatch, caplog):
    for name, value in SMALL_TILES.items():
        monkeypatch.setattr(tiled_start, name, value)
    caplog.set_level(logging.INFO, "sparsecov")
    yield
    assert "stage 2 of 2" in "".join(record.getMessage() for record in caplog.get_records("call"))


def case(name):
    if name == "layers":
        field = as_field(ocean(shape=(8, 60))[["temp"]])
        samples = np.concatenate([chunk for _, chunk in field.chunks()])
        return samples, graphs_on(field.layout, [8], Coupling())[0]
    if name == "points":
        return FIELD[:, WATER], Graph.from_points(np.argwhere(WATER), 10)
    return FIELD[:, WATER], Graph.from_grid(WATER, 12, periodic=name == "wrapped")


@pytest.mark.parametrize("name", ["masked", "wrapped", "points", "layers"])
def test_any_graph_is_tiled_and_gets_its_estimate(name, tiled):
    samples, graph = case(name)
    tiles, adjacency = Tiler(graph).tiles(15, 6, 3), graph.adjacency.toarray()
    assert len(tiles) > 1
    assert sorted(np.concatenate([tile.core for tile in tiles])) == list(range(graph.n))
    total = np.zeros(graph.n)
    for core, variables, weights in tiles:
        total[variables] += weights
        part = subgraph(graph, variables)[0].adjacency.toarray()
        np.testing.assert_array_equal(part, adjacency[np.ix_(variables, variables)])
        assert all(part.sum(axis=1)[weights > 0] == adjacency[variables[weights > 0]].sum(axis=1))
        if name == "layers":
            columns = graph._layout.columns()
            assert np.isin(columns, columns[core]).sum() == len(core)
    np.testing.assert_allclose(total, 1)
    assert_optimal(fit_precision(samples, graph).precision, sample_covariance(samples), graph)


def test_a_graph_with_a_hub_gets_no_tiles_and_needs_no_band(monkeypatch):
    monkeypatch.setattr(tiled_start, "LEAST_PLACES", 0)
    monkeypatch.setattr(tiled_start, "SIDE", 8)
    monkeypatch.setattr(windows, "_MOST_OPERATIONS", 0)
    monkeypatch.setattr(windows, "_MOST_PRODUCTS", 0)
    samples, graph = case("masked")
    graph = Graph.from_edges(graph.n, [*graph.edges, *((graph.n - 1, k) for k in range(graph.n))])
    assert Tiler(graph).tiles(8, 6, 3) == []
    fit = fit_precision(samples, graph)
    assert_optimal(fit.precision, sample_covariance(samples), graph)
    assert sum(line.products for line in fit.history) < 150


def test_tiles_remove_the_damped_steps_on_any_number_of_threads(tiled, monkeypatch):
    fits = []
    for threads in 1, 3:
        with all_threads(threads):
            fits.append(fit_precision(FIELD, STRIP))
    assert fits[0].history[0].objective == pytest.approx(fits[1].history[0].objective, rel=1e-12)
    monkeypatch.setattr(tiled_start, "LEAST_PLACES", np.inf)
    plain = fit_precision(FIELD, STRIP)
    assert fits[0].iterations <= 6 < 9 <= plain.iterations
    assert fits[0].log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


def test_ranks_share_the_tiles_and_get_the_same_fit(tmp_path):
    np.save(tmp_path / "field.npy", FIELD)
    program = f"""
import numpy as np, sparsecov
from mpi4py import MPI
from sparsecov.selection.newton import tiled_start
vars(tiled_start).update({SMALL_TILES})
steps, calls, fits = tiled_start._steps, [], []
tiled_start._steps = lambda *arguments: calls.append(len(fits)) or steps(*arguments)
for comm in MPI.COMM_WORLD, None:
    fits.append(sparsecov.select_neighbors(np.load("field.npy"), 12, comm=comm).best)
assert 0 < calls.count(0) < calls.count(1) == MPI.COMM_WORLD.allreduce(calls.count(0))
assert np.array_equal(fits[0].precision.data, fits[1].precision.data)
"""
    one_thread = {"OMP_NUM_THREADS": "1", "PYTHONWARNINGS": "error::UserWarning"}
    done = run_python("-m", "mpi4py", "-c", program, ranks=2, cwd=tmp_path, env=one_thread)
    assert done.returncode == 0, done.stderr


def test_a_tile_that_breaks_down_does_not_stop_the_fit(tiled, monkeypatch):
    search, broken = tiled_start.line_search, Tiler(STRIP).tiles(15, 6, 3)[1]

    def breaking(objective, *arguments):
        if objective.graph.n == len(broken.variables):
            raise FloatingPointError
        return search(objective, *arguments)

    monkeypatch.setattr(tiled_start, "line_search", breaking)
    fit = fit_precision(FIELD, STRIP)
    assert fit.history[0].decrement_squared > 50
    assert_optimal(fit.precision, sample_covariance(FIELD.reshape(60, -1)), STRIP)


def test_a_checkpoint_keeps_each_tile(tiled, monkeypatch, tmp_path, caplog):
    save = Checkpoint.save

    def stopping(checkpoint, task, arrays):
        save(checkpoint, task, arrays)
        if len(list(tmp_path.glob("*tile*"))) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", stopping)
        fit_precision(FIELD, STRIP, checkpoint=tmp_path)
    caplog.clear()
    resumed = fit_precision(FIELD, STRIP, checkpoint=tmp_path)
    assert next(r.progress for r in caplog.records if hasattr(r, "progress")) == (2, 3)
    np.testing.assert_array_equal(
        resumed.precision.data, fit_precision(FIELD, STRIP).precision.data
    )
    monkeypatch.setattr(tiled_start, "_steps", lambda *_: pytest.fail("a tile was fitted again"))
    assert fit_precision(FIELD, STRIP, checkpoint=tmp_path).history == resumed.history


def test_a_scan_starts_each_tile_from_its_narrower_fit(tiled, monkeypatch):
    steps, costs = tiled_start._steps, []

    def noting(objective, start, dof):
        if objective.graph.neighbors == 24:
            costs.append(objective.at(start).objective)
        return steps(objective, start, dof)

    monkeypatch.setattr(tiled_start, "_steps", noting)
    field, graph = FIELD[:, :10], Graph.from_grid(np.ones((10, 44), dtype=bool), 24)
    with all_threads(1):
        scan = select_neighbors(field, [20, 24])
        select_neighbors(field, 24)
    assert all(warm < cold - 10 for warm, cold in zip(costs[:2], costs[-2:], strict=True))
    assert_optimal(scan.fits[24].precision, sample_covariance(field.reshape(60, -1)), graph)


def test_an_error_on_one_thread_stops_the_others():
    running, pause = threading.Barrier(2), threading.Event()

    def task(fails):
        running.wait(30)
        if fails:
            raise ZeroDivisionError
        for _ in range(3000):
            heartbeat()
            pause.wait(0.01)
        pause.set()

    with all_threads(2), pytest.raises(ZeroDivisionError):
        list(on_threads(task, [False, True]))
    assert not pause.is_set()


def test_tiles_are_counted_and_the_time_left_follows_the_steps(monkeypatch, caplog):
    clock = iter(range(0, 10_000, 60))
    monkeypatch.setattr(reports, "monotonic", lambda: next(clock))
    caplog.set_level(logging.INFO, "sparsecov")
    reports.TileReport("fit", 10, 4).advance()
    assert caplog.messages[-1] == "fit, stage 1 of 2: 5 of 10 tiles"
    assert [record.progress for record in caplog.records] == [(4, 10), (5, 10)]
    reports.StepReport("fit", 1e-10).step(3, 1e-3, 0.01, 1.0)
    assert caplog.messages[-1].endswith("mismatch 1.00e-02; about 2 min left")
