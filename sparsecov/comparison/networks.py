"""The observations from which withheld samples are analysed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices, finite_array
from sparsecov.analysis.operator import ObservationOperator
from sparsecov.analysis.problem import checked_operator, usable
from sparsecov.errors import InputError, counted, warn
from sparsecov.geometry.layout import Layout

_VARIABLES_PER_OBSERVATION = 17
# Errors are judged on at most so many variables, and small fields get several networks.
_MOST_JUDGED, _MOST_NETWORKS = 10_000, 4


@dataclass(frozen=True, eq=False)
class Network:
    """H, its errors or else None for the usual ones, and the variables that are `judged`."""

    operator: sp.csr_array
    sigma: Floats | None
    judged: Indices


@dataclass(frozen=True, eq=False)
class Observing:
    """What the user has said of the network and its noise; None stands for the default."""

    operator: sp.csr_array | None = None
    sigma: Floats | None = None

    @classmethod
    def of(cls, network: Any, sigma_o: Any, layout: Layout) -> Observing:
        sigma = None if sigma_o is None else finite_array(sigma_o, "sigma_o")
        if sigma is not None and np.any(sigma <= 0):
            raise InputError("sigma_o must be positive; give exact observations a small error")
        if network is None:
            if sigma is not None and sigma.shape not in ((), (layout.size,)):
                raise InputError(
                    "without a network, sigma_o is one number or one for each variable"
                )
            return cls(None, None if sigma is None else np.broadcast_to(sigma, layout.size))
        operator = checked_operator(network, layout.size)
        if not sp.issparse(operator) or not operator.nnz:
            raise InputError("the network must be an ObservationOperator or a matrix with entries")
        used = np.ones(operator.shape[0], dtype=bool)
        if isinstance(network, ObservationOperator):
            used = usable(network)
        if sigma is not None and sigma.shape not in ((), used.shape):
            raise InputError(f"sigma_o must be one number or {len(used)}, one for each observation")
        return cls(operator, None if sigma is None else np.broadcast_to(sigma, used.shape)[used])

    def restricted(self, variables: Indices, *, quietly: bool = False) -> Observing:
        """The same on some of the variables, without the observations that touch the others."""
        kept, operator = variables, None
        if self.operator is not None:
            operator = self.operator[:, variables]
            entries = np.diff(operator.indptr)
            kept = np.flatnonzero((entries == np.diff(self.operator.indptr)) & (entries > 0))
            if not len(kept):
                raise InputError("the network observes only variables that were left out")
            if (lost := len(entries) - len(kept)) and not quietly:
                warn(f"left out {counted(lost, 'observation')} of variables that are not compared")
            operator = operator[kept]
        return replace(
            self, operator=operator, sigma=None if self.sigma is None else self.sigma[kept]
        )

    def networks(self, layout: Layout, seed: int) -> list[Network]:
        """The user's, or else random ones, in a random region if the field is large."""
        rng, size = np.random.default_rng(seed), layout.size
        if self.operator is not None:
            judged = np.sort(rng.choice(size, min(size, _MOST_JUDGED), replace=False))
            return [Network(self.operator, self.sigma, judged)]
        region = np.arange(size)
        if size > _MOST_JUDGED:
            points = layout.positions()[0] if layout.quantities else region[:, None]
            distance = np.sum((points - points[rng.integers(size)]) ** 2.0, axis=1)
            region = np.sort(np.argpartition(distance, _MOST_JUDGED)[:_MOST_JUDGED])
        networks, count = [], -(-len(region) // _VARIABLES_PER_OBSERVATION)
        for _ in range(min(_MOST_JUDGED // len(region), _MOST_NETWORKS)):
            seen = rng.choice(region, count, replace=False)
            operator = sp.csr_array((np.ones(count), seen, np.arange(count + 1)), (count, size))
            networks.append(
                Network(operator, None if self.sigma is None else self.sigma[seen], region)
            )
        return networks
