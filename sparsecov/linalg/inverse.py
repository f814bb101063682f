"""The entries of a sparse matrix's inverse on its own pattern, and their derivative."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from sparsecov._arrays import Floats
from sparsecov._core.sweeps import Sweeps
from sparsecov.linalg.schedule import Schedule
from sparsecov.linalg.supernodes import SupernodalTree
from sparsecov.linalg.threads import blas_threads, thread_count


class _Workspace:
    """The large arrays of the sweeps, which matrices on one pattern can use in turn."""

    def __init__(self, tree: SupernodalTree) -> None:
        self.tree = tree
        schedule = Schedule(tree, thread_count())
        self.sweeps = Sweeps(tree, schedule, np.empty(schedule.workspace))
        self.factor = np.empty(tree.panel[-1])
        self.inverse = np.empty(tree.panel[-1])

    @cached_property
    def tangent(self) -> Floats:
        return np.empty(self.tree.panel[-1])


class SelectedInverse:
    """Σ = K⁻¹ on the pattern of K, from the factor L of K.

    Attributes:
        values: those entries, in the order of the pattern.
    """

    def __init__(
        self, tree: SupernodalTree, lower: Any, recycle: SelectedInverse | None = None
    ) -> None:
        if recycle is not None and recycle._space.tree is tree:
            self._space: _Workspace = recycle._space
            del recycle._space
        else:
            self._space = _Workspace(tree)
        space = self._space
        with blas_threads(1):
            space.sweeps.load(lower.indptr.astype(np.int64), lower.data, space.factor)
            space.sweeps.invert(space.factor, space.inverse)
        self.values: Floats = space.inverse[tree.entry_places]

    def sandwich(self, values: Floats) -> Floats:
        """Return ΣVΣ on the pattern: the Hessian of -log det K applied to V."""
        if values.shape != self.values.shape:
            raise ValueError(f"expected {self.values.shape} values, not {values.shape}")
        space, product = self._space, np.empty_like(self.values)
        with blas_threads(1):
            space.sweeps.hessian_product(
                space.factor, space.inverse, space.tangent, np.ascontiguousarray(values), product
            )
        return product
