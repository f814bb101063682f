"""Criteria for a sparse precision Q, from one factor of P = KᵀK + λQ for each λ."""

import math

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.analysis import costs
from sparsecov.analysis.posterior import PosteriorPrecision
from sparsecov.covariance.base import sparse_inverse
from sparsecov.errors import ConvergenceError, InputError
from sparsecov.gcv.criteria import NO_SIGNAL, ResidualSums
from sparsecov.gcv.probes import Probes
from sparsecov.gcv.solvers.whitened import WhitenedProblem
from sparsecov.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from sparsecov.linalg.inverse import SelectedInverse
from sparsecov.linalg.memory import require_memory

# Further than this factor from the balance of the two terms, one drowns in the other's rounding.
_REACH = 1e12


def is_sparse(problem: WhitenedProblem) -> bool:
    """Whether Σ⁻¹, K and S⁻¹ are all at hand as sparse matrices."""
    original = problem.original
    return costs.is_sparse(problem.covariance, original.operator, original.errors)


class SparseInfluence:
    """tr A = tr(P⁻¹KᵀK) needs P⁻¹ only on the pattern of P; with probes, only solves."""

    tolerance = 1e-3

    def __init__(self, problem: WhitenedProblem, probes: Probes | None) -> None:
        self._problem, self._probes = problem, probes
        penalty, original = problem.penalty, problem.original
        self._posterior = PosteriorPrecision(
            sparse_inverse(problem.covariance) if penalty is None else penalty.matrix,
            original.operator,
            sparse_inverse(original.errors),
        )
        require_memory(
            (32 if probes is None else 12) * self._posterior.symbolic.n_entries,
            f"the sparse factor for {problem.covariance.size:,} variables",
            "use a randomized trace and the iterative solver (--trace random --solver iterative)",
        )
        self._forcing = problem.adjoint(problem.data)
        self._inverse: SelectedInverse | None = None
        self._fixed_logdet = self._prior_logdet() + float(
            np.linalg.slogdet(problem.trend @ problem.trend.T)[1]
        )
        self._balance = self._balanced_lambda()
        self.span = self._balance, self._balance
        self.steps_per_decade = 3 if self._posterior.pattern.n_entries < 100_000 else 1

    def sums(self, lam: float) -> ResidualSums:
        problem, factor = self._problem, self._factor(lam)
        residual = problem.data - problem.observe(factor.solve(self._forcing))
        trace, error = self._trace(factor)
        # det⁺(I - A) = λ^(p - m) det⁺Q det(NᵀKᵀKN) / det P, for a basis N of the null space.
        rank = problem.covariance.size - problem.nullity
        return ResidualSums(
            count=problem.size,
            squares=float(residual @ residual),
            trace=trace,
            quadratic=float(problem.data @ residual),
            logdet=rank * math.log(lam) + self._fixed_logdet - factor.logdet,
            nullity=problem.nullity,
            trace_error=error,
        )

    def increment(self, lam: float) -> Floats:
        return self._factor(lam).solve(self._forcing)

    def _trace(self, factor: Cholesky) -> tuple[float, float]:
        problem, probes = self._problem, self._probes
        if probes is None:
            self._inverse = factor.selected_inverse(recycle=self._inverse)
            return problem.size - self._posterior.influence_trace(self._inverse.values), 0.0

        def fit(vectors: Floats) -> Floats:
            return problem.observe(factor.solve(problem.adjoint(vectors)))

        if probes.sketch is not None:
            probes = probes.deflated(fit(probes.sketch))
        return probes.estimate(np.vecdot(probes.vectors, probes.vectors - fit(probes.vectors)))

    def _factor(self, lam: float) -> Cholesky:
        definite = self._problem.penalty is None
        if lam * _REACH < self._balance or (lam > _REACH * self._balance and not definite):
            raise ConvergenceError("one term of the cost is lost in the rounding of the other")
        try:
            return self._posterior.factor(lam)
        except NotPositiveDefiniteError:
            raise ConvergenceError(
                "the analysis is singular to rounding; the observations must determine every "
                "state that the model leaves free"
            ) from None

    def _prior_logdet(self) -> float:
        if self._problem.penalty is not None:
            return self._problem.penalty._logdet
        try:
            # The posterior's ordering serves, which saves a second one.
            return self._posterior.symbolic.factor(self._posterior.prior).logdet
        except NotPositiveDefiniteError:
            raise InputError(
                "the precision matrix is not positive definite; if it is semidefinite on "
                "purpose, give it as a gcv.Penalty"
            ) from None

    def _balanced_lambda(self) -> float:
        """The λ at which the two terms weigh the same in a typical observed variable."""
        diagonal = self._posterior.pattern.diagonal
        observed, prior = self._posterior.observed[diagonal], self._posterior.prior[diagonal]
        both = (observed > 0) & (prior > 0)
        if not both.any():
            raise InputError(NO_SIGNAL)
        return float(
            np.exp(np.average(np.log(observed[both] / prior[both]), weights=observed[both]))
        )
