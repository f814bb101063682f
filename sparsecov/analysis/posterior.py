"""The sparse precision of an analysis error, λB⁻¹ + HᵀR⁻¹H."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats
from sparsecov.covariance.base import Covariance, sparse_inverse
from sparsecov.covariance.precision import already_factored
from sparsecov.errors import InputError
from sparsecov.linalg.cholesky import Cholesky, NotPositiveDefiniteError, Ordering, SymbolicCholesky
from sparsecov.linalg.symmetric import LowerPattern


class PosteriorPrecision:
    """λB⁻¹ + HᵀR⁻¹H, ordered once and factored for any λ.

    B⁻¹ may be singular if the observations see its null space.

    Attributes:
        pattern, symbolic: the places of both terms, and their ordering.
        prior, observed: the values of B⁻¹ and of HᵀR⁻¹H on the pattern.
    """

    def __init__(
        self, precision: Any, operator: Any, error_precision: Any, *, ordering: Ordering = "default"
    ) -> None:
        """Take the sparse matrices B⁻¹ (n, n), H (p, n) and R⁻¹ (p, p)."""
        terms = precision, operator.T @ (error_precision @ operator)
        prior, observed = (sp.tril(term, format="coo") for term in terms)
        self.pattern = LowerPattern.from_pairs(
            precision.shape[0],
            np.concatenate([prior.row, observed.row]),
            np.concatenate([prior.col, observed.col]),
        )
        self.prior: Floats = self.pattern.values_of(prior)
        self.observed: Floats = self.pattern.values_of(observed)
        self.symbolic = SymbolicCholesky(self.pattern, ordering=ordering)

    def values(self, weight: float = 1.0) -> Floats:
        """The values on the pattern for λ = `weight`."""
        return weight * self.prior + self.observed

    def factor(self, weight: float = 1.0) -> Cholesky:
        """The factor for λ = `weight`."""
        return self.symbolic.factor(self.values(weight))

    def influence_trace(self, inverse: Floats) -> float:
        """tr(HAHᵀR⁻¹), the degrees of freedom for signal, from A's values on the pattern."""
        return float((self.pattern.multiplicity * self.observed) @ inverse)


def factored_posterior(covariance: Covariance, operator: Any, errors: Covariance) -> Covariance:
    """A = (B⁻¹ + HᵀR⁻¹H)⁻¹, for a B and an R with sparse inverses."""
    system = PosteriorPrecision(sparse_inverse(covariance), operator, sparse_inverse(errors))
    try:
        # The sum can be definite although a term is not, and the answer would look sound.
        system.symbolic.factor(system.prior)
        errors.logdet()
        factor = system.factor()
    except NotPositiveDefiniteError:
        raise InputError(
            "the precision matrix is not positive definite, so it is no covariance's inverse; "
            "check its values, or fit the model again"
        ) from None
    return already_factored(system.pattern.matrix(system.values()), factor)
