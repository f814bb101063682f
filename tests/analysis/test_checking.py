import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import sparsecov
from sparsecov.analysis.gain import Gain
from sparsecov.analysis.leave_one_out import LeaveOneOut
from sparsecov.assimilation import checking
from sparsecov.assimilation.checking import checked
from sparsecov.assimilation.observation_errors import with_stated_errors
from sparsecov.assimilation.placing import place
from sparsecov.cli.main import main
from sparsecov.covariance.base import copy_with, layout_of
from sparsecov.geometry.transforms import Transform, with_transforms

SIDE, SIGMA = 20, 0.1


@pytest.fixture(scope="module")
def model():
    axis = np.arange(SIDE, dtype=float)
    grid = sparsecov.Grid.from_mask(np.ones((SIDE, SIDE), bool), lat=axis, lon=axis)
    line = sp.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    root = sp.kronsum(line, line)
    return sparsecov.SparsePrecision(root @ root, grid=grid)


def reports(model, count, seed):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(0, SIDE - 1, (2, count))
    table = pd.DataFrame({"lat": lat, "lon": lon, "value": rng.normal(0, SIGMA, count)})
    table["value"] += place(table, model, "auto").operator @ model.sample(rng=rng)[0]
    return table


def placed(model, table):
    return with_stated_errors(place(table, model, "auto"), layout_of(model), SIGMA, None)


def rejected(model, table):
    return np.flatnonzero(~checked(placed(model, table), model, model.mean, 4).used).tolist()


def by_definition(system, innovation, kept):
    """Each one's deviation from its prediction by the other `kept` ones."""
    for i in range(len(system)):
        others = kept & (np.arange(len(system)) != i)
        slope = np.linalg.solve(system[np.ix_(others, others)], system[others, i])
        variance = system[i, i] - slope @ system[others, i]
        yield (innovation[i] - slope @ innovation[others]) / np.sqrt(variance)


def signal(model, operator):
    return operator @ model.matvec(operator.toarray()).T


@pytest.mark.parametrize("solver", ["observation", "precision", "iterative"])
@pytest.mark.parametrize("correlation", [0, 0.4])
def test_deviations_are_those_of_leaving_each_out(model, solver, correlation):
    seen = placed(model, reports(model, 120, 0))
    bands = [-correlation, 1, -correlation]
    inverse = sp.diags_array(bands, offsets=[-1, 0, 1], shape=(120, 120), dtype=float) / SIGMA**2
    gain = Gain(model, seen.operator, sparsecov.SparsePrecision(inverse), solver=solver)
    system = signal(model, seen.operator) + np.linalg.inv(inverse.toarray())
    expected = list(by_definition(system, seen.values, seen.used))
    tolerance = 0.3 if solver == "iterative" else 1e-7
    np.testing.assert_allclose(LeaveOneOut(gain).deviations(seen.values), expected, rtol=tolerance)


@pytest.mark.parametrize("seed", range(4))
def test_exactly_those_beyond_the_limit_from_the_kept_are_rejected(model, seed):
    table = reports(model, 80, seed)
    table.loc[:24, "value"] += np.random.default_rng(seed).normal(0, 5, 25)
    seen = placed(model, table)
    kept = checked(seen, model, model.mean, 3).used
    system = signal(model, seen.operator) + SIGMA**2 * np.eye(80)
    np.testing.assert_array_equal(np.abs([*by_definition(system, seen.values, kept)]) <= 3, kept)


@pytest.mark.parametrize("solver", ["observation", "precision", "iterative"])
def test_gross_errors_leave_their_neighbours(model, solver, monkeypatch, caplog):
    monkeypatch.setattr(checking, "Gain", lambda *parts, **_: Gain(*parts, solver=solver))
    table = reports(model, 500, 1)
    table.loc[:5, "value"] += [1e4, -300, 20, 5, -5, 5]
    assert rejected(model, table) == list(range(6))
    assert ("approximate" in caplog.text) == (solver == "iterative")


def test_a_storm_stays_if_five_stations_see_it(model):
    lat, lon = 10 + 0.4 * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    table = pd.DataFrame({"lat": lat, "lon": lon, "value": 7 * model.diagonal().max() ** 0.5})
    assert rejected(model, table) == []
    assert rejected(model, table[:1]) == [0]
    assert rejected(model, table.assign(value=table.value * [0, 1, 0, 0, 0])) == [1]


@pytest.mark.parametrize("log", [False, True])
def test_feedback_agrees_with_dense_algebra(model, log):
    table = reports(model, 150, 2)
    operator = placed(model, table).operator
    if log:
        layout = with_transforms(layout_of(model), [Transform(log=True)])
        model, table["value"] = copy_with(model * 0.01, layout=layout), np.exp(table.value / 10)
    result = sparsecov.analyze(model, table, sigma_o=SIGMA, withhold=0.2)
    feedback, used = result.feedback, (result.feedback.status == "used").to_numpy()
    assert used.sum() == 120
    np.testing.assert_allclose(feedback.analysis_residual[used], result.residual, atol=1e-9)
    np.testing.assert_allclose(feedback.innovation[used], result.innovation, atol=1e-9)
    assert result.to_xarray().attrs["withheld_cover"] > 0.85
    if not log:
        prior = signal(model, operator)
        gain = np.linalg.solve(prior[np.ix_(used, used)] + SIGMA**2 * np.eye(120), prior[used]).T
        np.testing.assert_allclose(feedback.analysis, gain @ table.value[used])
        np.testing.assert_allclose(feedback.background_error**2, prior.diagonal())
        np.testing.assert_allclose(feedback.analysis_error**2, np.diag(prior - gain @ prior[used]))


def test_the_command_writes_feedback_that_residuals_reads(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = reports(model, 300, 3).assign(time="2020-01-01", station=np.arange(300) // 2)
    table.loc[0, "value"], table.loc[1, "lat"], table.loc[2, "value"] = 60, 70, np.nan
    table[:100].to_csv("a.csv", index=False)
    table[100:].to_csv("b.csv", index=False)
    sparsecov.save(model, "m.nc")
    command = ["analyze", "m.nc", "a.csv", "b.csv", "--sigma-o", "0.1", "-o", "out.nc"]
    assert main(command) == 0
    assert "--check 4" in capsys.readouterr().err
    options = "--check 4 --withhold 0.2 --feedback f.csv --plot f.png"
    assert main(command + options.split()) == 0
    assert "withheld_cover" in capsys.readouterr().out.replace(" ", "_")
    feedback = pd.read_csv("f.csv")
    assert feedback.status[:3].tolist() == ["rejected", "outside", "incomplete"]
    assert (feedback[4:].groupby("station").status.nunique() == 1).all()
    with pytest.warns(UserWarning, match="rejected"):
        read = sparsecov.read_table("f.csv")
    np.testing.assert_allclose(read.value, feedback.innovation[3:])
    assert read.analysis_residual.count() == (feedback.status == "used").sum()
    assert main(["residuals", "f.csv", "--method", "desroziers"]) == 0
