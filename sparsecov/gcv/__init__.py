"""Tuning an assimilation by generalized cross validation (Wahba et al. 1995)."""

from sparsecov.gcv.black_box import tune_black_box
from sparsecov.gcv.penalty import Penalty
from sparsecov.gcv.result import Failure, Tuning
from sparsecov.gcv.variational import tune

__all__ = ["Failure", "Penalty", "Tuning", "tune", "tune_black_box"]
