"""Positive quantities: logarithms in the model, and the user's units outside it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import sparsecov
from sparsecov import InputError, SparsecovWarning
from sparsecov.assimilation.checking import checked
from sparsecov.assimilation.preparing import prepare
from sparsecov.assimilation.transformed_feedback import transformed_feedback
from sparsecov.assimilation.transforming import transformed_observations
from sparsecov.cli.main import main
from sparsecov.comparison import compare, fit_estimator
from sparsecov.covariance.base import layout_of
from sparsecov.geometry.transforms import from_transformed, to_transformed
from sparsecov.samples.intake.stages import as_field

LAT, LON = 40.0 + np.arange(4), np.arange(5.0)
CELLS = [1, 7, 13, 18]


def lognormal(seed=0):
    logs = 0.2 * np.random.default_rng(seed).standard_normal((80, 4, 5)).cumsum(1).cumsum(2)
    coords = {"time": pd.date_range("2000", periods=80, freq="MS"), "lat": LAT, "lon": LON}
    return xr.DataArray(np.exp(logs), coords, list(coords), "no3", {"units": "mmol m-3"})


def rain():
    return np.maximum(lognormal(1) - 1, 0).rename("rain")


def reports(values, cells=CELLS):
    rows, columns = np.divmod(cells, 5)
    return pd.DataFrame({"lat": LAT[rows], "lon": LON[columns], "value": values})


def matrix(model):
    return model.matvec(np.eye(model.size))


@pytest.fixture(scope="module")
def model():
    return fit_estimator(lognormal(), "ledoit-wolf", transform="log")


@pytest.fixture(scope="module")
def rain_model():
    return fit_estimator(rain(), "ledoit-wolf", transform="log")


@pytest.mark.parametrize(
    "command",
    [
        "fit",
        "multiscale",
        "spectral --model diagonal",
        "estimate --estimator ledoit-wolf",
        "compare --estimators ledoit-wolf,diagonal",
    ],
)
def test_every_command_fits_the_logarithms_and_draws_their_exponentials(command, tmp_path):
    name, *options = command.split()
    models = []
    for data, extra in (lognormal(), ["--transform", "log"]), (np.log(lognormal()), []):
        data.to_netcdf(tmp_path / "in.nc")
        output = tmp_path / f"{len(extra)}.nc"
        assert not main([name, str(tmp_path / "in.nc"), *options, *extra, "-o", str(output)])
        models.append(sparsecov.load(output))
    np.testing.assert_allclose(matrix(models[0]), matrix(models[1]), atol=1e-8)
    drawn = tmp_path / "drawn.nc"
    assert not main(["sample", str(tmp_path / "2.nc"), "-n", "3", "--seed", "1", "-o", str(drawn)])
    expected = np.exp(models[1].sample(3, rng=1))
    np.testing.assert_allclose(xr.load_dataset(drawn).no3.values.reshape(3, -1), expected, 1e-6)
    assert xr.load_dataset(tmp_path / "2.nc").format_version == 3
    assert xr.load_dataset(tmp_path / "0.nc").format_version < 3


def test_only_the_named_quantity_is_transformed_in_any_part_that_is_read():
    data = xr.Dataset({"t": np.log(lognormal(2)), "rain": rain()})
    field = as_field(data, transform={"rain": "log:0.5"})
    plain = np.hstack([data[name].values.reshape(80, -1) for name in data])
    expected = np.hstack([plain[:, :20], np.log(plain[:, 20:] + 0.5)])
    np.testing.assert_allclose(field.restrict(np.arange(15, 25)).to_array(), expected[:, 15:25])
    np.testing.assert_allclose(field.spans(), np.ptp(expected, axis=0))
    np.testing.assert_allclose(to_transformed(field.layout, plain), expected)
    np.testing.assert_allclose(from_transformed(field.layout, expected), plain, atol=1e-12)


@pytest.mark.parametrize("method", ["exact", "local", "3dvar"])
def test_precise_reports_give_the_lognormal_posterior(model, method):
    values, sigma = np.array([0.6, 2.0, 3.0, 0.4]), 1e-4
    options = {"max_observations": 9} if method == "local" else {}
    result = sparsecov.analyze(model, reports(values), sigma_o=sigma, method=method, **options)
    b = matrix(model)
    gain = b[:, CELLS] @ np.linalg.inv(b[np.ix_(CELLS, CELLS)] + np.diag((sigma / values) ** 2))
    logs = model.mean + gain @ (np.log(values) - model.mean[CELLS])
    np.testing.assert_allclose(result.analysis, np.exp(logs), rtol=1e-4)
    np.testing.assert_allclose(result.increment, np.exp(logs) - np.exp(model.mean), atol=1e-4)
    np.testing.assert_allclose(result.innovation, values - np.exp(model.mean[CELLS]))
    np.testing.assert_allclose(result.residual, values - result.analysis[CELLS], atol=1e-12)
    if method != "local":
        np.testing.assert_allclose(np.median(result.sample(2000, rng=0), 0), np.exp(logs), 0.1)
    if method != "3dvar":
        exact = stats.lognorm(np.sqrt(np.diag(b - gain @ b[CELLS])), scale=np.exp(logs))
        squares = exact.var() + (exact.mean() - exact.median()) ** 2
        np.testing.assert_allclose(result.variance, squares, rtol=2e-3)
        fields = result.to_xarray()
        bars = [fields[name].values.ravel() for name in ("lower", "upper")]
        np.testing.assert_allclose(bars, exact.interval(0.95), rtol=1e-4)


def test_bars_cover_with_noisy_reports(model):
    rng, covered = np.random.default_rng(0), []
    for truth in model.sample(60, rng=rng):
        bars = sparsecov.analysis.optimal_interpolation(
            model, np.eye(20)[::2], truth[::2] + 0.3 * rng.normal(size=10), error_variance=0.09
        ).to_xarray()
        covered.append((bars.lower.values.ravel() < truth) & (truth < bars.upper.values.ravel()))
    assert 0.92 < np.mean(covered) < 0.98


def test_correlated_errors_keep_their_correlations(model):
    errors = sparsecov.DenseCovariance(1e-10 * (np.eye(4) + 0.5))
    values = np.array([0.6, 2.0, 3.0, 0.4])
    unset = dict.fromkeys(["background", "background_var", "sel", "sigma_o", "observes"])
    given = prepare(
        model, reports(values), error_model=errors, interpolation="auto", table={}, **unset
    )[2]
    held = transformed_observations(given, layout_of(model), model.mean)
    np.testing.assert_allclose(held.values, np.log(values), atol=1e-6)
    np.testing.assert_allclose(matrix(held.errors), matrix(errors) / np.outer(values, values), 1e-3)


def test_a_tuned_model_keeps_the_transform_and_gives_the_tuned_analysis(model):
    noise = 0.1 * np.random.default_rng(0).normal(size=60)
    cells = np.arange(60) % 20
    table = reports(model.sample(rng=3)[0, cells] + noise, cells)
    tuning = sparsecov.tune(model, table, sigma_o=0.12)
    assert 0.12 * tuning.sigma_o == pytest.approx(noise.std(), rel=0.25)
    result = sparsecov.analyze(tuning.covariance, table, sigma_o=0.12)
    np.testing.assert_allclose(result.analysis, tuning.analysis, rtol=0.02)
    with pytest.raises(InputError, match="--sigma-o"):
        sparsecov.tune(model, table)


def test_zeros_get_an_offset_and_nothing_comes_out_negative(rain_model, tmp_path):
    offset = rain_model.grid._transform.offset
    assert offset == pytest.approx(np.quantile(rain().values[rain().values > 0], 0.25), rel=0.3)
    sparsecov.save(0.5 * rain_model + 0.5 * rain_model, tmp_path / "sum.nc")
    loaded = sparsecov.load(tmp_path / "sum.nc")
    assert loaded.sample(50, rng=0).min() == 0
    result = sparsecov.analyze(loaded, reports([0, 0, 2, -0.01]), sigma_o=0.02, background=0.0)
    assert result.analysis.min() >= 0
    np.testing.assert_allclose(result.analysis[CELLS], [0, 0, 2, 0], atol=0.02)


def test_score_is_the_density_in_the_users_units(model):
    samples = lognormal(5).values.reshape(80, -1)
    logs = np.log(samples)
    expected = stats.multivariate_normal(model.mean, matrix(model)).logpdf(logs) - logs.sum(axis=1)
    assert model.score(samples) == pytest.approx(expected.mean())
    scores = [
        compare(data, estimators=["ledoit-wolf"], transform=transform).best.score
        for data, transform in [(lognormal(), "log"), (np.log(lognormal()), None)]
    ]
    assert scores[0] == pytest.approx(scores[1])


def test_a_plain_model_remembers_that_its_samples_were_never_negative(tmp_path):
    sparsecov.save(fit_estimator(rain(), "ledoit-wolf"), tmp_path / "plain.nc")
    assert xr.load_dataset(tmp_path / "plain.nc").format_version == 1
    plain = sparsecov.load(tmp_path / "plain.nc")
    with pytest.warns(SparsecovWarning, match="rain was never negative.*draws.*--transform log"):
        plain.sample(9, rng=0)
    with pytest.warns(SparsecovWarning, match="rain was never negative.*analysis"):
        sparsecov.analyze(plain, reports([0, 0, 0, -0.2]), sigma_o=0.01)


@pytest.mark.parametrize(
    ("data", "transform", "words"),
    [
        (lognormal() - 1, "log", "no3 goes down to -0.88"),
        (rain(), "log:0", "rain goes down to 0"),
        (rain(), "snow=log", "names snow, but the data have rain"),
        (np.ones((5, 3)), "log", "on a grid or a mesh"),
        *[(rain(), word, "takes log") for word in ("sqrt", "log:x", "log:-1", "log:nan", True)],
    ],
)
def test_samples_that_cannot_be_transformed_are_refused(data, transform, words):
    with pytest.raises(InputError, match=words):
        as_field(data, transform=transform)


def test_what_cannot_go_through_the_transform_is_named(model, rain_model):
    table = reports([1.0, 1.0, 1.0, -3.0])
    with pytest.warns(SparsecovWarning, match="1 observation far below zero"):
        assert sparsecov.analyze(model, table, sigma_o=0.1).n_used == 3
    with pytest.raises(InputError, match="background has 20 values of no3 at or below 0"):
        sparsecov.analyze(model, table[:3], sigma_o=0.1, background=0.0)
    with pytest.raises(InputError, match="cressman cannot"):
        sparsecov.analyze(model, table[:3], method="cressman", radius_km=200)
    with pytest.raises(InputError, match="logarithm of no3, so the operator"):
        sparsecov.analysis.optimal_interpolation(model, np.ones((1, 20)), [9.0], error_variance=1)
    with pytest.raises(InputError, match="transforms of no3"):
        model + rain_model


def test_the_stored_file_keeps_its_transform(capsys):
    path = Path(__file__).parents[1] / "io" / "format3" / "transform.nc"
    stored = sparsecov.load(path)
    gaussian = stored.mean + stored.sqrt(np.random.default_rng(0).standard_normal((9, stored.size)))
    gaussian[:, 4:] = np.maximum(np.exp(gaussian[:, 4:]) - 0.5, 0)
    np.testing.assert_allclose(stored.sample(9, rng=0), gaussian)
    assert not main(["info", str(path)])
    assert "rain=log:0.5" in capsys.readouterr().out


def test_the_figure_has_the_usual_panels(model):
    from matplotlib.figure import Figure

    axes = Figure().subplots(1, 3)
    sparsecov.plot.plot_analysis(
        sparsecov.analyze(model, reports([1.0] * 4), sigma_o=0.1), axes=axes
    )
    assert all(ax.collections or ax.images for ax in axes)


def test_the_check_judges_logarithms(model):
    table = reports(model.sample(rng=3)[0], np.arange(20))
    table.loc[7, "value"] /= 50
    unset = dict.fromkeys(["background", "background_var", "sel", "error_model", "observes"])
    given = prepare(model, table, sigma_o=1e-4, interpolation="auto", table={}, **unset)[2]
    assert np.flatnonzero(~checked(given, model, model.mean, 4).used).tolist() == [7]


def test_feedback_is_in_the_users_units_and_judges_the_withheld_by_logarithms(model):
    values = np.array([0.6, 2.0, 3.0, 0.4])
    unset = dict.fromkeys(["background", "background_var", "sel", "error_model", "observes"])
    given = prepare(model, reports(values), sigma_o=1e-4, interpolation="auto", table={}, **unset)[
        2
    ]
    given, errors = given.leaving_out(values == 3, "withheld"), np.full(4, 0.5)
    table = transformed_feedback(given, layout_of(model), model.mean, np.zeros(20), None, errors)
    exact = stats.lognorm(0.5)
    np.testing.assert_allclose(table["innovation"], values - np.exp(model.mean[CELLS]))
    np.testing.assert_allclose(table["analysis_residual"], values - 1)
    np.testing.assert_allclose(table["analysis_error"], np.hypot(exact.std(), exact.mean() - 1))
    np.testing.assert_allclose(table["withheld_deviations"].dropna(), [np.log(3) / 0.5], 1e-6)


@pytest.mark.filterwarnings("error::sparsecov.SparsecovWarning")
@pytest.mark.parametrize("options", [{}, {"method": "local", "max_observations": 20}])
def test_withheld_reports_are_those_of_the_logarithms_exponentiated(model, options):
    values, cells = model.sample(rng=3)[0], np.arange(20)
    ours = sparsecov.analyze(model, reports(values, cells), sigma_o=1e-5, withhold=0.3, **options)
    plain = fit_estimator(np.log(lognormal()), "ledoit-wolf")
    table = reports(np.log(values), cells).assign(error=1e-5 / values)
    logs = sparsecov.analyze(plain, table, withhold=0.3, **options).feedback
    for name in "background", "analysis":
        np.testing.assert_allclose(ours.feedback[name], np.exp(logs[name]), 1e-4)
    deviations = [rows["withheld_deviations"].dropna() for rows in (ours.feedback, logs)]
    assert len(deviations[0]) == 6
    np.testing.assert_allclose(*deviations, atol=1e-4)
