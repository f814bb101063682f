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
from sparsecov.covariance.base import layout_of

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
