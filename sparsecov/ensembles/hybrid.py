"""The share of a static model beside the members' own covariance."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.special import softmax

from sparsecov._arrays import Floats, Indices
from sparsecov.analysis.signal import signal_of
from sparsecov.covariance.base import Covariance, layout_of
from sparsecov.covariance.multiscale import MultiscaleCovariance
from sparsecov.covariance.scaled import multiplied
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout

SHARES = np.array([0, 0.03, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1])
_FORGETTING = 0.95
# The likelihood is that of so many patches of near reports.
_PATCHES, _PATCH_SIZE = 2, 150


class Embedded(Covariance):
    """PΣPᵀ: a model on some of the variables of another layout, with no variance in the others."""

    def __init__(self, inner: Covariance, picking: sp.csr_array) -> None:
        super().__init__(picking.shape[0])
        self._inner, self._picking = inner, picking

    @property
    def control_size(self) -> int:
        return self._inner.control_size

    def diagonal(self) -> Floats:
        return self._picking @ self._inner.diagonal()

    def _matvec(self, vectors: Floats) -> Floats:
        return self._inner.matvec(vectors @ self._picking) @ self._picking.T

    def _sqrt(self, control: Floats) -> Floats:
        return self._inner.sqrt(control) @ self._picking.T

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return self._inner.sqrt_adjoint(vectors @ self._picking)


@multiplied.register
def _(covariance: Embedded, factor: float) -> Covariance:
    return Embedded(factor * covariance._inner, covariance._picking)


def on_layout(static: Covariance, layout: Layout) -> Covariance:
    """The static model on the members' variables, which it finds by name, level and position."""
    own = layout_of(static)
    if not own.quantities:
        raise InputError("the static model has no grid or mesh; fit it to fields like the members")
    numbers = layout.to_dataset(np.arange(layout.size, dtype=np.float64))
    fields = next(iter(numbers.values())) if own.grid and layout.grid else numbers
    place = own.match_one(fields, "the ensemble, to which the static model must belong,")[0]
    if np.array_equal(place, np.arange(layout.size)):
        return static
    shared = np.flatnonzero(np.isfinite(place))
    if not len(shared):
        raise InputError("the static model has no variable in common with the members")
    entries = np.ones(len(shared)), (place[shared].astype(np.int64), shared)
    return Embedded(static, sp.csr_array(entries, (layout.size, own.size)))


def matching_factor(
    static: Covariance, operator: sp.csr_array, spread: Floats, errors: Floats
) -> float:
    """That which gives the static model the members' `spread` at the reports, weighed by 1 / R."""
    probes = signal_of(static, operator).probes(32, np.random.default_rng(0))
    if not (variance := np.sum(np.mean(probes**2, axis=0) / errors)) > 0:
        raise InputError("the static model has no variance at the reports; leave it out")
    return float(np.sum(spread / errors) / variance)


def share_scores(
    last: Floats,
    models: tuple[MultiscaleCovariance, Covariance],
    operator: sp.csr_array,
    errors: Covariance,
    innovation: Floats,
    places: Floats,
    seed: int,
) -> Floats:
    """Add to the faded `last` each share's log-likelihood, for the (members', static) `models`."""
    rows = _patches(places, np.random.default_rng(seed))
    unit = np.eye(len(rows))
    own, static = (signal_of(model, operator[rows]).times(unit) for model in models)
    picked = np.zeros((len(rows), errors.size))
    picked[:, rows] = unit
    noise, scores = errors.matvec(picked)[:, rows], _FORGETTING * last
    for k, share in enumerate(SHARES):
        lower = scipy.linalg.cholesky((1 - share) * own + share * static + noise, lower=True)
        white = scipy.linalg.solve_triangular(lower, innovation[rows], lower=True)
        scores[k] -= white @ white / 2 + np.log(lower.diagonal()).sum()
    return scores - scores.max()


def expected_share(scores: Floats) -> float:
    return float(softmax(scores) @ SHARES)


def _patches(places: Floats, rng: np.random.Generator) -> Indices:
    if len(places) <= _PATCHES * _PATCH_SIZE:
        return np.arange(len(places))
    return np.unique(KDTree(places).query(rng.choice(places, _PATCHES), _PATCH_SIZE)[1])
