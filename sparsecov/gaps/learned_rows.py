"""Rows of each place's own, from the multiscale fit of a completed record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.gaps.conditioning import SpaceTime
from sparsecov.gaps.pooled_rows import PooledRows
from sparsecov.geometry.layout import Layout
from sparsecov.linalg.threads import blas_threads
from sparsecov.multiscale.refitting import fit_rows
from sparsecov.samples.field import ArraySource, Field


def blended_rows(
    pooled: PooledRows, series: Floats, layout: Layout, share: float, terms: Floats | None, age: int
) -> tuple[SpaceTime, Floats]:
    """The pooled model with this `share` of rows that are learned from `series` (n, N), and the
    terms of their prior."""
    graph, model, samples = pooled.graph, pooled.model, np.empty(series.shape[::-1])
    samples[:, graph.ordering.unknown] = series.T
    field = Field(ArraySource(samples), np.arange(len(samples)), np.arange(layout.size), layout)
    with blas_threads(1):
        rows, _, terms = fit_rows(field, graph.varying, graph, terms, age, cycled=False)
    weight = rows.weight * np.repeat(rows.scale, np.diff(rows.start)) / rows.scale[rows.parent]
    noise = (rows.noise * rows.scale) ** share * model.noise ** (1 - share)
    return replace(model, weight=share * weight + (1 - share) * model.weight, noise=noise), terms
