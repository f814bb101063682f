"""Observations of several quantities, between levels and within the cells of a mesh."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from states import OBSERVATIONS, SIGMAS, model_of, ocean, triangles, ugrid

import sparsecov
from sparsecov import InputError, SparsecovWarning
from sparsecov.analysis import ObservationOperator, optimal_interpolation
from sparsecov.cli import main
from sparsecov.samples.intake.stages import as_field

ERRORS = np.array([0.5, 0.1, 0.02, 0.5]) ** 2


def operator_of(model, table=OBSERVATIONS):
    return ObservationOperator.from_model(
        model, table.lat, table.lon, variable=table.variable, level=table.level
    )


def dense_analysis(model, matrix, values, errors, background):
    prior = model.matvec(np.eye(model.size))
    gain = np.linalg.solve(matrix @ prior @ matrix.T + np.diag(errors), matrix @ prior).T
    return background + gain @ (values - matrix @ background), np.diag(
        prior - gain @ matrix @ prior
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("states")
    sparsecov.save(model_of(ocean()), folder / "model.nc")
    OBSERVATIONS.to_csv(folder / "obs.csv", index=False)
    ocean(3, seed=1)[["temp", "salt"]].isel(depth=[2, 1, 0]).to_netcdf(folder / "ts.nc")
    ocean(3, seed=1).ssh.rename("zos").to_netcdf(folder / "h.nc")
    return folder


def test_interpolation_is_xarrays():
    data, rng = ocean(), np.random.default_rng(0)
    model, state = model_of(data), data.isel(time=0)
    at = {
        "depth": rng.uniform(5, 40, 20),
        "lat": rng.uniform(41, 44, 20),
        "lon": rng.uniform(12, 15, 20),
    }
    operator = ObservationOperator.from_model(
        model, at["lat"], at["lon"], variable="salt", level=at["depth"]
    )
    expected = state.salt.interp({name: ("p", values) for name, values in at.items()})
    np.testing.assert_allclose(operator.matrix @ model.from_xarray(state), expected)


def test_the_surface_the_floor_and_beyond():
    model = model_of(ocean())
    level, lon = [0, 9, 11, 41, -1], [10, 10, 10, 14, 14]
    operator = ObservationOperator.from_model(model, [42] * 5, lon, variable="temp", level=level)
    assert operator.on_land.tolist() == [0, 0, 1, 0, 0] and operator.outside.tolist() == [
        0,
        0,
        0,
        1,
        1,
    ]
    assert operator.matrix.indices.tolist() == [11, 11] and operator.matrix.data.tolist() == [1, 1]


def test_air_pressure_is_interpolated_in_its_logarithm():
    data = ocean().temp.assign_coords(depth=("depth", [1000, 500, 250], {"units": "hPa"}))
    operator = ObservationOperator.from_model(
        model_of(data), [42] * 2, [14] * 2, level=[500 * 2**0.5, 200]
    )
    np.testing.assert_allclose(operator.matrix.data, [0.5, 0.5])
    assert operator.outside.tolist() == [False, True]


@pytest.mark.parametrize(
    "options, cause",
    [
        ({}, "several quantities"),
        ({"variable": "u"}, "no variable for 1 observation of u"),
        ({"variable": "temp"}, r"no level for 1 observation of temp.*5 to 40 m"),
        ({"variable": "ssh", "x": 1, "y": 1}, "by lat and lon"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        ObservationOperator.from_model(model_of(ocean()), 42, 14, **options)


@pytest.mark.parametrize("geographic", [False, True])
def test_within_the_cells_of_a_mesh(geographic):
    model, (nodes, faces) = model_of(ugrid(geographic=geographic)), triangles()
    shares = np.random.default_rng(0).dirichlet([3] * 3, len(faces))
    # The last two lie on the pier and at sea beyond the mesh.
    x, y = np.vstack([np.einsum("fk,fkd->fd", shares, nodes[faces]), [0.5, 0.2], [1.1, 0.5]]).T
    at = {"lon": 10 + x, "lat": 40 + y} if geographic else {"x": 5e5 + 1e4 * x, "y": 4e6 + 1e4 * y}
    on_nodes, on_faces = (
        ObservationOperator.from_model(model, **at, variable=n) for n in ("zeta", "speed")
    )
    assert np.flatnonzero(on_nodes.outside).tolist() == [len(faces), len(faces) + 1]
    weights = np.take_along_axis(on_nodes.matrix.toarray(), faces, axis=1)
    np.testing.assert_allclose(weights, shares, atol=5e-3 if geographic else 1e-9)
    np.testing.assert_array_equal(on_faces.matrix.toarray()[:, len(nodes) :], np.eye(len(faces)))


def test_a_dataset_comes_back_as_one():
    model, background = model_of(ocean()), ocean(2, seed=1).isel(time=0, lat=slice(None, None, -1))
    operator = operator_of(model)
    result = optimal_interpolation(
        model, operator, OBSERVATIONS.value, error_variance=ERRORS, background=background
    )
    expected, _ = dense_analysis(
        model, operator.matrix.toarray(), OBSERVATIONS.value, ERRORS, model.from_xarray(background)
    )
    np.testing.assert_allclose(model.from_xarray(result.analysis), expected)
    assert result.analysis.lat.equals(background.lat) and result.variance.ssh.units == "(m)^2"
    xr.testing.assert_allclose(
        result.to_xarray().salt_increment,
        model.to_xarray(expected - model.from_xarray(background)).salt.assign_coords(
            time=background.time
        ),
    )
    assert result.sample(2, rng=0).temp.shape == (2, 3, 5, 6)
    assert set(result.covariance.matvec(background)) == {"temp", "salt", "ssh"}


@pytest.mark.parametrize("method", ["exact", "3dvar", "local"])
def test_analyze(files, tmp_path, capsys, method):
    backgrounds = ["--background", files / "ts.nc", "--background", files / "h.nc"]
    choices = ["--background-var", "ssh=zos", "--sel", "time=2001-01-02", "--method", method]
    inputs = [files / "model.nc", files / "obs.csv", *backgrounds, *choices, *SIGMAS]
    assert main(["analyze", *inputs, "-o", tmp_path / "a.nc", "--json"]) == 0
    assert [row["n_used"] for row in json.loads(capsys.readouterr().out)["quantities"]] == [2, 1, 1]
    model, written = sparsecov.load(files / "model.nc"), xr.load_dataset(tmp_path / "a.nc")
    background = model.from_xarray(ocean(3, seed=1).isel(time=1))
    matrix = operator_of(model).matrix.toarray()
    expected = dense_analysis(model, matrix, OBSERVATIONS.value, ERRORS, background)
    for field, values in zip(
        ("analysis", "variance")[: 2 - (method == "3dvar")], expected, strict=False
    ):
        for name, array in model.to_xarray(values).items():
            dated = array.assign_coords(time=np.datetime64("2001-01-02", "ns"))
            xr.testing.assert_allclose(written[f"{name}_{field}"], dated, rtol=1e-6)
    assert written.depth.positive == "down" and written.salt_increment.units == "1e-3"


def test_super_observations_keep_layers_apart(files, tmp_path, capsys):
    table = pd.concat([OBSERVATIONS, OBSERVATIONS.replace({"salt": "PSAL"})])
    table.to_csv(tmp_path / "twice.csv", index=False)
    inputs = [files / "model.nc", tmp_path / "twice.csv", *SIGMAS, "--superob-km", 5000]
    inputs += ["--observes", "PSAL=salt"]
    assert main(["analyze", *inputs, "-o", tmp_path / "a.nc", "--json"]) == 0
    assert [row["n_used"] for row in json.loads(capsys.readouterr().out)["quantities"]] == [1, 1, 1]


@pytest.mark.parametrize(
    "command, options, cause",
    [
        ("analyze", ["--sigma-o", "temp=1"], "add --sigma-o ssh=S"),
        ("analyze", ["--sigma-o", "u=1"], "--sigma-o names u"),
        ("analyze", ["--method", "barnes", "--radius-km", 100], "one layer on a grid"),
        ("analyze", ["--observes", "T=temp"], "one of the table's variables (temp, ssh"),
        ("tune", [], "one error cannot serve"),
    ],
)
def test_commands_refuse(files, tmp_path, capsys, command, options, cause):
    assert (
        main([command, files / "model.nc", files / "obs.csv", *options, "-o", tmp_path / "a.nc"])
        == 2
    )
    assert cause in capsys.readouterr().err and not (tmp_path / "a.nc").exists()


def test_tune_scores_each_quantity_by_its_own_error(files, tmp_path, capsys):
    inputs = [files / "model.nc", files / "obs.csv", *SIGMAS, "--lambda", 2]
    assert main(["tune", *inputs, "-o", tmp_path / "tuned.nc", "--json"]) == 0
    model = sparsecov.load(files / "model.nc")
    matrix = operator_of(model).matrix.toarray()
    signal = matrix @ model.matvec(matrix).T / 2
    freedom = np.trace(np.linalg.solve(signal + np.diag(ERRORS), signal))
    assert json.loads(capsys.readouterr().out)["effective_dof"] == pytest.approx(freedom)
    assert set(sparsecov.load(tmp_path / "tuned.nc").to_xarray(model.mean)) == {
        "temp",
        "salt",
        "ssh",
    }


def test_outputs_on_a_mesh_are_ugrid_and_can_be_read_again(tmp_path, capsys):
    data = ugrid(geographic=False)
    sparsecov.save(model := model_of(data), tmp_path / "model.nc")
    assert (
        main(["sample", tmp_path / "model.nc", "-n", 3, "--seed", 1, "-o", tmp_path / "s.nc"]) == 0
    )
    field = as_field(xr.load_dataset(tmp_path / "s.nc"))
    np.testing.assert_allclose(field.to_array(), model.sample(3, rng=1))
    for ours, theirs in zip(field.layout.layers, as_field(data).layout.layers, strict=True):
        np.testing.assert_array_equal(ours.place.topology.links, theirs.place.topology.links)
    (tmp_path / "obs.csv").write_text("x,y,variable,value\n500000,4000000,zeta,5\n")
    inputs = [tmp_path / "model.nc", tmp_path / "obs.csv", "--background", tmp_path / "s.nc"]
    assert (
        main(["analyze", *inputs, "--sel", "sample=1", "--sigma-o", 1e-4, "-o", tmp_path / "a.nc"])
        == 0
    )
    assert xr.load_dataset(tmp_path / "a.nc").zeta_analysis[0] == pytest.approx(5)


def test_an_observation_below_the_floor_is_told():
    model = model_of(ocean())
    operator = operator_of(model, OBSERVATIONS.assign(level=40.0))
    with pytest.warns(SparsecovWarning, match="1 on land"):
        assert (
            optimal_interpolation(model, operator, OBSERVATIONS.value, error_variance=ERRORS).n_used
            == 3
        )


def test_levels_in_another_unit_are_told():
    with pytest.warns(SparsecovWarning, match="temp are 5 to 40 m.*at -10 to -5; check"):
        operator_of(model_of(ocean()), OBSERVATIONS.assign(level=-OBSERVATIONS.level))
