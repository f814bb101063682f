"""A covariance known by a sparse triangular factor of its inverse."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices32, finite_array, index_array, offsets
from sparsecov._core import substitution
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.scaled import multiplied
from sparsecov.errors import InputError, warn
from sparsecov.linalg.directed import DirectedFactor
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.probing import probed_variances

# Forming LᵀL holds L twice, and some five entries of the product for each of L's.
_BYTES_PER_ENTRY_SQUARED = 110
# No sound model gives a variable more than so many times the samples' variance.
LARGEST_VARIANCE_RATIO = 10.0


class MultiscaleCovariance(Covariance):
    """Σ = (LᵀL)⁻¹ for a sparse L that is triangular in an order from coarse to fine.

    `fit_multiscale` and `load` make one. Every method costs time in proportion to n.
    """

    _kind = "multiscale"
    _format_version = 2

    def __init__(self, regressions: DirectedFactor) -> None:
        super().__init__(regressions.size)
        self._regressions = regressions

    @property
    def factor(self) -> sp.csr_array:
        """L (n, n) in the data's units, formed anew. `sqrt` applies its inverse."""
        return self._regressions.matrix()

    @property
    def precision(self) -> sp.csc_array:
        """K = LᵀL, formed anew. It has about five times the entries of L."""
        require_memory(
            _BYTES_PER_ENTRY_SQUARED * len(self._regressions.weight),
            f"the precision matrix of {self.size:,} variables",
            "use its factor, which the model file holds",
        )
        factor = self.factor
        return sp.csc_array(factor.T @ factor)

    def diagonal(self) -> Floats:
        return self._variance.copy()

    def logdet(self) -> float:
        return self._regressions.logdet

    @cached_property
    def _variance(self) -> Floats:
        return self._regressions.variances()

    def _matvec(self, vectors: Floats) -> Floats:
        variables = self._regressions.variables
        return self._regressions.through(vectors, variables, variables)

    def _solve(self, vectors: Floats) -> Floats:
        return self._regressions.whiten_adjoint(self._regressions.whiten(vectors))

    def _sqrt(self, control: Floats) -> Floats:
        return self._regressions.color(control)

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return self._regressions.color_adjoint(vectors)

    def _inverse_entries(self) -> int | None:
        return self.size + 5 * len(self._regressions.weight)

    def _sparse_inverse(self) -> sp.csc_array:
        return self.precision

    def _contents(self) -> dict[str, Any]:
        rows = self._regressions
        return {
            "order": (("step",), rows.order),
            "scale": (("step",), rows.scale),
            "noise": (("step",), rows.noise),
            "n_parents": (("step",), np.diff(rows.start).astype(np.int32)),
            "parent": (("entry",), rows.parent),
            "weight": (("entry",), rows.weight),
        }

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        scale, noise, weight = (
            finite_array(contents[name], name, ndim=1) for name in ("scale", "noise", "weight")
        )
        size, parent = len(scale), np.asarray(contents["parent"])
        order = index_array(contents["order"], "order", size)
        counts = index_array(contents["n_parents"], "n_parents", size)
        if not order.shape == counts.shape == noise.shape == (size,) or (
            not parent.shape == weight.shape == (counts.sum(),)
        ):
            raise InputError("the lengths of its arrays do not agree")
        if np.any(np.bincount(order, minlength=size) != 1):
            raise InputError("order must name each variable once")
        if np.any(scale <= 0) or np.any(noise <= 0):
            raise InputError("scale and noise must be positive")
        start = offsets(counts)
        if parent.dtype != np.int32 or not substitution.is_strictly_lower(start, parent):
            raise InputError("each step's parents must be distinct earlier steps, in 32 bits")
        return cls(DirectedFactor(order.astype(np.int32), scale, noise, start, parent, weight))


@multiplied.register
def _(covariance: MultiscaleCovariance, factor: float) -> Covariance:
    rows = covariance._regressions
    return MultiscaleCovariance(replace(rows, scale=rows.scale * np.sqrt(factor)))


def regressions_of(covariance: Covariance) -> DirectedFactor | None:
    """The factor of a multiscale model, and None for any other."""
    return covariance._regressions if isinstance(covariance, MultiscaleCovariance) else None


def warn_if_blown_up(covariance: Covariance, source: object) -> None:
    """Check a multiscale model that came without a certificate, as those of 0.2.0 do."""
    if (rows := regressions_of(covariance)) is None or "largest_variance_ratio" in covariance.attrs:
        return

    def entries(low: int, high: int) -> tuple[Indices32, Floats]:
        own = slice(rows.start[low], rows.start[high])
        return rows.parent[own], rows.weight[own]

    if (largest := probed_variances(rows.noise, rows.start, entries)[1]) > LARGEST_VARIANCE_RATIO:
        ratio = f"up to {largest:.2g}" if largest < np.inf else "over 1e+30"
        warn(
            f"the multiscale model in {source} has blown up: its variances are {ratio} times its "
            "samples', so analyses and draws from it are wrong; fit the model again"
        )
