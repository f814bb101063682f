"""All that a fit needs of the samples, and the matrix that it is then to match."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats
from sparsecov.errors import InputError, NoEstimateError
from sparsecov.linalg.symmetric import LowerPattern
from sparsecov.samples.anomalies import Climatology
from sparsecov.samples.field import Field
from sparsecov.samples.products import summed_products
from sparsecov.samples.seasons import Seasons
from sparsecov.selection.preconditioners.cliques import CliqueCover, clique_larger_than

NUGGET = 1e-4
SINGULAR_EIGENVALUE = 1e-8


@dataclass(frozen=True, eq=False)
class Moments:
    """The sample covariance S (divisor N) on a pattern, with `dof` degrees of freedom.

    `varies` is False where a variable's departures are only rounding errors.
    """

    pattern: LowerPattern
    covariance: Floats
    mean: Floats
    n_samples: int
    dof: int
    varies: NDArray[np.bool_]
    seasons: Seasons | None = None

    @classmethod
    def of(cls, field: Field, pattern: LowerPattern, climatology: Climatology) -> Moments:
        # With a mean for each ensemble the divisor N would stay biased however many there are, so
        # the likelihood is that of the contrasts within them.
        dof = field.n_samples - climatology.rank
        count = field.n_samples if field.ensemble is None else dof
        covariance = summed_products(climatology.anomaly_chunks(field), pattern) / count
        if not np.isfinite(covariance).all():
            raise InputError("the squares of the samples overflow; give them in larger units")
        rounding = 1e-13 * np.abs(climatology.coefficients).max(axis=0) + 1e-140
        varies = np.sqrt(covariance[pattern.diagonal]) > rounding
        return cls(pattern, covariance, climatology.mean, count, dof, varies, climatology.seasons)

    def on(self, pattern: LowerPattern) -> Moments:
        """The same moments on part of their pattern."""
        if pattern.n_entries == self.pattern.n_entries:
            return self
        places = self.pattern.find(pattern.rows, pattern.columns)
        return replace(self, pattern=pattern, covariance=self.covariance[places])

    @cached_property
    def deviation(self) -> Floats:
        return np.sqrt(np.where(self.varies, self.covariance[self.pattern.diagonal], 1))

    @cached_property
    def correlation(self) -> Floats:
        """The correlations; a variable that does not vary has none."""
        correlation = self.covariance * self.pattern.outer(self.varies / self.deviation)
        correlation[self.pattern.diagonal] = 1
        return correlation

    @cached_property
    def cover(self) -> CliqueCover:
        return CliqueCover(self.pattern, self.correlation)

    def target(self, shrinkage: float, degenerate: NDArray[np.bool_] | None = None) -> Floats:
        """Return (1 - a) R + a I, with the nugget added for `degenerate` variables."""
        target = (1 - shrinkage) * self.correlation
        target[self.pattern.diagonal] = 1 if degenerate is None else 1 + NUGGET * degenerate
        return target

    def freedom(self, shrinkage: float) -> float:
        """The degrees of freedom behind the target; shrinkage gives it any number."""
        return self.dof if shrinkage <= SINGULAR_EIGENVALUE else np.inf

    def require_enough(self, shrinkage: float) -> None:
        """Refuse samples too few for any estimate. Passing does not prove that one exists."""
        require_variance(self.n_samples, self.dof)
        unshrunk = shrinkage <= SINGULAR_EIGENVALUE
        if unshrunk and (clique := clique_larger_than(self.pattern, self.dof)):
            raise NoEstimateError(
                f"too few samples: {self.n_samples} samples leave {self.dof} degrees of freedom, "
                f"and the graph has a clique of {clique} variables, which needs as many; use "
                "fewer neighbors, more samples, or shrinkage (such as 0.1, or cv)"
            )

    def require_semidefinite(self, shrinkage: float) -> None:
        """Refuse a given matrix that no samples could have, beyond what the nugget mends."""
        indefinite = self.cover.singular_members(self.target(shrinkage), -NUGGET / 2)
        if indefinite.any():
            raise InputError(
                "the covariance matrix is not positive semi-definite: a clique around variable "
                f"{np.argmax(indefinite)} has a negative eigenvalue; check it, or use shrinkage"
            )

    def degenerate(self, shrinkage: float) -> NDArray[np.bool_]:
        """Mark the variables in singular cliques, such as sea ice, pole rows and copied cells."""
        if shrinkage > SINGULAR_EIGENVALUE:
            return np.zeros(self.pattern.size, dtype=bool)
        return self.cover.singular_members(self.target(shrinkage), SINGULAR_EIGENVALUE)


def require_variance(n_samples: int, dof: int) -> None:
    if dof < 1:
        raise NoEstimateError(
            f"too few samples: removing means, seasons and trends from {n_samples} leaves no "
            "degree of freedom; give more samples, or remove less"
        )
