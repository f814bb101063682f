"""The variance of an error at the observations: the diagonal of HCHᵀ."""

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats
from sparsecov.analysis.observation_space import unit_blocks
from sparsecov.analysis.signal import signal_of
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.precision import SparsePrecision
from sparsecov.linalg.cholesky import SymbolicCholesky
from sparsecov.linalg.symmetric import LowerPattern

# A factor and its selected inverse cost about so many solves.
_SOLVES_A_FACTOR = 100


def observed_variance(covariance: Covariance, operator: sp.csr_array) -> Floats:
    """Exactly, by a product for each row of H, or by one selected inverse of a sparse C⁻¹."""
    if not operator.shape[0]:
        return np.zeros(0)
    if isinstance(covariance, SparsePrecision) and operator.shape[0] > _SOLVES_A_FACTOR:
        pattern = LowerPattern.of(abs(covariance.precision) + abs(operator).T @ abs(operator))
        factor = SymbolicCholesky(pattern).factor(pattern.values_of(covariance.precision))
        return (operator @ pattern.matrix(factor.selected_inverse().values) * operator).sum(axis=1)
    signal = signal_of(covariance, operator)
    blocks = unit_blocks(signal, "finding the errors at the observations")
    return np.concatenate([signal.energy(unit) for _, unit in blocks])
