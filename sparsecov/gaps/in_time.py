"""The covariance in time of a group of rows: a lasting part, a decaying one and a white one."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.optimize import minimize
from scipy.special import xlogy

from sparsecov._arrays import Floats

# The logarithms of the three variances, of the time τ in typical steps, and of the power p in the
# decay exp(−(lag / τ)ᵖ).
FIRST_GUESS = np.log([0.35, 0.55, 0.1, 3.0, 1.3])
# The weight of the last values, in rows' worth: a group of few rows cannot settle five numbers.
_STAYING = 1.0
_LEAST_SEEN = 0.25


def covariance_in_time(logs: Floats, times: Floats) -> Floats:
    return np.sum(_parts(logs, times), axis=0)


def fit_in_time(last: Floats, moments: list[tuple[Floats, Floats]], count: float) -> Floats:
    """The most likely logarithms, from each window's times and mean products over `count` rows."""
    total = sum(len(times) for times, _ in moments)

    def loss(logs: Floats) -> tuple[float, Floats]:
        value, slopes = (
            _STAYING / count * np.sum((logs - last) ** 2),
            2 * _STAYING / count * (logs - last),
        )
        for times, products in moments:
            parts = _parts(logs, times)
            lower = scipy.linalg.cho_factor(parts.sum(axis=0), lower=True, check_finite=False)
            inverse = scipy.linalg.cho_solve(lower, np.eye(len(times)), check_finite=False)
            value += 2 * np.log(lower[0].diagonal()).sum() + np.vdot(inverse, products)
            weighted = parts * (inverse - inverse @ products @ inverse)
            power, decay = np.exp(logs[4]), _decay(logs, times)
            by_time, by_power = power * decay, -xlogy(decay, decay)
            slopes += [
                *weighted.sum(axis=(1, 2)),
                *(np.vdot(weighted[1], d) for d in (by_time, by_power)),
            ]
        return value / total, slopes / total

    level = np.log(np.mean([products.diagonal().mean() for _, products in moments]) + 1e-12)
    bounds = [(level - 10, level + 3)] * 2 + [
        (level - 7, level + 3),
        (-2.0, 5.0),
        (-0.5, np.log(2)),
    ]
    first = np.clip(last, *np.transpose(bounds))
    return minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).x


def hastened(last: Floats, fitted: Floats, errors: list[tuple[Floats, Floats]]) -> Floats:
    """Lengthen EM's step, which is short by each part's share that was drawn (MacKay 1992).

    `errors` has each window's times, and the mean products of the draws about their mean.
    """
    drawn, whole = np.zeros((2, 3))
    for times, products in errors:
        inverse = np.linalg.inv((parts := _parts(last, times)).sum(axis=0))
        drawn += np.sum(parts * (inverse @ products @ inverse), axis=(1, 2))
        whole += np.sum(parts * inverse, axis=(1, 2))
    seen, step = np.clip(1 - drawn / whole, _LEAST_SEEN, 1), fitted - last
    return fitted + np.clip(step * (1 / np.append(seen, [seen[1], 1]) - 1), -1, 1)


def _parts(logs: Floats, times: Floats) -> Floats:
    shapes = np.ones((len(times),) * 2), np.exp(-_decay(logs, times)), np.eye(len(times))
    return np.exp(logs[:3, None, None]) * np.array(shapes)


def _decay(logs: Floats, times: Floats) -> Floats:
    return np.minimum((abs(times[:, None] - times) / np.exp(logs[3])) ** np.exp(logs[4]), 50)
