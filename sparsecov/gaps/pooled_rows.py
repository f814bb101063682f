"""Rows that every place shares: in each group of scales, a mixture of a few kinds of kriging."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsecov._arrays import Floats
from sparsecov._core import regression, substitution
from sparsecov.gaps.conditioning import SpaceTime
from sparsecov.gaps.in_time import FIRST_GUESS, covariance_in_time, fit_in_time, hastened
from sparsecov.geometry.layout import Layout
from sparsecov.linalg.threads import thread_count
from sparsecov.multiscale.layers import Layers
from sparsecov.multiscale.ordering import SCALES_PER_OCTAVE, Ordering, positions_of
from sparsecov.multiscale.parents import ParentSearch
from sparsecov.multiscale.prior import USUAL
from sparsecov.multiscale.refitting import Graph

# Rows can be learned from a long record, and those gain from more parents.
_N_PARENTS, _N_PARENTS_TO_LEARN, _LONG_RECORD, _MOST_FOR_MORE_PARENTS = 20, 30, 48, 50_000
_FEWEST_IN_A_GROUP, _FEWEST_IF_LONG = 40, 12
# In units of the row's spacing, and of its variogram there: the variogram's parts in r, in r² and
# for each level, the nugget, and the stretch of the last axis. The first kind is the start.
_KINDS = (
    (1.0, 0.0, 1.0, 0.0, 1.0),
    (0.05, 20.0, 1.0, 0.0, 1.0),
    (1.0, 0.0, 1.0, 2.0, 1.0),
    (1.0, 0.0, 0.1, 0.0, 1.0),
    (1.0, 0.0, 1.0, 0.0, 2.0),
)
_VARIOGRAM = 0.01
# The weight of the last mixture, in rows' worth.
_STAYING = 5.0
_FEWEST_TO_HASTEN = 500  # values in a group


class Completed(NamedTuple):
    """A window's times, its series (n, T) with the gaps at their mean, and a drawn error."""

    times: Floats
    mean: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class PooledRows:
    """The `graph`, the `kinds` of weights on it (kinds, entries), and each group's `mixture`."""

    graph: Graph
    kinds: np.ndarray
    mixture: Floats
    model: SpaceTime

    @classmethod
    def of(cls, layout: Layout, n_steps: int) -> PooledRows:
        """Kriging by a linear variogram, for a field of unit variance."""
        ordering = Ordering.of(positions_of(layout)[0], Layers.of(layout))
        steps = np.arange(layout.size, dtype=np.int32)
        more = n_steps >= _LONG_RECORD and layout.size <= _MOST_FOR_MORE_PARENTS
        families = ParentSearch(
            ordering, layout, _N_PARENTS_TO_LEARN if more else _N_PARENTS
        ).families(steps)
        graph = Graph(np.ones(layout.size, dtype=bool), ordering, families)
        used = [kind for kind in _KINDS if kind[2] == 1 or ordering.layers.coordinates[:, 0].any()]
        kinds = [_kriging(graph, *kind) for kind in used]
        spacing = ordering.spacing(steps)
        noise = np.sqrt(kinds[0][1] / _VARIOGRAM * spacing / spacing[min(1, layout.size - 1)])
        noise[np.diff(families.start) == 0] = 1
        groups = _groups(ordering, _FEWEST_IN_A_GROUP if n_steps < 20 else _FEWEST_IF_LONG)
        sequence = substitution.local_sequence(families.start, families.parents)
        in_time = np.tile(FIRST_GUESS, (len(groups) - 1, 1))
        model = SpaceTime(
            families.start,
            families.parents,
            sequence,
            groups,
            kinds[0][0],
            np.minimum(noise, 1),
            in_time,
        )
        weights = np.array([weight for weight, _ in kinds], dtype=np.float32)
        return cls(graph, weights, np.tile(np.eye(len(kinds))[0], (len(in_time), 1)), model)

    def classes(self) -> np.ndarray:
        """For each row, a number for its layer and its half octave of spacing."""
        ordering = self.graph.ordering
        starts = np.unique(ordering.scale_start[:: SCALES_PER_OCTAVE // 2])
        scale = np.searchsorted(starts, np.arange(ordering.size), "right")
        return scale * ordering.layers.count + ordering.layer

    def refitted(self, windows: list[Completed]) -> PooledRows:
        """The most likely mixture, and then covariances in time, for a completed record."""
        model, count = self.model, len(self.kinds)
        grams = np.zeros((len(self.mixture), count + 1, count + 1))
        for window, values in ((each, part) for each in windows for part in each[1:]):
            own = (values / model.noise[:, None]).astype(np.float32)
            parts = [
                own - model.residuals(values, kind.astype(np.float64)).astype(np.float32)
                for kind in self.kinds
            ]
            for gram, run, logs in zip(grams, model.runs(), model.in_time, strict=True):
                whitener = np.linalg.inv(
                    np.linalg.cholesky(covariance_in_time(logs, window.times))
                ).T
                for low in range(run.start, run.stop, 4096):
                    rows = slice(low, min(low + 4096, run.stop))
                    white = np.array([(each[rows] @ whitener).ravel() for each in (*parts, own)])
                    gram += white @ white.T
        mixture, weight = self.mixture.copy(), np.empty(len(model.weight))
        for shares, gram, run in zip(mixture, grams, model.runs(), strict=True):
            pull = _STAYING * sum(len(each.times) for each in windows) * np.eye(count)
            shares[:] = np.linalg.solve(gram[:-1, :-1] + pull, gram[:-1, -1] + pull @ shares)
            entries = slice(model.start[run.start], model.start[run.stop])
            weight[entries] = shares @ self.kinds[:, entries]
        return replace(
            self,
            mixture=mixture,
            model=refitted_in_time(replace(model, weight=weight), windows, self.classes()),
        )


def refitted_in_time(
    model: SpaceTime, windows: list[Completed], classes: np.ndarray, *, hasten: bool = True
) -> SpaceTime:
    """With the most likely covariances in time, and a variance for each of the `classes`."""
    noise, in_time = model.noise.copy(), model.in_time.copy()
    length = sum(len(each.times) for each in windows)
    residuals = [(model.residuals(each.mean), model.residuals(each.error)) for each in windows]
    for logs, run in zip(in_time, model.runs(), strict=True):
        own, count = [(mean[run], error[run]) for mean, error in residuals], run.stop - run.start
        if np.ptp(labels := classes[run]):
            squares = sum(np.einsum("it,it->i", each, each) for pair in own for each in pair)
            shares = np.bincount(labels, squares / (np.mean(squares) + 1e-30))
            # One value's worth of no change; and EM's step is short, so it is lengthened.
            pull = 1 / length
            ratios = (shares + pull) / (np.bincount(labels) + pull)
            factor = ratios[labels] ** (0.75 if hasten else 0.5)
            noise[run] *= factor
            own = [(mean / factor[:, None], error / factor[:, None]) for mean, error in own]
        errors = [
            (each.times, error.T @ error / count)
            for each, (_, error) in zip(windows, own, strict=True)
        ]
        moments = [
            (times, drawn + mean.T @ mean / count)
            for (times, drawn), (mean, _) in zip(errors, own, strict=True)
        ]
        fitted = fit_in_time(logs, moments, count)
        logs[:] = (
            hastened(logs, fitted, errors)
            if hasten and count * length >= _FEWEST_TO_HASTEN
            else fitted
        )
    return replace(model, noise=noise, in_time=in_time)


def _kriging(
    graph: Graph, rough: float, smooth: float, level: float, nugget: float, stretch: float
) -> tuple[Floats, Floats]:
    ordering, families = graph.ordering, graph.families
    steps, size = families.steps, len(families.steps)
    numbers = {
        "centre_rough": rough,
        "centre_smooth": smooth,
        "centre_level": level,
        "nugget": nugget + 1e-6,
    }
    prior = [1.0 if name == "weight" else _VARIOGRAM * numbers.get(name, 0.0) for name in USUAL]
    sites, (weight, variance) = (
        ordering.sites(steps),
        (np.empty(len(families.parents)), np.empty(size)),
    )
    sites[:, 2 if sites[:, 2].any() else 1] *= stretch
    regression.regress(
        np.zeros((size, 4)),
        sites,
        steps,
        steps,
        families.start,
        families.parents,
        np.arange(size),
        ordering.spacing(steps),
        np.tile(prior, (size, 1)),
        weight,
        variance,
        thread_count(),
    )
    # Ordinary kriging: the weights of a row's own quantity add up to 1.
    rows = np.repeat(np.arange(size), np.diff(families.start))
    totals = np.bincount(rows, weight, size)
    return weight / np.where(totals > 0.5, totals, 1)[rows], np.maximum(variance, 1e-6 * _VARIOGRAM)


def _groups(ordering: Ordering, fewest: int) -> np.ndarray:
    """Where each starts: half an octave of spacing, or more where that has few rows."""
    bounds = [0]
    for start in np.unique(ordering.scale_start[:: SCALES_PER_OCTAVE // 2]):
        enough = max(fewest, bounds[-1] // 2) if bounds[-1] else 4 * ordering.layers.count
        if start - bounds[-1] >= enough and ordering.size - start >= fewest:
            bounds.append(int(start))
    return np.array([*bounds, ordering.size])
