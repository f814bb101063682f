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
from sparsecov.errors import NoEstimateError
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
    """Withheld departures `truth` (k, n), the networks that observe them, and each one's `unit`.

    Where the truth has a gap, it is neither observed nor judged.
    """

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
        if not count[0]:
            raise NoEstimateError("no value that is to be judged was seen; ask for fewer folds")
        count[count == 0] = np.nan
        return Skill(np.sqrt(squares / count), covered / count)

    def _analyse(self, network: Network, cross: Cross, variance: Floats | None) -> Floats:
        """For each judged variable, the means over the samples of 1, its squared error and its
        coverage, with 0 in its gaps."""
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
        observed, sums = (operator @ self.truth.T).T, np.zeros((3, len(judged)))
        # Samples with the same gaps share a gain.
        alike: dict[bytes, list[int]] = {}
        for number, sample in enumerate(self.truth):
            alike.setdefault(np.isfinite(sample[columns]).tobytes(), []).append(number)
        for samples in map(np.array, alike.values()):
            heartbeat()
            used = np.flatnonzero(np.isfinite(observed[samples[0]]))
            seen = np.flatnonzero(np.isfinite(self.truth[samples[0], judged]))
            whole = len(used) == count and len(seen) == len(judged)
            own_rows = rows if whole else rows[np.ix_(used, seen)]
            gain = own_rows
            if own_rows.size:
                gain = DenseSystem(system[np.ix_(used, used)]).weights(own_rows.T).T
            missed = (
                observed[np.ix_(samples, used)] @ gain - self.truth[np.ix_(samples, judged[seen])]
            )
            left = None
            if variance is not None:
                left = variance[judged[seen]] - np.einsum("pi,pi->i", gain, own_rows)
            from_noise = np.einsum("p,pi,pi->i", sigma[used] ** 2, gain, gain)
            figures = _over_the_noise(missed, from_noise, left, self.unit[judged[seen]])
            sums[:, seen] += figures * (len(samples) / len(self.truth))
        return sums


def _over_the_noise(
    missed: Floats, from_noise: Floats, left: Floats | None, unit: Floats
) -> Floats:
    """1, the mean squared error and the coverage, of analyses that claim the variance `left`.

    The noise enters linearly and is Gaussian, so both are exact means over all its draws.
    """
    squares = (np.mean(missed**2, axis=0) + from_noise) / unit**2
    covered = np.full(len(unit), np.nan)
    if left is not None:
        bar = _NINETY_FIVE * np.sqrt(np.maximum(left, 0))
        spread = np.maximum(np.sqrt(from_noise), 1e-12 * unit)
        covered = np.mean(ndtr((bar - missed) / spread) - ndtr((-bar - missed) / spread), axis=0)
    return np.array([np.ones(len(unit)), squares, covered])


def _by_products(covariance: Covariance, operator: sp.csr_array, columns: Indices) -> Floats:
    return signal_of(covariance, operator).spread(np.eye(operator.shape[0]))[:, columns]
