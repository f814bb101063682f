"""A few patterns plus independent noise: the sample covariance, its truncation, its shrinkage."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array, whole_number
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError, NoEstimateError
from sparsecov.geometry.grid import Grid

_EPSILON = float(np.finfo(np.float64).eps)


class LowRankCovariance(Covariance):
    """Σ = FᵀF + diag(remainder), never formed.

    Without a remainder, and with fewer independent patterns than variables, Σ is singular:
    it multiplies and draws samples, but has no inverse and no density.

    Attributes:
        patterns: F (r, n).
        remainder: variances (n,), all positive or all zero; one number may be given for all.
    """

    _kind = "lowrank"

    def __init__(
        self,
        patterns: ArrayLike,
        remainder: ArrayLike = 0.0,
        *,
        mean: ArrayLike | None = None,
        grid: Grid | None = None,
    ) -> None:
        self.patterns = finite_array(patterns, "patterns", ndim=2).copy()
        if len(self.patterns) == 0:
            raise InputError("a low-rank covariance needs a pattern; use DiagonalCovariance")
        super().__init__(self.patterns.shape[1], mean=mean, grid=grid)
        variance = finite_array(remainder, "remainder")
        if variance.shape not in ((), (self.size,)) or (variance.any() and variance.min() <= 0):
            raise InputError(
                f"remainder must be one variance or {self.size}, all positive or all zero"
            )
        self.remainder = np.broadcast_to(variance, self.size).copy()
        self._has_remainder = bool(variance.any())

    @classmethod
    def truncated_svd(
        cls,
        anomalies: ArrayLike,
        rank: int,
        *,
        divisor: int | None = None,
        mean: ArrayLike | None = None,
        grid: Grid | None = None,
    ) -> Self:
        """The leading `rank` modes of S = XᵀX / divisor, and the diagonal of all the others.

        `anomalies` is X (N, n), departures from the mean. The divisor is N - 1 unless given.
        """
        modes = principal_modes(_scaled(anomalies, divisor))
        return cls._truncated(modes, rank)._with(mean=mean, grid=grid)

    @classmethod
    def ledoit_wolf(
        cls,
        anomalies: ArrayLike,
        *,
        divisor: int | None = None,
        mean: ArrayLike | None = None,
        grid: Grid | None = None,
    ) -> Self:
        """(1 - δ) S + δ (tr S / n) I, with Ledoit and Wolf's δ in `attrs["shrinkage"]`.

        δ is the estimated ‖S - Σ‖² over ‖S - (tr S / n) I‖², and at most 1. Arguments are
        those of `truncated_svd`.
        """
        scaled = _scaled(anomalies, divisor)
        count, size = scaled.shape
        level = float(np.vdot(scaled, scaled)) / size
        if level == 0:
            raise NoEstimateError("the samples do not vary, so they give no covariance")
        unit = scaled / np.sqrt(level)
        gram = unit @ unit.T if count <= size else unit.T @ unit
        squares = float(np.vdot(gram, gram))
        error = float(np.sum(np.einsum("ki,ki->k", unit, unit) ** 2)) - squares / count
        if error <= 1e-12 * squares:
            raise NoEstimateError(
                "the samples differ only in sign, so the Ledoit-Wolf shrinkage is zero; it "
                "needs at least three samples"
            )
        shrinkage = error / max(squares - size, error)
        covariance = cls(np.sqrt(1 - shrinkage) * scaled, shrinkage * level, mean=mean, grid=grid)
        covariance.attrs["shrinkage"] = shrinkage
        return covariance

    @classmethod
    def _truncated(cls, modes: Floats, rank: int) -> Self:
        rank = whole_number(rank, "rank", minimum=1)
        remainder = np.einsum("ki,ki->i", modes[rank:], modes[rank:])
        explained = np.einsum("ki,ki->i", modes[:rank], modes[:rank])
        if count := np.count_nonzero(remainder <= _EPSILON * explained):
            raise NoEstimateError(
                f"{rank} modes leave no variance in {count} variables, so there is no density; "
                f"the samples have rank {len(modes)}, and the rank kept must be lower"
            )
        covariance = cls(modes[:rank], remainder)
        covariance.attrs["rank"] = rank
        return covariance

    @property
    def control_size(self) -> int:
        """The number of columns of U: r, and n more if there is a remainder."""
        return len(self.patterns) + self.size * self._has_remainder

    def diagonal(self) -> Floats:
        return np.einsum("ki,ki->i", self.patterns, self.patterns) + self.remainder

    def logdet(self) -> float:
        scale, _, eigenvalues = self._whitened
        return float(2 * np.log(scale).sum() + np.log(eigenvalues).sum())

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats, Floats]:
        """(s, V, e), such that Σᵢⱼ / sᵢsⱼ has eigenvalues e along the rows of V, and else 1."""
        scale = np.sqrt(self.remainder if self._has_remainder else self.diagonal())
        if self._has_remainder or (len(self.patterns) >= self.size and scale.all()):
            _, values, vectors = scipy.linalg.svd(self.patterns / scale, full_matrices=False)
            if self._has_remainder or values[-1] > np.sqrt(_EPSILON) * values[0]:
                return scale, vectors, values**2 + self._has_remainder
        raise InputError(
            f"this sample covariance of {self.size} variables, from {len(self.patterns)} "
            "samples, is singular, so it has no inverse and no density; use a regularized "
            "estimator"
        )

    def _matvec(self, vectors: Floats) -> Floats:
        return (vectors @ self.patterns.T) @ self.patterns + self.remainder * vectors

    def _solve(self, vectors: Floats) -> Floats:
        scale, directions, eigenvalues = self._whitened
        scaled = vectors / scale
        along = scaled @ directions.T
        result = (along / eigenvalues) @ directions
        if len(directions) < self.size:
            result += scaled - along @ directions
        return result / scale

    def _sqrt(self, control: Floats) -> Floats:
        rank = len(self.patterns)
        result = control[:, :rank] @ self.patterns
        if self._has_remainder:
            result += np.sqrt(self.remainder) * control[:, rank:]
        return result

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        along = vectors @ self.patterns.T
        if self._has_remainder:
            return np.hstack([along, np.sqrt(self.remainder) * vectors])
        return along

    def _contents(self) -> dict[str, Any]:
        return {
            "patterns": (("pattern", "variable"), self.patterns),
            "remainder": (("variable",), self.remainder),
        }

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        return cls(contents["patterns"], contents["remainder"])

    def __repr__(self) -> str:
        where = self.grid or f"{self.size} variables"
        return f"LowRankCovariance({len(self.patterns)} patterns, {where})"


def principal_modes(samples: Floats) -> Floats:
    """Return orthogonal rows M, longest first and none negligible, with MᵀM = XᵀX."""
    _, values, vectors = scipy.linalg.svd(samples, full_matrices=False)
    kept = values > max(samples.shape) * _EPSILON * values[0]
    return values[kept, None] * vectors[kept]


def _scaled(anomalies: ArrayLike, divisor: int | None) -> Floats:
    departures = finite_array(anomalies, "anomalies", ndim=2)
    if departures.size == 0:
        raise InputError(f"anomalies must not be empty, but their shape is {departures.shape}")
    divisor = len(departures) - 1 if divisor is None else divisor
    whole_number(divisor, "the divisor (N - 1 unless given)", minimum=1)
    return departures / np.sqrt(divisor)


leading_modes = LowRankCovariance._truncated
