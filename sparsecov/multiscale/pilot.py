"""A first look at a few thousand variables, for what must be known before they are ordered."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparsecov._arrays import Floats, Indices, offsets
from sparsecov.errors import NoEstimateError
from sparsecov.geometry.octree import on_lattice
from sparsecov.multiscale.departures import Anomalies, Centering, Scaling
from sparsecov.multiscale.layers import Layers
from sparsecov.multiscale.trials import TAILS

_PATCHES, _PATCH_SIZE = 24, 64
_SCATTERED, _FEWEST_SCATTERED = 512, 48
_STRETCHES = 2.0 ** (np.r_[-8:0, 1:9] / 4)
# A stretch must explain this much of what distance alone leaves unexplained.
_LEAST_GAIN = 0.03
_WILD = 4.0
_POOLINGS = (1e-6, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)


def choose_pilot(positions: Floats, layers: Layers) -> tuple[Indices, list[Indices]]:
    """Unknowns scattered over each layer, and compact patches, whatever the order of storage."""
    codes, bounds = on_lattice(positions)[1], offsets(layers.sizes)
    scattered, patches = [], []
    for nth, layer in enumerate(layers.sequence):
        along = bounds[layer] + np.argsort(codes[bounds[layer] : bounds[layer + 1]], kind="stable")
        count = min(max(_SCATTERED // layers.count, _FEWEST_SCATTERED), len(along))
        scattered.append(along[(2 * np.arange(count) + 1) * len(along) // (2 * count)])
        starts = np.arange(nth, max(_PATCHES, layers.count), layers.count) * len(along)
        runs = np.unique(starts // max(_PATCHES, layers.count) // _PATCH_SIZE) * _PATCH_SIZE
        patches += [along[start : start + _PATCH_SIZE].copy() for start in runs]
    return np.concatenate(scattered), patches


def choose_stretch(patches: list[tuple[Floats, Anomalies]]) -> Floats:
    """A factor on each axis that makes correlation more nearly a function of distance.

    In each patch of (positions, anomalies), log(−log ρ) is taken to be linear in log distance.
    The last axis is stretched, which on the sphere is the Earth's own. It goes half of the way,
    since one factor must serve all regions and scales.
    """
    factors = np.ones(patches[0][0].shape[1])
    pairs = [found for patch in patches if len((found := _decay(*patch))[0]) > 2]
    if len(factors) == 1 or sum(len(decay) for decay, _ in pairs) < 100:
        return factors
    patch = np.repeat(np.arange(len(pairs)), [len(decay) for decay, _ in pairs])
    decay, squares = (np.concatenate(parts) for parts in zip(*pairs, strict=True))

    def centered(values: Floats) -> Floats:
        return values - (np.bincount(patch, values) / np.bincount(patch))[patch]

    decay = centered(decay)

    def unexplained(stretch: Floats) -> float:
        distance = centered(np.log(squares @ stretch**2))
        along = max(float(decay @ distance), 0.0)
        return float(decay @ decay - along**2 / (distance @ distance + 1e-9))

    axis = np.arange(len(factors)) == len(factors) - 1
    candidates = np.where(axis, _STRETCHES[:, None], 1.0)
    best = candidates[np.argmin([unexplained(each) for each in candidates])]
    if unexplained(best) > (1 - _LEAST_GAIN) * unexplained(factors):
        return factors
    return np.sqrt(best)


def _decay(positions: Floats, part: Anomalies) -> tuple[Floats, Floats]:
    """log(−log ρ) and the squared separations (pairs, axes), of pairs that are well correlated."""
    first, second = np.triu_indices(len(positions), 1)
    spread = np.sqrt(part.variance)
    scaled = part.kept / np.where(spread > 0, spread, np.inf)
    correlation = (scaled.T @ scaled)[first, second] / part.freedom
    squares = (positions[first] - positions[second]) ** 2
    apart = squares.sum(axis=1) > 1e-12 * squares.max(initial=0)
    usable = apart & (correlation > 0.2) & (correlation < 1 - 1e-9)
    return np.log(-np.log(correlation[usable])), squares[usable]


def choose_scaling(
    samples: Floats, layer: Indices, whole: Centering, folds: list[Centering], n_parents: int
) -> Scaling:
    """Take the raw samples (variables, N) of the scattered variables, and their layers."""
    anomalies = whole.whole(samples)
    typical = np.bincount(layer, anomalies.variance) / np.bincount(layer)
    if not typical.any():
        raise NoEstimateError(
            "hardly any variable varies once the mean, seasons and trend are removed; remove "
            "less, or leave out the constant ones"
        )
    typical = np.where(typical > 0, typical, typical[typical > 0].min())
    losses, energies = np.zeros(len(_POOLINGS)), []
    for fold in folds:
        part = fold.whole(samples)
        squares = np.mean(part.held_out**2, axis=0)
        energies.append([np.mean(each / typical[layer]) for each in (squares, part.variance)])
        for index, pooling in enumerate(_POOLINGS):
            expected = Scaling(typical, pooling).scale(part, layer) ** 2
            expected *= np.mean(squares / expected) or 1.0
            losses[index] += np.sum(
                np.log(expected) + (TAILS + 1) * np.log1p(squares / (TAILS * expected))
            )
    # Of poolings that tie, as when all variances are alike, rounding must not choose.
    tied = losses <= losses.min() + 1e-6 * len(layer)
    scaling = Scaling(typical, _POOLINGS[int(np.argmax(tied))])
    scaled = anomalies.kept / scaling.scale(anomalies, layer)
    tempering = _tempering(*np.transpose(energies))
    if (family := whole.field.family) is not None:
        scaled = scaled[np.sort(np.unique(family, return_index=True)[1])]
    return replace(scaling, persistence=_persistence(scaled, n_parents), tempering=tempering)


def _tempering(held_out: Floats, kept: Floats) -> tuple[float, ...]:
    """Factors that keep each fold's ratio of these mean squares near that of all folds.

    A wild sample is in the final model's variance already. The fold that holds it out would ask
    for an inflation that counts it a second time.
    """
    ratios = (held_out + 1e-12) / (kept + 1e-12) * kept.sum() / (held_out.sum() + 1e-12) + 1e-30
    return tuple(np.sqrt(np.clip(ratios, 1 / _WILD, _WILD) / ratios).tolist())


def _persistence(scaled: Floats, n_parents: int) -> float:
    """The lag-one correlation, in so far as independent samples are few beside the parents.

    The filter steadies the regressions but favours the fast modes, so it fades as samples grow.
    """
    lagged = min(max(float(np.sum(scaled[1:] * scaled[:-1]) / np.sum(scaled**2)), 0.0), 0.95)
    independent = len(scaled) * (1 - lagged**2) / (1 + lagged**2)
    return round(0.75 * lagged / (1 + independent / (6 * n_parents)), 2)
