"""Where the background comes from, and what an analysis keeps of it."""

import numpy as np
import pandas as pd
import pytest
import system_files
import xarray as xr

import sparsecov
from sparsecov import InputError
from sparsecov.cli.main import main
from sparsecov.covariance.anisotropic import AnisotropicCovariance
from sparsecov.covariance.base import copy_with
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.quantities import Levels, Quantity

pytestmark = pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")

AXES = {"lat": [40.0, 41, 42], "lon": [0.0, 1, 2, 3]}
FIELD = xr.DataArray(np.arange(12.0).reshape(3, 4), AXES, name="ice")
REPORT = pd.DataFrame({"lat": [41.0], "lon": [1.0], "value": [7.0]})
ANALYSIS = FIELD.where(FIELD != 5, 6)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    REPORT.to_csv("o.csv", index=False)


def model_of(*names, levels=None, axes=AXES):
    """Unit variances, and no variables in the last row."""
    grid = sparsecov.Grid.from_mask(FIELD.values < 8, **axes)
    places = [type(grid)(**vars(grid) | {"name": name}) for name in names]
    count = len(levels.values) if levels else 1
    size = 8 * count * len(names)
    layout = Layout(size, tuple(Quantity((place,) * count, levels) for place in places))
    return copy_with(sparsecov.DiagonalCovariance(np.ones(size)), layout=layout)


def command(model, *words):
    sparsecov.save(model, "m.nc")
    return main(["analyze", "m.nc", "o.csv", "--sigma-o", "1", "-q", *words])


def test_cells_without_a_variable_keep_the_background():
    FIELD.isel(lat=[2, 1, 0]).to_netcdf("b.nc")
    assert command(model_of("ice"), "--background", "b.nc", "--n-samples", "2", "-o", "a.nc") == 0
    results = [
        sparsecov.analyze(model_of("ice"), REPORT, background=background, sigma_o=1)
        for background in ("b.nc", FIELD, FIELD.values)
    ]
    for fields in xr.load_dataset("a.nc"), *(result.to_xarray() for result in results):
        np.testing.assert_allclose(fields.analysis, ANALYSIS)
        np.testing.assert_allclose(fields.increment, ANALYSIS - FIELD)
        assert fields.variance[2].isnull().all()
    for result in results[1:]:
        np.testing.assert_allclose(result.analysis, ANALYSIS)
        np.testing.assert_array_equal(result.sample(2, rng=0)[:, 2], [FIELD[2]] * 2)
    np.testing.assert_array_equal(xr.load_dataset("a.nc").samples[:, 2], [FIELD[2]] * 2)


def test_cells_that_the_background_lacks_too_are_gaps():
    result = sparsecov.analyze(model_of("ice"), REPORT, background=FIELD[:2], sigma_o=1)
    np.testing.assert_allclose(result.to_xarray().analysis, ANALYSIS.where(FIELD < 8))


@pytest.mark.parametrize("names", [("t",), ("t", "sea salt")])
def test_an_analysis_is_the_next_background(names):
    model = model_of(*names, levels=Levels("depth", np.array([5.0, 15])))
    state = xr.Dataset(dict.fromkeys(names, FIELD.expand_dims(depth=[5.0, 15])))
    state.to_netcdf("b.nc")
    REPORT.assign(variable="t", level=5).to_csv("o.csv", index=False)
    assert command(model, "--background", "b.nc", "-o", "a.nc") == 0
    assert command(model, "--background", "a.nc", "-o", "next.nc") == 0
    found = xr.load_dataset("next.nc")["t_analysis" if names[1:] else "analysis"]
    np.testing.assert_allclose(found, [FIELD.where(FIELD != 5, 6.5), FIELD])
    result = sparsecov.analyze(model, "o.csv", background=state, sigma_o=1)
    np.testing.assert_allclose(result.analysis.t, [ANALYSIS, FIELD])
    np.testing.assert_array_equal(result.sample(1, rng=0).t[0, 0, 2], FIELD[2])


