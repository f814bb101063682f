"""Quadratic penalties that leave some states free, and so are no covariance's inverse."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist, squareform
from scipy.special import xlogy

from sparsecov._arrays import Floats, finite_array
from sparsecov.covariance.precision import SparsePrecision
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from sparsecov.linalg.memory import require_memory

_LARGEST_SEARCHED = 2000
# With a unit diagonal, an eigenvalue below this is lost in rounding.
_ZERO = 50 * float(np.finfo(np.float64).eps)


class Penalty:
    """The penalty xᵀQx, for a symmetric positive semidefinite Q, in the place of xᵀΣ⁻¹x.

    Args:
        matrix: Q (p, p), dense or sparse.
        null_space: states (m, p) that span the null space of Q. If it is None, they are found
            for a diagonal Q or up to 2,000 variables. Beyond that, GML and the solvers other
            than the sparse one need them given.
        grid: where the variables lie, if the background is to be a gridded field.

    Attributes:
        matrix: Q, a `scipy.sparse.csc_array`.
        null_space: an orthonormal basis (m, p).
    """

    def __init__(
        self, matrix: Any, *, null_space: ArrayLike | None = None, grid: Grid | None = None
    ) -> None:
        self.matrix = SparsePrecision(matrix, grid=grid).precision
        self.grid = grid
        if np.any(self.matrix.diagonal() < 0) or not self.matrix.diagonal().any():
            raise InputError("the penalty must be positive semidefinite, and not zero")
        states = self._find_null_space() if null_space is None else self._checked(null_space)
        self.null_space: Floats = scipy.linalg.orth(states.T).T if len(states) else states

    @classmethod
    def thin_plate(cls, points: ArrayLike) -> Penalty:
        """The least ∬ f_xx² + 2f_xy² + f_yy² of a surface with given values at `points` (p, 2)."""
        places = finite_array(points, "points", ndim=2)
        if places.shape[1] != 2 or len(places) < 4:
            raise InputError(f"points must have shape (p, 2) with p ≥ 4, not {places.shape}")
        require_memory(80.0 * len(places) ** 2, "a thin-plate spline", "use fewer points")
        planes = np.vstack([np.ones(len(places)), (places - places.mean(axis=0)).T])
        squares = pdist(places, "sqeuclidean")
        if not squares.all():
            raise InputError("some points repeat; list each once, and repeat rows of the operator")
        contrasts = scipy.linalg.null_space(planes)
        if contrasts.shape[1] != len(places) - 3:
            raise InputError("the points lie on one line, so they do not determine a surface")
        # r² log r / 8π is the Green's function of the biharmonic operator.
        green = squareform(xlogy(squares, squares)) / (16 * np.pi)
        try:
            lower = scipy.linalg.cholesky(contrasts.T @ green @ contrasts, lower=True)
        except np.linalg.LinAlgError:
            raise InputError("some points nearly coincide; merge them") from None
        root = scipy.linalg.solve_triangular(lower, contrasts.T, lower=True)
        return cls(root.T @ root, null_space=planes)

    @cached_property
    def _pins(self) -> Floats:
        """A diagonal D with m entries that makes Q + D definite.

        The covariance (Q + D)⁻¹ with a free trend in the null space gives the same analysis
        as Q, because the trend can undo whatever D penalizes.
        """
        pins, diagonal = np.zeros(self.matrix.shape[0]), self.matrix.diagonal()
        if len(self.null_space):
            order = scipy.linalg.qr(self.null_space, mode="r", pivoting=True)[1]
            chosen = order[: len(self.null_space)]
            pins[chosen] = np.where(diagonal[chosen] > 0, diagonal[chosen], diagonal.max())
        return pins

    @cached_property
    def _pinned(self) -> SparsePrecision:
        return SparsePrecision(self.matrix + sp.diags_array(self._pins), grid=self.grid)

    @cached_property
    def _logdet(self) -> float:
        """log det⁺ Q, or NaN if Q is singular to rounding beyond its known null space."""
        pinned = self._pinned.precision
        scale = np.sqrt(pinned.diagonal())
        try:
            factor = Cholesky.of(pinned)
        except NotPositiveDefiniteError:
            self._require_semidefinite()
            return np.nan
        # Rounding may let a singular matrix through; inverse iteration finds it out.
        state = np.random.default_rng(0).standard_normal(len(scale))
        for _ in range(2):
            state = scale * factor.solve(scale * state / np.linalg.norm(state))
        if np.linalg.norm(state) * _ZERO > 1:
            return np.nan
        chosen = self._pins > 0
        volume = np.linalg.slogdet(self.null_space[:, chosen])[1]
        return float(factor.logdet - np.log(self._pins[chosen]).sum() - 2 * volume)

    def _require_known_null_space(self, what: str) -> None:
        if np.isnan(self._logdet):
            raise InputError(
                f"{what} needs the penalty's whole null space, but it is singular to rounding "
                f"beyond the {len(self.null_space)} states known; give them all as null_space, "
                "or use GCV with the sparse solver"
            )

    def _require_semidefinite(self) -> None:
        try:
            Cholesky.of(self.matrix + sp.diags_array(1e-10 * self._scale**2))
        except NotPositiveDefiniteError:
            raise InputError("the penalty has a negative eigenvalue; check its signs") from None

    @property
    def _scale(self) -> Floats:
        diagonal = self.matrix.diagonal()
        return np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()))

    def _find_null_space(self) -> Floats:
        size, diagonal = self.matrix.shape[0], self.matrix.diagonal()
        if self.matrix.count_nonzero() == np.count_nonzero(diagonal):
            return sp.eye_array(size, format="csr")[np.flatnonzero(diagonal == 0)].toarray()
        if size > _LARGEST_SEARCHED:
            return np.empty((0, size))
        self._require_semidefinite()
        scaled = self.matrix.toarray() / np.outer(self._scale, self._scale)
        zero = _ZERO * np.abs(scaled).sum(axis=1).max()
        return scipy.linalg.eigh(scaled, subset_by_value=(-np.inf, zero))[1].T / self._scale

    def _checked(self, null_space: ArrayLike) -> Floats:
        states, size = np.atleast_2d(finite_array(null_space, "null_space")), self.matrix.shape[0]
        if states.ndim != 2 or states.shape[1] != size:
            raise InputError(
                f"null_space must have shape (m, {size}), one state a row, not {states.shape}"
            )
        lengths = np.linalg.norm(states, axis=1, keepdims=True)
        states = states / np.where(lengths > 0, lengths, 1.0)
        left = np.linalg.norm(self.matrix @ states.T, axis=0)
        if np.any(left > 1e-9 * np.linalg.norm(abs(self.matrix) @ np.abs(states.T), axis=0)):
            raise InputError("null_space holds a state that the penalty does not leave free")
        return states

    def __repr__(self) -> str:
        return f"Penalty({self.matrix.shape[0]} variables; null space of {len(self.null_space)})"
