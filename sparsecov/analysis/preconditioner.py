"""An approximate inverse of S = HBHᵀ + R, for conjugate gradients.

The observations go in a random order. The first few, the landmarks, get their exact columns of S,
which carry the large scales. What they leave of each other observation is regressed on a few of its
nearest earlier ones, under the covariance of some draws. So nothing is assumed of B: lengths and
variances may vary, and levels and quantities need no distance of their own. A poor approximation
costs iterations, and never changes the answer.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices
from sparsecov._core import inverse_factor
from sparsecov.analysis.signal import Signal
from sparsecov.covariance.base import Covariance, layout_of
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.nearest_earlier import nearest_earlier
from sparsecov.linalg.threads import thread_count

_CANDIDATES, _CHOSEN = 64, 16
_DRAWS, _LANDMARKS = 256, 192
# Beyond so many observations the landmarks lie too far apart to repay their dense columns.
_MOST_FOR_LANDMARKS = 20_000
# Of each variance: the draws' products are in single precision.
_JITTER = 3e-6


def products_to_build(signal: Signal) -> float | None:
    """The cost in products with G, or None if the observations have no places."""
    if not (sp.issparse(signal.operator) and layout_of(signal.covariance).quantities):
        return None
    return signal.batched_cost * (_DRAWS / 2 + _landmark_count(signal.size))


def bytes_to_build(count: int) -> float:
    return count * (16.0 * _DRAWS + 24 * _landmark_count(count) + 600)


class Sketch:
    """The part of the work that does not depend on R, which systems with one HBHᵀ may share.

    Attributes:
        first, rest: the landmarks and the other observations.
        draws: (N, p), with the covariance HBHᵀ.
        columns: the landmarks' own of HBHᵀ, as rows.
        candidates: the nearest earlier ones of each of the rest.
        rng: for the draws of R.
    """

    def __init__(self, signal: Signal) -> None:
        self.rng, count = np.random.default_rng(0), _landmark_count(signal.size)
        self.first, self.rest = np.split(self.rng.permutation(signal.size), [count])
        self.draws = signal.probes(_DRAWS, self.rng)
        units = _units(self.first, signal.size)
        self.columns = signal.times(units) if count else units
        positions = _positions(layout_of(signal.covariance), signal.operator)
        self.candidates = nearest_earlier(positions[self.rest], _CANDIDATES)


class Preconditioner:
    """Maps residuals (k, p) to about S⁻¹ times them. It is symmetric and positive definite."""

    def __init__(self, signal: Signal, errors: Covariance, sketch: Sketch | None = None) -> None:
        sketch = sketch or Sketch(signal)
        self._first, self._rest, rng = sketch.first, sketch.rest, sketch.rng
        draws, white = _with_errors(sketch.draws, errors, rng)
        jitter = _JITTER * np.einsum("ki,ki->i", draws, draws) / _DRAWS
        white = white + jitter
        rest, candidates = draws.T[self._rest], sketch.candidates
        if len(self._first):
            columns = sketch.columns + errors.matvec(_units(self._first, signal.size))
            block = columns[:, self._first] + np.diag(jitter[self._first])
            self._whitener = scipy.linalg.inv(scipy.linalg.cholesky(block, lower=True))
            self._cross = self._whitener @ columns[:, self._rest]
            seen = draws[:, self._first]
            if isinstance(errors, DiagonalCovariance):
                seen += np.sqrt(white[self._first]) * rng.standard_normal(seen.shape)
            rest -= self._cross.T @ (self._whitener @ seen.T)
        del draws, sketch
        self._factor = _inverse_factor(rest, white[self._rest], candidates)

    def __call__(self, residuals: Floats) -> Floats:
        result, rest = np.empty(residuals.shape), residuals.T[self._rest]
        if len(self._first):
            first = self._whitener @ residuals.T[self._first]
            rest -= self._cross.T @ first
        rest = self._factor.T @ (self._factor @ rest)
        result[:, self._rest] = rest.T
        if len(self._first):
            result[:, self._first] = (first - self._cross @ rest).T @ self._whitener
        return result

    def root(self) -> sp.csc_array:
        """Q (p, p), for which this is QᵀQ."""
        root = self._factor
        if len(self._first):
            below = -(self._factor @ self._cross.T) @ self._whitener
            root = sp.block_array([[sp.coo_array(self._whitener), None], [below, root]])
        return sp.csc_array(root)[:, np.argsort(np.concatenate([self._first, self._rest]))]


def _landmark_count(size: int) -> int:
    return min(_LANDMARKS, size // 2) if size <= _MOST_FOR_LANDMARKS else 0


def _units(places: Indices, size: int) -> Floats:
    units = np.zeros((len(places), size))
    units[np.arange(len(places)), places] = 1
    return units


def _with_errors(
    draws: Floats, errors: Covariance, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws (N, p) and white variances (p,), whose covariances add up to about S."""
    if isinstance(errors, DiagonalCovariance):
        return draws, errors.diagonal()
    noise = errors.sqrt(rng.standard_normal((_DRAWS, errors.control_size)))
    # 1 / (R⁻¹)ᵢᵢ is what no other error foretells. The draws hold it too, so half is enough.
    return draws + noise, 0.5 / np.mean(errors.solve(noise[:32]) ** 2, axis=0)


def _positions(layout: Layout, operator: sp.csr_array) -> Floats:
    """Where the observations lie (p, 2 or 3). A whole column is as high as columns are apart."""
    weights = abs(operator)
    weights = sp.diags_array(1 / np.maximum(weights.sum(axis=1), 1e-300)) @ weights
    places = weights @ layout.positions()[0]
    levels = np.array([layer.level_number for layer in layout.layers])
    if not levels.any():
        return places
    height = weights @ (levels / levels.max())[layout.layer_numbers()]
    columns = len(np.unique(places.astype(np.float32), axis=0))
    height *= (np.ptp(places, axis=0).max() or 1) / np.sqrt(columns)
    if places.shape[1] < 3:
        return np.column_stack([places, height])
    return places * (1 + height / (np.linalg.norm(places, axis=1).max() or 1))[:, None]


def _inverse_factor(draws: Floats, white: Floats, nearest: tuple[np.ndarray, ...]) -> sp.csr_array:
    """L with LᵀL ≈ (draws drawsᵀ / N + diag(white))⁻¹, for draws (p, N), which it overwrites."""
    size = len(white)
    scale = 1 / np.sqrt(np.vecdot(draws, draws) / _DRAWS + white)
    draws *= scale[:, None] / np.sqrt(_DRAWS)
    start, candidates, along_curve = nearest
    columns, values = np.empty((size, _CHOSEN + 1), np.int32), np.zeros((size, _CHOSEN + 1))
    inverse_factor.fill(
        np.ascontiguousarray(draws, np.float32),
        white * scale**2,
        np.ones(size),
        start,
        candidates,
        along_curve,
        columns,
        values,
        thread_count(),
    )
    rows = np.arange(size + 1) * (_CHOSEN + 1)
    factor = sp.csr_array(((values * scale[columns]).ravel(), columns.ravel(), rows), (size, size))
    factor.eliminate_zeros()
    return factor