def test_one_layer_has_one_background_under_any_name():
    xr.Dataset({"siconc": FIELD, "other": -FIELD}).to_netcdf("b.nc")
    FIELD.to_netcdf("c.nc")
    with pytest.raises(InputError, match="both b.nc and c.nc"):
        sparsecov.analyze(model_of("ice"), REPORT, background=["b.nc", "c.nc"], sigma_o=1)
    for name in "ice", None:
        options = {"background": "b.nc", "background_var": "ice=siconc", "sigma_o": 1}
        result = sparsecov.analyze(model_of(name), REPORT, **options)
        np.testing.assert_allclose(result.to_xarray().analysis, ANALYSIS)


@pytest.mark.parametrize("shape", [{}, {"axis_ratio": 2, "azimuth": 30, "center": (41, 1)}])
def test_a_model_of_residuals_moves_to_the_background(shape):
    def on(**axes):
        kind = AnisotropicCovariance if shape else sparsecov.IsotropicCovariance
        grid = sparsecov.Grid.from_mask(np.ones((3, 4)), **axes)
        return kind(sparsecov.Correlation("soar", 100), 2.0, grid=grid, **shape)

    model = copy_with(
        on(lat=[39.5, 41.2, 42.9], lon=[0, 2, 4, 6]), attrs={"estimator": "residuals"}
    )
    FIELD.to_netcdf("b.nc")
    assert command(model, "--background", "b.nc", "-o", "a.nc") == 0
    expected = FIELD + on(**AXES).matvec(np.eye(12)[5]).reshape(3, 4) * 2 / 5
    np.testing.assert_allclose(xr.load_dataset("a.nc").analysis, expected)
    result = sparsecov.analyze(model, REPORT, background=FIELD, sigma_o=1)
    np.testing.assert_allclose(result.analysis, expected)


@pytest.mark.parametrize("names", [("u", "v"), ("uwnd", "vwnd")])
def test_each_column_of_a_wind_goes_to_its_quantity(names):
    winds = REPORT.drop(columns="value").assign(u=4.0, v=-2.0)
    fields = sparsecov.analyze(model_of(*names), winds, sigma_o=1).to_xarray()
    found = [fields[f"{name}_analysis"][1, 1] for name in names]
    np.testing.assert_allclose(found, [2, -1])


def test_gsi_winds_on_a_model_of_both():
    system_files.gsi("diag.nc", winds=True)
    model = model_of("u", "v", axes={"lat": [-80, 80, 85], "lon": [0, 90, 180, 270]})
    options = {"sigma_o": 1, "obs_type": "287"}
    both = sparsecov.analyze(model, "diag.nc", **options).to_xarray()
    for name in "uv":
        alone = sparsecov.analyze(model, "diag.nc", where={"variable": name}, **options)
        np.testing.assert_allclose(both[f"{name}_analysis"], alone.to_xarray()[f"{name}_analysis"])


def test_names_that_a_file_cannot_tell_apart(capsys):
    REPORT.assign(variable="sea_temp").to_csv("o.csv", index=False)
    assert command(model_of("sea temp", "sea_temp"), "-o", "a.nc") == 2
    assert "'sea temp' and 'sea_temp' would have one name" in capsys.readouterr().err


def test_roms_names_for_true_positions():
    lon, lat = np.meshgrid(AXES["lon"], AXES["lat"])
    coords = {
        f"{name[:3]}_rho": (
            ("eta_rho", "xi_rho"),
            values,
            {"units": f"degree_{way}", "standard_name": f"grid_{name}_at_cell_center"},
        )
        for name, values, way in [("latitude", lat, "north"), ("longitude", lon, "east")]
    }
    background = xr.DataArray(FIELD.values, coords, ("eta_rho", "xi_rho"))[::-1]
    result = sparsecov.analyze(model_of("ice"), REPORT, background=background, sigma_o=1)
    np.testing.assert_allclose(result.analysis[::-1], ANALYSIS)
