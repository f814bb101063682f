"""The update against the Kalman filter, its symmetries, and its inflation."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from states import ocean
from support import smooth_samples

import sparsecov
from sparsecov import InputError, NoEstimateError, SparsecovWarning, update_ensemble
from sparsecov.analysis import costs
from sparsecov.analysis.gain import Gain
from sparsecov.ensembles import inflation
from sparsecov.ensembles.square_root import root_weights
from sparsecov.multiscale import refitting


@pytest.fixture(autouse=True)
def few_parents(monkeypatch):
    monkeypatch.setattr(refitting, "N_PARENTS", 8)


def labelled(values):
    _, rows, columns = values.shape
    coords = {
        "member": range(len(values)),
        "lat": np.arange(rows) / 2,
        "lon": np.arange(columns) / 2,
    }
    return xr.DataArray(values, coords, name="t", attrs={"units": "K"})


def reports_of(truth, cells, sigma, rng):
    row, column = np.unravel_index(cells, truth.shape)
    values = truth.ravel()[cells] + sigma * rng.standard_normal(len(cells))
    return pd.DataFrame({"lat": row / 2, "lon": column / 2, "value": values})


@pytest.fixture(scope="module")
def case():
    samples, rng = smooth_samples(13, (12, 14), length=3), np.random.default_rng(0)
    return labelled(samples[1:]), reports_of(samples[0], rng.choice(168, 40, False), 0.3, rng)


def test_with_many_members_and_a_linear_model_it_is_the_kalman_filter(monkeypatch):
    monkeypatch.setattr(refitting, "N_PARENTS", 30)
    rng, points = np.random.default_rng(0), np.indices((4, 5)).reshape(2, -1).T
    covariance, mean = np.exp(-cdist(points, points) / 2), np.zeros(20)
    model = 0.7 * np.eye(20) + 0.35 * np.eye(20, k=1)
    white = rng.standard_normal((1500, 20))
    white -= white.mean(axis=0)
    white = white @ np.linalg.inv(np.linalg.cholesky(np.cov(white.T))).T
    members = white @ np.linalg.cholesky(covariance).T
    truth, step = members[0] + members[1] / 3, None
    for _ in range(4):
        members, truth, mean = members @ model.T, model @ truth, model @ mean
        covariance, cells = model @ covariance @ model.T, rng.choice(20, 5, replace=False)
        table = reports_of(truth.reshape(4, 5), cells, 0.4, rng)
        gain = np.linalg.solve(
            covariance[np.ix_(cells, cells)] + 0.16 * np.eye(5), covariance[cells]
        )
        mean, covariance = (
            mean + (table.value - mean[cells]) @ gain,
            covariance - gain.T @ covariance[cells],
        )
        field = labelled(members.reshape(-1, 4, 5))
        step = update_ensemble(field, table, sigma_o=0.4, inflation=1, previous=step)
        members = step.members.values.reshape(-1, 20)
    assert_allclose(members.mean(axis=0), mean, atol=0.03 * covariance.max() ** 0.5)
    assert_allclose(np.cov(members.T), covariance, atol=0.02 * covariance.max())


@pytest.mark.parametrize("iterative", [False, True])
def test_the_mean_is_the_analysis_of_the_members_model(case, iterative, monkeypatch):
    (members, table), models, choose = case, [], costs.choose_solver
    monkeypatch.setattr(
        "sparsecov.analysis.gain.choose_solver",
        lambda *given, **more: (
            models.append(given[0]) or ("iterative" if iterative else choose(*given, **more))
        ),
    )
    step = update_ensemble(members, table, sigma_o=0.3)
    b, mean = models[0].matvec(np.eye(168)), members.mean("member").values.ravel()
    cells = np.rint(28 * table.lat + 2 * table.lon).to_numpy(int)
    weights = np.linalg.solve(
        b[np.ix_(cells, cells)] + 0.09 * np.eye(40), table.value - mean[cells]
    )
    assert_allclose(
        step.members.mean("member").values.ravel(), mean + weights @ b[cells], atol=1e-4
    )
    assert_allclose(step.feedback.analysis, (mean + weights @ b[cells])[cells], atol=1e-4)
    assert step.summary["n_used"] == 40 and step.members.dtype == members.dtype


@pytest.mark.parametrize("solver", ["observation", "iterative"])
@pytest.mark.parametrize("sigma", [1, 0.03])
def test_the_root_leaves_the_analysis_covariance(solver, sigma):
    line, rng = np.arange(30.0)[:, None], np.random.default_rng(0)
    b = sparsecov.DenseCovariance(np.exp(-cdist(line, line) / 4))
    errors = sparsecov.DenseCovariance(sigma**2 * 0.5 ** cdist(line[:12], line[:12]))
    operator = sp.eye_array(30, format="csr")[rng.choice(30, 12, replace=False)]
    gain, root = Gain(b, operator, errors, solver=solver), b.sqrt(np.eye(30))
    after = root - gain.signal.spread(root_weights(gain, root @ operator.T))
    inverse = b.solve(np.eye(30)) + operator.T @ errors.solve(operator.T.toarray()).T
    ratios = np.linalg.eigvals(after.T @ after @ inverse).real
    assert_allclose(ratios, 1, atol=1e-9 if solver == "observation" else 0.08)


def test_units_and_the_members_order_change_nothing(case):
    members, table = case
    first = update_ensemble(members, table, sigma_o=0.3).members
    order = np.random.default_rng(0).permutation(12)
    shuffled = update_ensemble(members[order], table, sigma_o=0.3).members
    xr.testing.assert_identical(shuffled, first[order])
    xr.testing.assert_allclose(
        update_ensemble(members.T, table, sigma_o=0.3).members, first.T, atol=1e-4
    )
    other = update_ensemble(
        1e3 * members + 7, table.assign(value=1e3 * table.value + 7), sigma_o=300
    )
    assert_allclose((other.members - 7) / 1e3, first, atol=1e-4)


@pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")
def test_no_reports_give_back_the_input_to_the_bit(case):
    members, table = case
    for none in None, table[:0], table.assign(lat=-50.0):
        step = update_ensemble(members, none, sigma_o=0.3, inflation=1.3)
        xr.testing.assert_identical(step.members, members)
        assert step.summary["n_used"] == 0


@pytest.mark.filterwarnings("ignore:the filter may")
def test_land_constant_cells_and_the_input_stay_as_they_are(case):
    members, table = case[0].astype(np.float32), case[1]
    members[:, :2, :2], members[:, -2:] = np.nan, 0.1
    copy = members.copy()
    with pytest.warns(SparsecovWarning, match="on land"):
        new = update_ensemble(members, table, sigma_o=0.3).members
    xr.testing.assert_identical(members, copy)
    xr.testing.assert_identical(new[:, -2:], members[:, -2:])
    assert new[:, :2, :2].isnull().all() and (new[:, 3:9] != members[:, 3:9]).all()


def test_a_report_of_one_quantity_updates_the_others():
    state = ocean(13).rename(time="member").drop_vars("member")
    truth, members = state.isel(member=0), state.isel(member=slice(1, None))
    table = (
        truth.temp.to_dataframe("value").dropna().reset_index().rename(columns={"depth": "level"})
    )
    step = update_ensemble(members, table.assign(variable="temp"), sigma_o=0.05)
    before, after = (
        ((each.mean("member") - truth).salt ** 2).mean() for each in (members, step.members)
    )
    assert after < 0.7 * before and [row["variable"] for row in step.summary["quantities"]] == [
        "temp"
    ]


def cycled(n_cycles, *, spread=1.0, west_only=False, noise=0.0, **options):
    """A field that stays as it is, but for `noise` that the members know nothing of."""
    rng, shape = np.random.default_rng(0), (8, 40)
    fields = smooth_samples(11 + n_cycles, shape, length=2)
    truth, members, step = fields[0].copy(), spread * labelled(fields[1:11]), None
    cells = np.arange(320).reshape(shape)[:, : 12 if west_only else None].ravel()
    for change in fields[11:]:
        truth += noise * change
        table = reports_of(truth, rng.choice(cells, len(cells) // 2, replace=False), 0.3, rng)
        step = update_ensemble(members, table, sigma_o=0.3, previous=step, **options)
        members = step.members
    return members, members.mean("member") - truth, step


def test_a_collapsed_spread_is_restored_at_once_with_a_warning():
    with pytest.warns(SparsecovWarning, match="far too small"):
        _, error, _ = cycled(3, spread=0.01)
    assert error.std() < 0.3
    with pytest.warns(SparsecovWarning, match="may be diverging"):
        assert cycled(3, spread=0.01, inflation=1.05)[1].std() > 0.8


@pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")
def test_inflation_follows_a_model_error_and_spares_what_is_not_observed():
    members, error, step = cycled(25, noise=0.15, west_only=True)
    spread = members.std("member", ddof=1)
    assert step.summary["quantities"][0]["inflation"] > 1.3
    assert 0.6 < spread[:, :12].mean() / error[:, :12].std() < 1.4
    assert spread[:, 22:32].mean() < 1.3


def test_a_fixed_factor_and_relaxation_set_the_spread(case):
    members, table = case
    plain, relaxed, wide = (
        update_ensemble(members, table, sigma_o=0.3, **options)
        for options in ({"inflation": 1}, {"relaxation": 0.6}, {"inflation": 1.5})
    )
    before, after = members.std("member"), plain.members.std("member")
    assert_allclose(relaxed.members.std("member"), np.maximum(0.4 * after + 0.6 * before, after))
    assert_allclose(wide.feedback.background_error, 1.5**0.5 * plain.feedback.background_error)


@pytest.mark.parametrize("gross", [0, 1])
def test_the_tracked_factor_is_the_one_that_the_innovations_need(gross):
    rng, state, spread = np.random.default_rng(0), inflation.FIRST_TRACK, np.full(2000, 0.5)
    squares = rng.normal(0, np.sqrt(1 + 1.6 * spread)) ** 2
    squares[:gross] = 1e4
    found, _, collapsed = inflation.track(state, inflation.Evidence(squares, spread))
    assert np.exp(found) == pytest.approx(1.6, rel=0.15) and not collapsed


def test_regions_get_factors_of_their_own():
    rng, cells = np.random.default_rng(0), np.arange(2000.0)[:, None]
    need, found = np.where(cells[:, 0] < 1000, 0.5, -0.5), np.zeros(2000)
    for _ in range(20):
        evidence = inflation.Evidence(
            rng.normal(0, np.sqrt(1 + 3 * np.exp(need))) ** 2, np.full(2000, 3.0)
        )
        found = inflation.regional(found, 0.0, evidence, np.arange(2000), cells)
    assert found[:900].mean() > 0.08 and found[1100:].mean() < -0.08


@pytest.mark.parametrize("members_are_wrong", [False, True])
def test_the_innovations_choose_between_the_members_and_a_static_model(members_are_wrong):
    rng = np.random.default_rng(0)
    right, wrong = (smooth_samples(41, (12, 14), length=each, seed=1) for each in (3, 0.3))
    own, other = (wrong, right) if members_are_wrong else (right, wrong)
    static = sparsecov.fit_multiscale(labelled(other[21:])[:, 1:, ::-1], n_parents=8).covariance
    table = reports_of(right[0], np.arange(14, 168), 0.2, rng)
    step = update_ensemble(labelled(own[1:21]), table, sigma_o=0.2, static=static)
    assert abs(step.summary["static_weight"] - members_are_wrong) < 0.3
    given = update_ensemble(labelled(own[1:21]), table, sigma_o=0.2, static=static, static_weight=0)
    alone = update_ensemble(labelled(own[1:21]), table, sigma_o=0.2)
    assert_allclose(given.members, alone.members, atol=1e-9)


def test_reports_are_compared_with_the_members_at_their_own_time(case):
    members, table = case
    times = pd.date_range("2001-01-01", periods=3, freq="6h")
    moving = xr.concat([members - 10, members - 4, members], pd.Index(times, name="time"))
    hours = np.resize([0, 3, 9, 12], 40)
    dated = table.assign(time=times[0] + pd.to_timedelta(hours, "h"))
    dated["value"] += np.interp(hours, [0, 6, 12], [-10, -4, 0])
    late = dated[:1].assign(time=pd.Timestamp("2001-01-03"))
    with pytest.warns(SparsecovWarning, match="1 report from before or after"):
        step = update_ensemble(
            moving.transpose("member", ...), pd.concat([dated, late]), sigma_o=0.3
        )
    plain = update_ensemble(members, table, sigma_o=0.3)
    assert_allclose(step.members.isel(time=-1), plain.members, atol=1e-5)
    assert_allclose(step.feedback.innovation[:40], plain.feedback.innovation, atol=1e-5)
    xr.testing.assert_identical(step.members[:, :2], moving.transpose("member", ...)[:, :2])
    assert step.feedback.status.iloc[-1] == "other_time"


def test_a_rejected_report_has_no_say_and_withheld_ones_are_scored(case):
    members, table = case
    spoiled = table.assign(value=table.value + 30 * (table.index == 5))
    step = update_ensemble(members, spoiled, sigma_o=0.3, check=5)
    assert step.feedback.status.tolist() == ["used"] * 5 + ["rejected"] + ["used"] * 34
    assert_allclose(step.members, update_ensemble(members, table.drop(5), sigma_o=0.3).members)
    step = update_ensemble(members, table, sigma_o=0.3, withhold=0.25, check=5)
    kept = table[step.feedback.status == "used"]
    assert_allclose(step.members, update_ensemble(members, kept, sigma_o=0.3).members)
    assert step.summary["n_withheld"] == 10
    assert step.summary["withheld_rms"] < step.summary["withheld_background_rms"]


def test_correlated_errors_weigh_a_common_bias_less(case):
    members, table = case
    biased = table.assign(value=table.value + 2)
    common = sparsecov.IsotropicCovariance(
        sparsecov.Correlation("soar", 5000), 2.0, lat=[0], lon=[0]
    )
    with warnings.catch_warnings(action="ignore"):
        moved = [
            float(
                update_ensemble(members, biased, sigma_o=0.3, **more).members.mean()
                - members.mean()
            )
            for more in ({}, {"error_model": common})
        ]
    assert abs(moved[1]) < 0.3 * moved[0]


def test_the_log_transform_keeps_members_positive(case):
    members, table = np.exp(case[0]), case[1].assign(value=np.exp(case[1].value))
    table["error"] = 0.3 * table.value
    with pytest.warns(SparsecovWarning, match="--transform log"):
        update_ensemble(members, table, inflation=1)
    step = update_ensemble(members, table, transform="log")
    assert step.members.min() > 0
    before, after = (
        np.log(step.feedback[name] / table.value).std() for name in ("background", "analysis")
    )
    assert after < 0.4 * before


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (lambda m: m[:2], {}, NoEstimateError, "give three"),
        (lambda m: 0 * m + 1, {}, NoEstimateError, "all alike"),
        (lambda m: m.values, {}, InputError, "DataArray"),
        (lambda m: m, {"relaxation": 2}, InputError, "from 0 to 1"),
        (lambda m: m, {"inflation": 0}, InputError, "positive"),
        (lambda m: m, {"static_weight": 0.5}, InputError, "--static"),
        (lambda m: m, {"static": sparsecov.DiagonalCovariance([1.0])}, InputError, "no grid"),
        (lambda m: m, {"previous": 3}, InputError, "previous must be"),
        (lambda m: m, {"sigma_o": None}, InputError, "--sigma-o"),
        (lambda m: m, {"var": "t"}, InputError, "chooses from files"),
    ],
)
@pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")
def test_bad_input_is_refused(case, change, options, error, message):
    with pytest.raises(error, match=message):
        update_ensemble(change(case[0]), case[1], **{"sigma_o": 0.3, **options})
