"""G = HBHᵀ, the covariance of the background's error at the observations. Vectors are rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats
from sparsecov.analysis.operator import apply_operator
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.multiscale import regressions_of
from sparsecov.covariance.sums import SumCovariance
from sparsecov.linalg.directed import DirectedFactor
from sparsecov.linalg.lanes import RandomSigns
from sparsecov.linalg.threads import blas_threads, thread_count

# The most numbers in the states that are formed at once.
_BLOCK_VALUES = 1 << 22


class Signal:
    """For any B and H, by way of whole states.

    Attributes:
        batched_cost: that of a product among many, over that of one alone.
    """

    batched_cost = 1.0

    def __init__(self, covariance: Covariance, operator: Any) -> None:
        self.covariance, self.operator, self.size = covariance, operator, int(operator.shape[0])

    def observe(self, states: Floats) -> Floats:
        """Hx."""
        return apply_operator(self.operator, states)

    def adjoint(self, weights: Floats) -> Floats:
        """Hᵀw."""
        return apply_operator(self.operator.T, weights)

    def spread(self, weights: Floats) -> Floats:
        """BHᵀw (k, n)."""
        return self.covariance.matvec(self.adjoint(weights))

    def times(self, weights: Floats) -> Floats:
        """Gw (k, p)."""
        return np.vstack(
            [self.observe(self.spread(weights[k])) for k in self._blocks(len(weights))]
        )

    def energy(self, weights: Floats) -> Floats:
        """wᵀGw (k,), as a sum of squares and for half a product."""
        return np.square(self.covariance.sqrt_adjoint(self.adjoint(weights))).sum(axis=1)

    def probes(self, count: int, rng: np.random.Generator) -> Floats:
        """Vectors (count, p) with the covariance G, made of random signs."""
        size = self.covariance.control_size
        signs = (rng.choice([-1.0, 1.0], (k.stop - k.start, size)) for k in self._blocks(count))
        return np.vstack([self.observe(self.covariance.sqrt(each)) for each in signs])

    def iterating(self) -> AbstractContextManager[None]:
        """The setting of threads for a loop of products."""
        return nullcontext()

    def _blocks(self, count: int) -> Iterator[slice]:
        step = max(1, _BLOCK_VALUES // max(self.covariance.size, self.covariance.control_size))
        return (slice(start, min(start + step, count)) for start in range(0, count, step))


class _MultiscaleSignal(Signal):
    """Vectors go from the observations through both triangular solves and back in one layout."""

    batched_cost = 0.15

    def __init__(self, covariance: Covariance, operator: Any, factor: DirectedFactor) -> None:
        super().__init__(covariance, operator)
        self._factor, self._observed = factor, factor.observed_by(operator)

    def spread(self, weights: Floats) -> Floats:
        return self._factor.through(weights, self._observed, self._factor.variables)

    def times(self, weights: Floats) -> Floats:
        return self._factor.through(weights, self._observed, self._observed)

    def energy(self, weights: Floats) -> Floats:
        white = self._factor.through(weights, self._observed, None)
        return np.vecdot(white, white)

    def probes(self, count: int, rng: np.random.Generator) -> Floats:
        seeds = rng.integers(2**52, size=(count, 1)).astype(np.float64)
        return self._factor.through(seeds, RandomSigns(self._factor.size), self._observed)

    def iterating(self) -> AbstractContextManager[None]:
        """Threads of BLAS would go on spinning beside those of the next solve."""
        return blas_threads(1) if thread_count() > 1 else nullcontext()


class _SummedSignal(Signal):
    def __init__(self, covariance: SumCovariance, operator: Any) -> None:
        super().__init__(covariance, operator)
        pairs = zip(covariance.weights, covariance.terms, strict=True)
        self._terms = [(weight, signal_of(term, operator)) for weight, term in pairs if weight]
        self.batched_cost = max(term.batched_cost for _, term in self._terms)

    def spread(self, weights: Floats) -> Floats:
        return self._sum(term.spread(weight * weights) for weight, term in self._terms)

    def times(self, weights: Floats) -> Floats:
        return self._sum(term.times(weight * weights) for weight, term in self._terms)

    def energy(self, weights: Floats) -> Floats:
        return self._sum(weight * term.energy(weights) for weight, term in self._terms)

    def probes(self, count: int, rng: np.random.Generator) -> Floats:
        return self._sum(weight**0.5 * term.probes(count, rng) for weight, term in self._terms)

    def iterating(self) -> AbstractContextManager[None]:
        return min(
            (term for _, term in self._terms), key=lambda term: term.batched_cost
        ).iterating()

    @staticmethod
    def _sum(parts: Iterator[Floats]) -> Floats:
        return sum(parts, start=next(parts))


def signal_of(covariance: Covariance, operator: Any) -> Signal:
    """The fastest way to the products, for H as a `csr_array` or a `LinearOperator`."""
    if isinstance(covariance, SumCovariance) and any(covariance.weights):
        return _SummedSignal(covariance, operator)
    if (factor := regressions_of(covariance)) is not None and sp.issparse(operator):
        return _MultiscaleSignal(covariance, operator, factor)
    return Signal(covariance, operator)
