from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.image import imread
from support import smooth_samples

import sparsecov
from sparsecov import (
    DenseCovariance,
    DiagonalCovariance,
    Grid,
    InputError,
    SparsecovWarning,
    SparsePrecision,
    plot,
)
from sparsecov.cli import main
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.geometry.sphere import cartesian_km
from sparsecov.plot import lengths
from sparsecov.plot.figures import new_figure

MASK = np.arange(48).reshape(6, 8) != 3
GRID = replace(
    Grid.from_mask(MASK, lat=np.arange(6) * 2.0, lon=np.arange(8) * 2.0 - 6), attrs={"units": "K"}
)
SIGMA = np.linspace(1, 2, GRID.size)
POINTS = cartesian_km(*(degrees[MASK] for degrees in GRID.lat_lon()))
GAUSSIAN = np.exp(-np.sum((POINTS[:, None] - POINTS) ** 2, axis=-1) / (2 * 200**2))
DENSE = DenseCovariance(SIGMA[:, None] * GAUSSIAN * SIGMA, grid=GRID)
RECORD = {
    "neighbors": 4,
    "models": [
        {"neighbors": 0, "aic": 900.0, "bic": 950.0},
        {"neighbors": 4, "aic": 100.0, "bic": 300.0},
        {"neighbors": 8, "aic": 90.0, "bic": 400.0},
        {"neighbors": 12, "aic": None, "bic": None},
    ],
    "history": [{"max_mismatch": 10.0**-i, "decrement_squared": 100.0**-i} for i in range(4)],
}


@pytest.fixture
def ax():
    return new_figure(4, 3).add_subplot()


def shown(ax):
    return ax.collections[0].get_array().compressed()


def autoregression(n, rho):
    diagonal = np.r_[1, np.full(n - 2, 1 + rho**2), 1]
    return sp.diags_array([diagonal, -rho, -rho], offsets=[0, 1, -1], shape=(n, n))


def test_variance_with_its_units(ax):
    assert plot.plot_variance(DENSE, ax=ax) is ax
    np.testing.assert_allclose(shown(ax), SIGMA**2)
    assert ax.child_axes[0].get_ylabel() == "variance (K²)"


def test_correlation_with_a_point_in_another_convention(ax):
    plot.plot_correlation(DENSE, (2.2, 356.3), ax=ax)
    np.testing.assert_allclose(shown(ax), GAUSSIAN[8], atol=1e-12)
    assert ax.get_title() == "Correlation with 2°N 4°W"
    assert ax.lines[0].get_xydata().tolist() == [[-4, 2]]


def test_points_off_the_grid(ax):
    with pytest.warns(SparsecovWarning, match="no variable at 40°N 2°E.*10°N 2°E"):
        plot.plot_correlation(DENSE, (40, 2), ax=ax)
    for point in (120, 2), 47, (np.nan, 0), -1:
        with pytest.raises(InputError):
            plot.plot_correlation(DENSE, point, ax=ax)


@pytest.mark.parametrize("direction", ["x", "y", "mean"])
@pytest.mark.parametrize(
    "model", [DENSE, IsotropicCovariance(Correlation("gaussian", 200), SIGMA, grid=GRID)]
)
def test_a_gaussian_correlation_gives_its_length_everywhere(ax, model, direction):
    plot.plot_length_scale(model, direction=direction, ax=ax)
    np.testing.assert_allclose(shown(ax), np.full(GRID.size, 200.0))


@pytest.mark.parametrize("x_axis", [0, 1])
def test_lengths_of_a_precision_model_tell_the_directions_apart(x_axis):
    grid = replace(Grid.from_mask(np.ones((5, 7))), x_axis=x_axis)
    model = SparsePrecision(sp.kron(autoregression(5, 0.5), autoregression(7, 0.9)), grid=grid)
    scales = lengths.length_scales(model, grid)
    along_rows, along_columns = (scales.x, scales.y) if x_axis else (scales.y, scales.x)
    np.testing.assert_allclose(along_rows, (-2 * np.log(0.9)) ** -0.5)
    np.testing.assert_allclose(along_columns, (-2 * np.log(0.5)) ** -0.5)


def test_neighbors_across_the_seam_count_though_the_precision_does_not_join_them():
    grid = Grid.from_mask(np.ones((1, 4)), periodic=True)
    scales = lengths.length_scales(SparsePrecision(autoregression(4, 0.9), grid=grid), grid)
    near, far = (-2 * np.log([0.9, 0.9**3])) ** -0.5
    np.testing.assert_allclose(scales.mean, [(near + far) / 2, near, near, (near + far) / 2])


