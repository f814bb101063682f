"""Every estimator of a field's covariance, scored on held-out samples."""

from sparsecov.comparison.result import Comparison, Score
from sparsecov.comparison.run import compare, fit_estimator

__all__ = ["Comparison", "Score", "compare", "fit_estimator"]
