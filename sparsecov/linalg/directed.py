"""A precision matrix given as a sequence of regressions, each on some earlier variables."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices, Indices32, offsets
from sparsecov._core import substitution
from sparsecov.linalg.lanes import Observed, Permuted, RandomSigns
from sparsecov.linalg.threads import thread_count

# An ancestor with less influence than this, in standard deviations, is not followed further.
_NEGLIGIBLE = 1e-10
_FEWEST_FOR_THREADS, _FEWEST_FOR_SHARED_ROWS = 200_000, 20_000_000  # entries
_MOST_IN_CACHE, _ROWS_IN_A_STRETCH = 20_000, 8192  # rows


@dataclass(frozen=True, eq=False)
class DirectedFactor:
    """y = By + noise z for white z and a strictly lower B, and x[order] = scale y.

    So x has the precision LᵀL, where L = diag(noise)⁻¹ (I − B) diag(scale)⁻¹ P. A place in `order`
    is a step, and all but the vectors that methods take is indexed by steps.

    Attributes:
        start, parent, weight: B in compressed rows.
    """

    order: Indices32
    scale: Floats
    noise: Floats
    start: Indices
    parent: Indices32
    weight: Floats

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def logdet(self) -> float:
        """Of the covariance."""
        return 2 * float(np.log(self.noise).sum() + np.log(self.scale).sum())

    def rescaled(self, factors: Floats) -> DirectedFactor:
        """The same correlations, with each variable's standard deviation times its factor (n,)."""
        return replace(self, scale=self.scale * factors[self.order])

    def color(self, white: Floats) -> Floats:
        """L⁻¹z for each of `white` (k, n), which runs by steps."""
        return self.through(white, None, self.variables)

    def color_adjoint(self, vectors: Floats) -> Floats:
        """L⁻ᵀv."""
        return self.through(vectors, self.variables, None)

    def through(
        self,
        vectors: Floats,
        source: Permuted | Observed | RandomSigns | None,
        target: Permuted | Observed | None,
    ) -> Floats:
        """Take vectors from `source` by L⁻ᵀ to white noise, and on by L⁻¹ to `target`.

        None stands for that white noise. Threads share many vectors by lanes, and one by rows.
        """
        count, into, out_of = len(vectors), source or self._white, target or self._white
        threads = thread_count() if len(self.weight) > _FEWEST_FOR_THREADS else 1
        passes = [True] * isinstance(source, Permuted | Observed) + [False] * (target is not None)
        result = np.empty((count, out_of.size))
        # Four lanes cost as much as two vectors alone, and sixteen little more than four.
        n_parts = (
            count if count <= 2 else min(-(-count // (16 * threads)) * threads, -(-count // 4))
        )
        bounds = np.arange(n_parts + 1) * count // n_parts
        sequence = self._sequence if count > 2 else self.order

        def solve(part: slice) -> None:
            size = part.stop - part.start
            lanes = into.enter(vectors[part], 1 if count <= 2 else -(-size // 4) * 4)
            rows = self.start, self.parent, self.weight
            for transposed in passes:
                if count == 1 and threads > 1 and len(self.weight) > _FEWEST_FOR_SHARED_ROWS:
                    by_depth, runs = self._by_depth
                    substitution.solve_by_depth(
                        *rows, by_depth, runs, self.noise, lanes[:, 0], transposed, min(threads, 8)
                    )
                else:
                    substitution.solve(*rows, sequence, self.noise, lanes, transposed)
            out_of.leave(lanes, result[part])

        parts = [slice(*pair) for pair in pairwise(bounds.tolist())]
        if min(threads, n_parts) == 1:
            list(map(solve, parts))
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(solve, parts))
        return result

    @cached_property
    def variables(self) -> Permuted:
        return Permuted(self._steps, self.scale[self._steps])

    def observed_by(self, operator: sp.csr_array) -> Observed:
        steps = self._steps[operator.indices]
        entries = operator.data * self.scale[steps], steps, operator.indptr.astype(np.int32)
        return Observed(sp.csr_array(entries, operator.shape))

    def precision_diagonal(self) -> Floats:
        """That of LᵀL (n,)."""
        own = self.noise**-2
        return ((own + self._weights.power(2).T @ own) / self.scale**2)[self._steps]

    def whiten(self, vectors: Floats) -> Floats:
        """Lv."""
        scaled = self._ordered(vectors) / self.scale
        return (scaled - (self._weights @ scaled.T).T) / self.noise

    def whiten_adjoint(self, white: Floats) -> Floats:
        """Lᵀz."""
        scaled = white / self.noise
        return self._unordered((scaled - (self._weights.T @ scaled.T).T) / self.scale)

    def variances(self) -> Floats:
        """The covariance's diagonal (n,), from the few thousand ancestors that bear on each."""
        rows = substitution.descent_order(self.start, self.parent)
        found, variance = np.empty((2, self.size))
        substitution.variances(
            self.start,
            self.parent,
            self.weight,
            self.noise,
            rows,
            _NEGLIGIBLE,
            found,
            thread_count(),
        )
        variance[self.order[rows]] = found * self.scale[rows] ** 2
        return variance

    def matrix(self) -> sp.csr_array:
        """L, with a row for each step and a column for each variable."""
        unit = sp.eye_array(self.size, format="csr") - self._weights
        unit.data /= np.repeat(self.noise, np.diff(unit.indptr)) * self.scale[unit.indices]
        return sp.csr_array((unit.data, self.order[unit.indices], unit.indptr), unit.shape)

    @cached_property
    def _weights(self) -> sp.csr_array:
        # With 32-bit pointers SciPy shares the arrays, and does not widen a copy of the parents.
        start = self.start.astype(np.int32) if self.start[-1] < 2**31 else self.start
        return sp.csr_array((self.weight, self.parent, start), (self.size, self.size))

    @cached_property
    def _white(self) -> Permuted:
        return Permuted(np.arange(self.size, dtype=np.int32), np.ones(self.size))

    @cached_property
    def _sequence(self) -> Indices32:
        if self.size <= _MOST_IN_CACHE:
            return self._white.place
        return substitution.local_sequence(self.start, self.parent)

    @cached_property
    def _by_depth(self) -> tuple[Indices32, Indices]:
        """Runs of rows that do not depend on each other, each from one stretch of memory."""
        depth = substitution.depths(self.start, self.parent, _ROWS_IN_A_STRETCH)
        return np.argsort(depth, kind="stable").astype(np.int32), offsets(np.bincount(depth))

    def _ordered(self, vectors: Floats) -> Floats:
        return np.take(vectors, self.order, axis=1)

    def _unordered(self, vectors: Floats) -> Floats:
        return np.take(vectors, self._steps, axis=1)

    @cached_property
    def _steps(self) -> Indices32:
        steps = np.empty(self.size, dtype=np.int32)
        steps[self.order] = np.arange(self.size)
        return steps