def test_sampled_lengths_are_close_and_say_that_they_are_sampled(ax, monkeypatch):
    monkeypatch.setattr(lengths, "EXACT_SIZE", 10)
    plot.plot_length_scale(DENSE, ax=ax)
    np.testing.assert_allclose(shown(ax), 200, rtol=0.12)
    assert "500 samples" in ax.get_title()


def test_criteria_show_the_excess_the_failure_and_the_choice(ax):
    plot.plot_criteria(DENSE._with(attrs=RECORD), ax=ax)
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_array_equal(lines["AIC"].get_ydata(), [810, 10, 0, np.nan])
    np.testing.assert_array_equal(lines["BIC"].get_ydata(), [650, 0, 100, np.nan])
    assert (lines["no estimate"].get_xdata()[0], lines["selected"].get_xdata()[0]) == (12, 4)


def test_convergence(ax):
    plot.plot_convergence(DENSE._with(attrs=RECORD), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1, 0.1, 0.01, 0.001])


def test_what_a_model_lacks_is_named(ax):
    for function in plot.plot_criteria, plot.plot_convergence:
        with pytest.raises(InputError, match="records no"):
            function(DENSE, ax=ax)
        with pytest.raises(InputError, match="damaged"):
            function(DENSE._with(attrs={"models": "many", "history": 3}), ax=ax)
    with pytest.raises(InputError, match="need a grid"):
        plot.plot_length_scale(DiagonalCovariance([1, 2]), ax=ax)
    with pytest.raises(InputError, match="sparsecov.load"):
        plot.plot_variance("model.nc", ax=ax)


@pytest.mark.parametrize(
    ("model", "panels"),
    [
        (DENSE._with(attrs=RECORD), 6),
        (DiagonalCovariance(SIGMA, grid=GRID), 2),
        (DiagonalCovariance([1.0], grid=Grid.from_mask([[True]], lat=[90], lon=[0])), 2),
        (DiagonalCovariance(SIGMA), 2),
        (IsotropicCovariance(Correlation("soar", 200), lat=[0, 1, 2], lon=[359, 0, 1]), 2),
    ],
)
def test_the_command_draws_what_each_model_has(tmp_path, model, panels):
    assert len(plot.plot_summary(model).axes) == panels
    sparsecov.save(model, tmp_path / "model.nc")
    assert main(["plot", tmp_path / "model.nc", "-o", tmp_path / "figure.png"]) == 0
    assert imread(tmp_path / "figure.png")[..., :3].std() > 0.03


def test_the_commands_options(tmp_path, capsys):
    sparsecov.save(DENSE._with(attrs=RECORD), model := tmp_path / "model.nc")
    figure = tmp_path / "figure.svg"
    for words, text in [
        (["--show", "correlation", "--point", "4,-2"], "Correlation with 4°N 2°W"),
        (["--show", "length-scale"], "length (km)"),
        (["--show", "criteria"], "BIC"),
    ]:
        assert main(["plot", model, *words, "-o", figure]) == 0
        assert text in figure.read_text()
    for words, message in [
        ([model, "-o", model], "format"),
        ([model, "--point", "north", "-o", figure], "LAT,LON"),
        ([model, "--show", "variance", "--point", "1,2", "-o", figure], "no effect"),
        ([figure, "-o", tmp_path / "other.png"], "not a sparsecov model"),
    ]:
        assert main(["plot", *words]) == 2
        assert message in capsys.readouterr().err


def test_every_public_name_loads():
    assert all(callable(getattr(plot, name)) for name in plot.__all__)


def test_the_command_draws_an_analysis(tmp_path, capsys):
    model, table, analysis, figure = (tmp_path / n for n in ("m.nc", "o.csv", "a.nc", "a.svg"))
    sparsecov.save(DENSE, model)
    table.write_text("lat,lon,value,error\n4,358,1.5,0.5\n")
    assert main(["analyze", model, table, "-o", analysis]) == 0
    assert main(["plot", analysis, "-o", figure]) == 0
    assert "increment (K)" in figure.read_text() and "standard deviation (K)" in figure.read_text()
    assert main(["plot", analysis, "--show", "criteria", "-o", figure]) == 2
    assert "is an analysis" in capsys.readouterr().err


def test_a_real_scan_can_be_drawn():
    scan = sparsecov.select_neighbors(smooth_samples(60, (5, 6), length=1), neighbors=(0, 4, 8))
    *_, criteria, convergence = plot.plot_summary(scan).axes
    assert list(criteria.lines[0].get_xdata()) == [0, 4, 8]
    mismatch = convergence.lines[0].get_ydata()
    assert np.nanmin(mismatch) < 1e-3 * mismatch[0]
