"""One update: fit the members, inflate them, and move them by the gain."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices
from sparsecov.analysis.gain import Gain
from sparsecov.covariance.base import Covariance, copy_with
from sparsecov.covariance.multiscale import MultiscaleCovariance
from sparsecov.ensembles import hybrid, inflation
from sparsecov.ensembles.memory import Learned
from sparsecov.ensembles.square_root import root_weights
from sparsecov.geometry.layout import Layout
from sparsecov.multiscale.refitting import Graph, refit

# The fall of the residual in the solve for the mean.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Settings:
    """A fixed factor on the variance, the relaxation to the prior spread, and the static model with
    its share. None leaves a number to the innovations."""

    inflation: float | None = None
    relaxation: float = 0.0
    static: Covariance | None = None
    static_share: float | None = None


@dataclass(frozen=True, eq=False)
class Reports:
    """H, R and the values of the reports that are used."""

    operator: sp.csr_array
    errors: Covariance
    values: Floats


@dataclass(frozen=True, eq=False)
class Weighing:
    """B as some reports find it.

    Attributes:
        factors: each variable's inflation (n,).
        collapsed: the quantities whose spread had to be restored at once.
    """

    covariance: Covariance
    factors: Floats
    static_share: float | None
    collapsed: tuple[int, ...]
    learned: Learned


class Forecast:
    """The members (N, n), with their model. They are put in an order of their own values, so that
    the order in which they came changes nothing.

    Attributes:
        mean, variance: (n,).
        graph: that of the model, for the next cycle.
    """

    def __init__(
        self, members: Floats, layout: Layout, learned: Learned, graph: Graph | None
    ) -> None:
        self.layout, self._members, self._order = layout, members, _own_order(members)
        self._departures = members[self._order]
        origin = self._departures[0].copy()
        self._departures -= origin  # so that members that agree depart by exactly zero
        shift = self._departures.mean(axis=0)
        self._departures -= shift
        self.mean, self.variance = origin + shift, _variance(self._departures)
        self._factor, self.graph, terms = refit(
            self._departures, layout, graph, learned.terms, learned.cycles
        )
        self._learned = replace(learned, terms=terms, cycles=learned.cycles + 1)

    def weigh(self, reports: Reports, settings: Settings) -> Weighing:
        operator, errors = reports.operator, reports.errors.diagonal()
        innovation = reports.values - operator @ self.mean
        spread, seen = _variance(self._observed(operator)), heaviest_variables(operator)
        positions, learned, collapsed = self.layout.positions()[0], self._learned, []
        log_factors = np.full(self.layout.size, np.log(settings.inflation or 1.0))
        if settings.inflation is None:
            evidence = inflation.Evidence(innovation**2 / errors, spread / errors)
            tracks, regional, found = (
                learned.tracks.copy(),
                learned.regional.copy(),
                np.zeros(len(seen)),
            )
            runs, unobserved = [run for _, run in self.layout.by_quantity()], []
            for number, run in enumerate(runs):
                if not (own := (seen >= run.start) & (seen < run.stop) & (spread > 0)).any():
                    unobserved.append(run)
                    continue
                factor, tracks[number], jumped = inflation.track(tracks[number], evidence.of(own))
                regional[run] = inflation.regional(
                    regional[run], factor, evidence.of(own), seen[own] - run.start, positions[run]
                )
                log_factors[run], found[own] = np.maximum(factor + regional[run], 0), factor
                collapsed += [number] * jumped
            for run in unobserved:  # They move with the observed ones, and so need their factor.
                log_factors[run] = np.median(found)
            learned = replace(learned, tracks=tracks, regional=regional)
        factors = np.exp(log_factors)
        own_model = MultiscaleCovariance(self._factor.rescaled(np.sqrt(factors)))
        own_model, share = copy_with(own_model, layout=self.layout), None
        covariance: Covariance = own_model
        if settings.static is not None:
            static = settings.static * hybrid.matching_factor(
                settings.static, operator, factors[seen] * spread, errors
            )
            if (share := settings.static_share) is None:
                parts = operator, reports.errors, innovation, positions[seen], learned.cycles
                scores = hybrid.share_scores(learned.share_scores, (own_model, static), *parts)
                share, learned = (
                    hybrid.expected_share(scores),
                    replace(learned, share_scores=scores),
                )
            static = copy_with(static, layout=self.layout)
            covariance = (1 - share) * own_model + share * static
        return Weighing(covariance, factors, share, tuple(collapsed), learned)

    def update(self, reports: Reports, weighing: Weighing, settings: Settings) -> Floats:
        """The members after the analysis, in the order in which they came."""
        operator, count = reports.operator, len(self._order)
        gain = Gain(weighing.covariance, operator, reports.errors, n_solves=3 * count)
        gain.iterative.keeps_sketch = True
        innovation = reports.values - operator @ self.mean
        mean = self.mean + gain.increments(innovation[None], tolerance=_TOLERANCE)[0]
        root = np.sqrt(weighing.factors)
        observed = self._observed(operator @ sp.diags_array(root))
        after = gain.signal.spread(root_weights(gain, observed))
        after /= -root
        after += self._departures
        after -= after.mean(axis=0)  # what an iterative solve left

        # Each variable keeps its inflation only as far as the reports reached it. In proportion,
        # so that wherever the observed variables are in balance, no other grows.
        varying, seen = self.graph.varying, heaviest_variables(operator)
        kept = np.divide(_variance(after), self.variance, out=np.ones(len(root)), where=varying)
        usual = np.mean(1 - kept[seen], where=varying[seen]) if varying[seen].any() else 0.0
        reach = np.clip((1 - kept) / max(usual, 1e-300), 0, 1)
        scale = np.sqrt(1 + (weighing.factors - 1) * reach)
        if settings.relaxation:
            scale += settings.relaxation * np.maximum(
                1 / np.sqrt(np.maximum(kept, 1e-12)) - scale, 0
            )
        after *= scale
        after += mean
        result = after[np.argsort(self._order)]
        result[:, ~varying] = self._members[:, ~varying]
        return result

    def _observed(self, operator: sp.csr_array) -> Floats:
        return np.array([operator @ member for member in self._departures])


def _own_order(members: Floats) -> Indices:
    """By the sum of their values, each variable in units of its range; then shuffled, or each
    fold would hold one end of their leading pattern."""
    least, span = members.min(axis=0), np.ptp(members, axis=0)
    weights = np.divide(1, span, out=np.zeros(len(span)), where=span > 1e-290)
    by_sum = np.argsort([(member - least) @ weights for member in members], kind="stable")
    return np.random.default_rng(0).permutation(by_sum)


def _variance(departures: Floats) -> Floats:
    return np.einsum("ki,ki->i", departures, departures) / (len(departures) - 1)


def heaviest_variables(operator: sp.csr_array) -> Indices:
    """The variable that weighs most in each row."""
    rows = np.repeat(np.arange(operator.shape[0]), np.diff(operator.indptr))
    by_weight = np.lexsort((-abs(operator.data), rows))
    return operator.indices[by_weight[operator.indptr[:-1]]].astype(np.int64)
