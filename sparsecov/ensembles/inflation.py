"""Factors on an ensemble's variance that follow the innovations.

For each observed quantity a Kalman filter tracks two logarithms: how far the variance now falls
short of the error's, and how much more it falls short with every cycle. The shortfall has a wide
second prior, so that a spread that has collapsed is restored at once. Regions then depart from
their quantity's factor as far as their own reports bear out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp

from sparsecov._arrays import Floats, Indices

# The standard deviations, in each cycle, of the shortfall's own change and of its growth's.
_SHORTFALL_NOISE, _GROWTH_NOISE = 0.1, 0.005
FIRST_TRACK = np.array([0.0, 0.06, 0.3**2, 0.0, 0.05**2])
_COLLAPSE_CHANCE = 1e-3
_COLLAPSES = np.linspace(0.5, 20, 79)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
# So many reports are gross errors, of ten times the expected size.
_GROSS_CHANCE = 1e-3
_REPORTS_IN_A_REGION, _REGIONAL_NOISE, _REGIONAL_MEMORY = 40, 0.05, 0.9


@dataclass(frozen=True, eq=False)
class Evidence:
    """Of each report, in units of its error's variance: the squared innovation, and the members'
    variance."""

    squares: Floats
    spread: Floats

    def of(self, rows: np.ndarray) -> Evidence:
        return Evidence(self.squares[rows], self.spread[rows])

    def log_likelihood(self, log_factors: Floats) -> Floats:
        variance = np.exp(log_factors)[:, None] * self.spread + 1
        half = self.squares / variance / 2
        gross = np.log(_GROSS_CHANCE / 10) - half / 100
        return np.sum(np.logaddexp(-half, gross) - np.log(variance) / 2, axis=1)

    def scores(self, log_factor: Floats) -> tuple[Floats, Floats]:
        """Each report's slope of the log-likelihood at its `log_factor`, and its information."""
        signal = np.exp(log_factor) * self.spread
        share = signal / (signal + 1)
        return share * (np.minimum(self.squares / (signal + 1), 16) - 1) / 2, share**2 / 2


def track(state: Floats, evidence: Evidence) -> tuple[float, Floats, bool]:
    """Return this cycle's log factor, the next state, and whether the spread had collapsed.

    A state is the shortfall that is left, its growth, and the three entries of their covariance.
    """
    left, growth, pp, pg, gg = state
    expected, pp, pg = left + growth, pp + 2 * pg + gg + _SHORTFALL_NOISE**2, pg + gg
    gg += _GROWTH_NOISE**2
    # Newton's steps find the posterior, which many reports make far narrower than the prior.
    mode, variance = expected, pp
    for _ in range(8):
        slope, information = (each.sum() for each in evidence.scores(np.array(mode)))
        variance = 1 / (1 / pp + information)
        mode += np.clip(variance * (slope - (mode - expected) / pp), -1, 1)
    usual = evidence.log_likelihood(np.array([mode]))[0] - (mode - expected) ** 2 / (2 * pp)
    usual += np.log(variance / pp) / 2
    collapsed = evidence.log_likelihood(_COLLAPSES)
    if np.log(_COLLAPSE_CHANCE / len(collapsed)) + logsumexp(collapsed) > usual:
        return float(_COLLAPSES[np.argmax(collapsed)]), np.array([0, growth, 0.3**2, 0, gg]), True
    kept = variance / pp
    growth = max(growth + pg / pp * (mode - expected), 0.0)
    applied = max(mode, 0.0)
    following = [max(mode - applied, -1), growth, variance, pg * kept, gg - pg**2 / pp * (1 - kept)]
    return float(applied), np.array(following), False


def regional(
    last: Floats, log_factor: float, evidence: Evidence, seen: Indices, cells: Floats
) -> Floats:
    """The departures of one quantity's `cells` (m, d) from its `log_factor`.

    Each report is nearest to the cell `seen`.
    """
    last, places = _REGIONAL_MEMORY * last, cells[seen]
    if len(places) < 3 * _REPORTS_IN_A_REGION:
        return last
    slope, information = evidence.scores(log_factor + last[seen])
    slope -= information * slope.sum() / (information.sum() + 1e-300)  # the quantity's own share
    centres = places[
        np.random.default_rng(0).permutation(len(places))[:: _REPORTS_IN_A_REGION // 4]
    ]
    reach, near = KDTree(places).query(centres, _REPORTS_IN_A_REGION)
    steps = slope[near].sum(axis=1) / (_REGIONAL_NOISE**-2 + information[near].sum(axis=1))
    distance, centre = KDTree(centres).query(cells, 3)
    weights = np.exp(-2 * (distance / (reach[:, -1][centre] + 1e-300)) ** 2)
    return last + np.sum(weights * steps[centre], axis=1) / np.maximum(weights.sum(axis=1), 1)
