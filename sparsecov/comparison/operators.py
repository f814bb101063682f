"""The covariances that are applied as operators: diffusion, recursive filters and wavelets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.comparison.baselines import require_grid
from sparsecov.comparison.training import Fitted, Training
from sparsecov.covariance.diffusion import DiffusionCovariance
from sparsecov.covariance.operators.implicit import ImplicitDiffusion
from sparsecov.covariance.operators.lattice import Lattice
from sparsecov.covariance.operators.lengths import AdjacentCorrelations
from sparsecov.covariance.operators.normalized import Smoother
from sparsecov.covariance.operators.sweeps import Sweeps
from sparsecov.covariance.recursive_filter import RecursiveFilterCovariance
from sparsecov.covariance.wavelet import WaveletCovariance
from sparsecov.errors import ConvergenceError
from sparsecov.geometry.cells import extent
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.matching import has_geography

Choice = TypeVar("Choice")

# The widths over which lengths are averaged, in cells, and wavelet variances, in a band's steps.
_LENGTH_SMOOTHINGS = (12.0, 4.0, 1.5)
_POWER_SMOOTHINGS = (4.0, 2.0, 1.0, 0.5, 0.0)


def diffusion(training: Training) -> Fitted:
    return _with_local_lengths(
        training, DiffusionCovariance, ImplicitDiffusion, "n_steps", (2, 3, 4, 6, 10)
    )


def recursive_filter(training: Training) -> Fitted:
    # Density prefers a single pass on real fields, whose analyses it then makes far worse.
    return _with_local_lengths(
        training, RecursiveFilterCovariance, Sweeps, "n_passes", (2, 3, 4, 6, 10)
    )


def wavelet(training: Training) -> Fitted:
    grid = require_grid(training)
    inner, merit = training.judge()

    def fit(part: Training, smoothing: float) -> WaveletCovariance:
        return WaveletCovariance.from_anomalies(
            part.anomalies, require_grid(part), smoothing=smoothing, divisor=part.dof
        )

    widths = _widths(_POWER_SMOOTHINGS, grid)
    first = max(len(widths) - 3, 0)
    smoothing = _climb(widths, first, lambda width: merit(fit(inner, width)))
    count = grid.size + _independent_values(grid, smoothing)
    return Fitted(fit(training, smoothing), count, {"smoothing": smoothing})


def _with_local_lengths(
    training: Training,
    kind: Any,
    smoother: Callable[[Lattice, Floats, int], Smoother],
    order_name: str,
    orders: Sequence[int],
) -> Fitted:
    grid = require_grid(training)
    inner, merit = training.judge()

    @cache
    def prepared(part: Training) -> tuple[Lattice, AdjacentCorrelations]:
        lattice = Lattice.of(require_grid(part))
        return lattice, AdjacentCorrelations(lattice, part.anomalies, part.dof)

    def fit(part: Training, order: int, smoothing: float) -> Any:
        lattice, adjacent = prepared(part)
        x, y = adjacent.lengths(lambda each: smoother(lattice, each, order), smoothing)
        return kind(
            require_grid(part), x, length_y=y, variance=part.variance, **{order_name: order}
        )

    @cache
    def score(order: int, smoothing: float) -> float:
        try:
            return merit(fit(inner, order, smoothing))
        except ConvergenceError:  # the last fit raises it, if no choice does better
            return -math.inf

    widths = _widths(_LENGTH_SMOOTHINGS, grid)
    first = max(len(widths) - 2, 0)
    order = _climb(orders, 0, lambda each: score(each, widths[first]))
    smoothing = _climb(widths, first, lambda each: score(order, each))
    covariance = fit(training, order, smoothing)
    unit = "km" if has_geography(grid) else "cells"
    x, y = np.median(covariance.lengths, axis=1).tolist()
    settings: dict[str, float | str] = {order_name: order, "smoothing": smoothing}
    settings |= {f"length_x_{unit}": x, f"length_y_{unit}": y}
    return Fitted(covariance, grid.size + 2 * _independent_values(grid, smoothing), settings)


def _climb(choices: Sequence[Choice], start: int, score: Callable[[Choice], float]) -> Choice:
    """Move along `choices` from `start` for as long as the score rises."""
    best, height = start, score(choices[start])
    for direction in 1, -1:
        while 0 <= best + direction < len(choices):
            if not (trial := score(choices[best + direction])) > height:
                break
            best, height = best + direction, trial
        if best != start:
            break
    return choices[best]


def _widths(widths: Sequence[float], grid: Grid) -> list[float]:
    """The grid's longer side, which averages all of it, and the `widths` that are well below."""
    side = float(max(extent(grid)))
    return [side, *(width for width in widths if width <= side / 3)]


def _independent_values(grid: Grid, smoothing: float) -> int:
    """Roughly how many are left of a field after a Gaussian average, whose area is 4πσ²."""
    return max(1, round(grid.size / max(4 * math.pi * smoothing**2, 1)))
