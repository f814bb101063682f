"""One array gets one treatment, however it is stored and wherever it enters."""

import numpy as np
import pytest
import xarray as xr
from model_files import read_background
from numpy.testing import assert_allclose
from support import smooth_samples

import sparsecov
from sparsecov import Graph, InputError
from sparsecov.analysis import ScaledCovariance, nmc_differences, optimal_interpolation
from sparsecov.cli import main
from sparsecov.geometry.layout import Layout
from sparsecov.io.fields.opening import open_field
from sparsecov.samples.intake.stages import as_field

VALUES = smooth_samples(12, (5, 6), noise=0.5) + 9
VALUES[:, 1, 2] = np.nan
Y, X = np.arange(5) * 1.1 + 30.03, np.arange(6) * 1.3 - 40.07
TILTED = Y[:, None] + 0.1 * X, X + 0.2 * Y[:, None]
KINDS = {
    "axes": (("lat", "lon"), {"lat": Y, "lon": X}),
    "auxiliary axes": (("j", "i"), {"lat": ("j", Y), "lon": ("i", X)}),
    "curvilinear": (("j", "i"), {"lat": (("j", "i"), TILTED[0]), "lon": (("j", "i"), TILTED[1])}),
    "projected": (("y", "x"), {"y": 1e5 * Y, "x": 1e5 * X}),
    "planar": (("j", "i"), {"yc": (("j", "i"), TILTED[0]), "xc": (("j", "i"), TILTED[1])}),
}


def field(kind):
    dims, coords = KINDS[kind]
    return xr.DataArray(VALUES, {"time": np.arange(12.0), **coords}, ("time", *dims), "sst")


def changed(array, change):
    spatial = {name: c for name, c in array.coords.items() if name != "time"}
    return array.assign_coords({name: change(name, c) for name, c in spatial.items()})


SAME = {
    "flipped": lambda a: a[:, ::-1, ::-1],
    "transposed": lambda a: a.transpose("time", *a.dims[:0:-1]),
    "turned by 360": lambda a: changed(a, lambda name, c: c + 360 * (name == "lon")),
    "single precision": lambda a: changed(a, lambda name, c: c.astype("f4")),
}


def elsewhere(array):
    return changed(
        array, lambda name, c: c + 0.3 * abs(float(c.values.flat[-1] - c.values.flat[0]))
    )


def entries(data, tmp_path):
    """Each way in, as a function from an array to the unknowns of its samples."""
    grid = as_field(data).grid
    unit = sparsecov.DiagonalCovariance(np.ones(grid.size), grid=grid)
    observed = {"operator": np.eye(1, grid.size), "values": [0.0], "error_variance": 1e30}

    def stored(array, name):
        array.to_netcdf(tmp_path / name)
        return tmp_path / name

    def joined(array):
        return open_field([stored(data[1:], "a.nc"), stored(array[:1], "b.nc")]).to_array()[0]

    return [
        lambda a: grid.pack(a)[0],
        lambda a: unit.sqrt_adjoint(a[0]),
        lambda a: grid.pack(unit.matvec(a))[0],
        lambda a: ScaledCovariance(unit, a[0]).diagonal(),
        lambda a: grid.pack(optimal_interpolation(unit, **observed, background=a[0]).analysis),
        lambda a: read_background([stored(a[0], "c.nc")], Layout.of(grid)),
        lambda a: grid.pack(nmc_differences(2 * data, a))[0],
        joined,
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_cells_are_found_in_any_arrangement(kind, tmp_path):
    data = field(kind)
    for change in SAME.values():
        for entry in entries(data, tmp_path):
            assert_allclose(entry(change(data)), VALUES[0][np.isfinite(VALUES[0])], rtol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_other_positions_are_refused_everywhere(kind, tmp_path):
    data = field(kind)
    for entry in entries(data, tmp_path):
        with pytest.raises(InputError, match="differ"):
            entry(elsewhere(data))


def test_axes_of_other_names_are_still_compared():
    data = field("projected")
    layout = Layout.of(as_field(data).grid)
    renamed = data.rename(y="yc", x="xc")
    assert_allclose(layout.pack(renamed[:, ::-1]), layout.pack(VALUES))
    with pytest.raises(InputError, match="yc or xc differs"):
        layout.pack(elsewhere(renamed))


def test_a_result_returns_in_the_callers_larger_arrangement():
    data = field("axes")
    grid = as_field(data[:, 1:4]).grid
    turned = SAME["transposed"](SAME["flipped"](data))
    doubled = sparsecov.DiagonalCovariance(np.full(grid.size, 2.0), grid=grid).matvec(turned)
    assert doubled.equals(2 * turned.where(turned.lat.isin(Y[1:4])))


def test_samples_and_labels_are_matched_by_python_and_by_the_command(tmp_path):
    data = field("curvilinear")
    graph = Graph.from_grid(as_field(data).grid, 4)
    fits = [sparsecov.fit_precision(a, graph) for a in (data, SAME["flipped"](data))]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, rel=1e-12)
    labels = SAME["flipped"](data.copy(data=np.broadcast_to(X[1] < X, data.shape) * 1.0))[0]
    expected = sparsecov.select_neighbors(data, 4, blocks=labels).covariance.block
    assert expected.tolist() == graph.grid.pack(np.tile(X[1] < X, (5, 1))).tolist()
    data.to_netcdf(tmp_path / "a.nc")
    words = ["fit", tmp_path / "a.nc", "--neighbors", 4, "--blocks", tmp_path / "b.nc"]
    for array, status in (labels, 0), (elsewhere(labels), 2):
        array.to_netcdf(tmp_path / "b.nc")
        assert main([*words, "-o", tmp_path / "m.nc"]) == status
    assert sparsecov.load(tmp_path / "m.nc").block.tolist() == expected.tolist()
