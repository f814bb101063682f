"""Judging a covariance by how well it analyses samples that it has not seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr

from sparsecov._arrays import Floats, Indices
from sparsecov.analysis.observation_space import DenseSystem
from sparsecov.analysis.signal import signal_of
from sparsecov.comparison.networks import Network
from sparsecov.covariance.base import Covariance
from sparsecov.geometry.layout import Layout
from sparsecov.linalg.memory import require_memory
from sparsecov.parallel.tasks import heartbeat

_NOISE_IN_DEVIATIONS = 0.5
_NINETY_FIVE = 1.959964
_BLOCK_VALUES = 1 << 22

# From some rows of H, and variables, to those columns of HB.
Cross = Callable[[sp.csr_array, Indices], Floats]


@dataclass(frozen=True)
class Skill:
    """Of all judged variables, and then of each quantity; NaN for one that is not judged.

    Attributes:
        error: the rms error, in units of each layer's rms standard deviation.
        coverage: how often the 95% error bars hold the truth.
    """

    error: Floats
    coverage: Floats


@dataclass(frozen=True, eq=False)
class Experiment:
    """Withheld departures `truth` (k, n), the networks that observe them, and each one's `unit`."""

    truth: Floats
    networks: list[Network]
    unit: Floats
    quantity: Indices
    n_quantities: int

    @classmethod
    def of(
        cls, truth: Floats, networks: list[Network], variance: Floats, layout: Layout
    ) -> Experiment:
        """Take the training samples' `variance` for the units."""
        layer = layout.layer_numbers()
        unit = np.sqrt(np.bincount(layer, variance) / np.bincount(layer))[layer]
        quantities = np.array([each.quantity_number for each in layout.layers] or [0])
        return cls(
            truth,
            networks,
            np.where(unit > 0, unit, 1.0),
            quantities[layer],
            len(layout.quantities) or 1,
        )

    def skill(self, covariance: Covariance) -> Skill:
        return self.skill_of(partial(_by_products, covariance), covariance.diagonal())

    def error(self, covariance: Covariance) -> float:
        return float(self.skill_of(partial(_by_products, covariance)).error[0])

    def skill_of(self, cross: Cross, variance: Floats | None = None) -> Skill:
        """The same of a B that is known by its entries. Without `variance`, coverage is NaN."""
        sums = np.zeros((3, self.n_quantities))
        for network in self.networks:
            for total, values in zip(sums, self._analyse(network, cross, variance), strict=True):
                total += np.bincount(self.quantity[network.judged], values, len(total))
        count, squares, covered = np.column_stack([sums.sum(axis=1), sums])
        count[count == 0] = np.nan
        return Skill(np.sqrt(squares / count), covered / count)

    def _analyse(self, network: Network, cross: Cross, variance: Floats | None) -> list[Floats]:
        """For each judged variable: 1, its mean squared error, and its coverage.

        The noise enters linearly and is Gaussian, so both are exact means over all its draws.
        """
        operator, judged = network.operator, network.judged
        sigma = network.sigma
        if sigma is None:
            sigma = _NOISE_IN_DEVIATIONS * (abs(operator) @ self.unit)
        columns, count = np.union1d(judged, operator.indices), len(sigma)
        require_memory(
            8.0 * count * (3 * len(columns) + 2 * count),
            f"analysing from {count:,} observations",
            "give a thinner network",
        )
        rows, step = np.empty((count, len(columns))), max(16, _BLOCK_VALUES // len(self.unit))
        for start in range(0, count, step):
            heartbeat()
            rows[start : start + step] = cross(operator[start : start + step], columns)
        system = operator[:, columns] @ rows.T + np.diag(sigma**2)
        rows = rows[:, columns.searchsorted(judged)]
        gain = DenseSystem(system).weights(rows.T).T
        missed = (operator @ self.truth.T).T @ gain - self.truth[:, judged]
        from_noise = np.einsum("p,pi,pi->i", sigma**2, gain, gain)
        squares = (np.mean(missed**2, axis=0) + from_noise) / self.unit[judged] ** 2
        covered = np.full(len(judged), np.nan)
        if variance is not None:
            left = np.maximum(variance[judged] - np.einsum("pi,pi->i", gain, rows), 0)
            bar = _NINETY_FIVE * np.sqrt(left)
            spread = np.maximum(np.sqrt(from_noise), 1e-12 * self.unit[judged])
            covered = np.mean(
                ndtr((bar - missed) / spread) - ndtr((-bar - missed) / spread), axis=0
            )
        return [np.ones(len(judged)), squares, covered]


def _by_products(covariance: Covariance, operator: sp.csr_array, columns: Indices) -> Floats:
    return signal_of(covariance, operator).spread(np.eye(operator.shape[0]))[:, columns]
