"""The gaps given the rest, against dense conditioning on the same covariance."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from sparsecov import Grid
from sparsecov.errors import ConvergenceError
from sparsecov.gaps import conditioning
from sparsecov.gaps.conditioning import Conditional
from sparsecov.gaps.in_time import FIRST_GUESS, fit_in_time
from sparsecov.gaps.pooled_rows import PooledRows
from sparsecov.geometry.layout import Layout

TIMES = np.array([0, 1, 2, 4.5, 5])


def in_time(logs, times):
    lasting, decaying, white, scale, power = np.exp(logs)
    lags = abs(times[:, None] - times)
    return lasting + decaying * np.exp(-((lags / scale) ** power)) + white * (lags == 0)


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    model = PooledRows.of(Layout.of(Grid.from_mask(np.ones((10, 12), bool))), len(TIMES)).model
    model = replace(model, in_time=model.in_time + 0.4 * rng.standard_normal(model.in_time.shape))
    size, length = len(model.noise), len(TIMES)
    assert len(model.in_time) > 1
    weights = sp.csr_array((model.weight, model.parent, model.start), (size, size)).toarray()
    root = np.kron(np.linalg.solve(np.eye(size) - weights, np.diag(model.noise)), np.eye(length))
    groups = np.repeat(np.arange(len(model.in_time)), np.diff(model.groups))
    blocks = sp.block_diag([in_time(model.in_time[group], TIMES) for group in groups]).toarray()
    covariance = root @ blocks @ root.T
    values = np.linalg.cholesky(covariance) @ rng.standard_normal(size * length)
    gaps = rng.random((size, length)) < 0.5
    gaps[:, 2] = True
    return model, covariance, values.reshape(gaps.shape), gaps


def dense(covariance, values, gaps, noise):
    seen = ~gaps.ravel()
    observed = covariance[np.ix_(seen, seen)] + (noise or 0) * np.eye(seen.sum())
    gain = np.linalg.solve(observed, covariance[seen]).T
    variance = np.diag(covariance - gain @ covariance[seen]).clip(0)
    return (gain @ values.ravel()[seen]).reshape(gaps.shape), np.sqrt(variance).reshape(gaps.shape)


@pytest.mark.parametrize("noise", [None, 0.05])
def test_mean_and_draws_are_those_of_dense_conditioning(case, noise):
    model, covariance, values, gaps = case
    mean, error = dense(covariance, values, gaps, noise)
    variance = None if noise is None else np.full(len(gaps), noise)
    found = Conditional(model, TIMES, gaps, noise=variance).mean(np.where(gaps, np.nan, values))
    assert np.sqrt(np.mean((found - mean)[gaps] ** 2)) < 0.02 * np.mean(error[gaps])
    draws = Conditional(model, TIMES, gaps, 800, variance).errors(np.random.default_rng(1))
    unknown = gaps | (noise is not None)
    np.testing.assert_allclose(draws.std(axis=1)[unknown], error[unknown], rtol=0.12)
    assert np.mean(draws.std(axis=1)[unknown] / error[unknown]) == pytest.approx(1, abs=0.015)
    np.testing.assert_array_equal(found[~unknown], values[~unknown])


def test_a_tight_solve_is_exact(case, monkeypatch):
    model, covariance, values, gaps = case
    monkeypatch.setattr(conditioning, "TOLERANCE", 1e-9)
    found = Conditional(model, TIMES, gaps).mean(values)
    np.testing.assert_allclose(found, dense(covariance, values, gaps, None)[0], atol=1e-7)
    energy = values.ravel() @ np.linalg.solve(covariance, values.ravel())
    assert model.energy(TIMES, values) == pytest.approx(energy)


def test_a_solve_that_is_cut_short_is_an_error(case, monkeypatch):
    model, _, values, gaps = case
    monkeypatch.setattr(conditioning, "_MOST_ITERATIONS", 2)
    with pytest.raises(ConvergenceError, match="did not converge"):
        Conditional(model, TIMES, gaps).mean(values)


def test_leaving_one_out_is_close_to_the_dense_one(case):
    model, covariance, values, gaps = case
    seen, system = ~gaps.ravel(), Conditional(model, TIMES, gaps)
    inverse = np.linalg.inv(covariance[np.ix_(seen, seen)])
    exact = inverse @ values[~gaps] / np.sqrt(inverse.diagonal())
    found = system.leave_one_out(system.mean(values), np.random.default_rng(0))[~gaps]
    assert np.sqrt(np.mean((found - exact) ** 2)) < 0.3


def test_the_covariance_in_time_is_recovered_on_uneven_dates():
    truth, times = np.log([0.3, 1.0, 0.1, 6.0, 1.5]), np.cumsum(np.arange(30) % 3 + 0.5)
    found = fit_in_time(FIRST_GUESS, [(times, in_time(truth, times))], 1e9)
    np.testing.assert_allclose(found, truth, atol=0.05)
