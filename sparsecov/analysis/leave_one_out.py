"""How far each observation lies from what the background and all the others predict.

With P = (HBHᵀ + R)⁻¹ and w = Pd, observation i misses that prediction by wᵢ / Pᵢᵢ, with the
variance 1 / Pᵢᵢ. So it lies |wᵢ| / √Pᵢᵢ deviations off (Lorenc 1981; Dubrule 1983).
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices
from sparsecov.analysis.gain import Gain
from sparsecov.analysis.observed_variance import observed_variance
from sparsecov.covariance.base import sparse_inverse

_MOST_SUSPECTS, _BLOCK_VALUES = 2000, 1 << 22
# An approximate P takes an error out of its neighbours' residuals only roughly. So one pass
# rejects nothing below this share of the largest residual.
_TRUSTED_SHARE = 0.4


class LeaveOneOut:
    """The parts of P that a check needs. For an iterative gain they are the preconditioner's.

    Attributes:
        diagonal: that of P.
    """

    def __init__(self, gain: Gain) -> None:
        self._gain = gain
        if gain.solver == "observation":
            self._root = np.tril(scipy.linalg.lapack.dtrtri(gain.dense.lower, lower=True)[0])
        elif gain.solver == "iterative":
            self._root = gain.iterative.preconditioned().root()
        else:
            # P = R⁻¹ − R⁻¹HAHᵀR⁻¹
            inverse = sparse_inverse(gain.errors)
            explained = observed_variance(gain.posterior, (inverse @ gain.signal.operator).tocsr())
            self.diagonal = inverse.diagonal() - explained
            return
        self.diagonal = (self._root * self._root).sum(axis=0)

    def deviations(self, innovation: Floats) -> Floats:
        """The leave-one-out residuals (p,), each over its standard deviation."""
        return self._gain.weights(innovation[None])[0] / np.sqrt(self.diagonal)

    def outliers(self, innovation: Floats, limit: float) -> NDArray[np.bool_]:
        """Which observations (p,) to reject, as beyond `limit` deviations from the rest.

        A dense gain settles that. With another, ask again of the rest until none is rejected.
        """
        deviations = self.deviations(innovation)
        sizes, rejected = abs(deviations), np.zeros(len(innovation), dtype=bool)
        if sizes.max() <= limit:
            return rejected
        if self._gain.solver == "iterative":
            limit = max(limit, _TRUSTED_SHARE * sizes.max())
        suspects = np.arange(len(sizes))
        if self._gain.solver != "observation":
            suspects = np.argsort(-sizes)[: min(np.count_nonzero(sizes > limit), _MOST_SUSPECTS)]
        scale = 1 / np.sqrt(self.diagonal[suspects])
        block = scale[:, None] * self._block(suspects) * scale
        rejected[suspects] = _swept(block, deviations[suspects], limit)
        return rejected

    def _block(self, rows: Indices) -> Floats:
        if self._gain.solver != "precision":
            block = (columns := self._root[:, rows]).T @ columns
            return block if isinstance(block, np.ndarray) else block.toarray()
        size, parts = len(self.diagonal), []
        step = max(1, _BLOCK_VALUES // max(size, self._gain.covariance.size))
        for some in np.split(rows, range(step, len(rows), step)):
            units = (some[:, None] == np.arange(size)).astype(float)
            parts.append(self._gain.weights(units)[:, rows])
        return np.vstack(parts)


def _swept(precision: Floats, weights: Floats, limit: float) -> NDArray[np.bool_]:
    """Reject the worst and judge the rest without it, and take back any that then fits.

    Sweeping P and w on a pivot (Goodnight 1979) takes an observation out or puts it back. Either
    way wᵢ² / |Pᵢᵢ| stays its squared deviation from the kept ones. Every step lowers
    dᵀS⁻¹d + limit² · (number rejected), so the loop ends. P and w are overwritten.
    """
    rejected, precision = np.zeros(len(weights), dtype=bool), np.asfortranarray(precision)
    while True:
        saving = (weights**2 / abs(precision.diagonal()) - limit**2) * np.where(rejected, -1, 1)
        if saving[i := saving.argmax()] <= 1e-9 * limit**2:
            return rejected
        column, pivot, weight = precision[:, i].copy(), precision[i, i], weights[i]
        precision = scipy.linalg.blas.dger(-1 / pivot, column, column, a=precision, overwrite_a=1)
        weights -= column * (weight / pivot)
        precision[i] = precision[:, i] = column / abs(pivot)
        precision[i, i], weights[i], rejected[i] = -1 / pivot, weight / abs(pivot), not rejected[i]
