"""The fit in scikit-learn's form, for its cross-validation. scikit-learn is not required."""

from typing import Any, Self

from numpy.typing import ArrayLike

from sparsecov._arrays import finite_array
from sparsecov.errors import InputError
from sparsecov.geometry.graph import Graph
from sparsecov.selection.fit import fit_precision

_PARAMETERS = ("graph", "shrinkage")


class PrecisionEstimator:
    """`fit_precision` as an estimator for `cross_val_score` and `GridSearchCV`.

    Args:
        graph: where the precision matrix may be nonzero.
        shrinkage: as for `fit_precision`.

    Attributes:
        precision_: the sparse precision matrix (n, n).
        location_: the mean of the training samples (n,).
        model_: the fitted `Covariance`.
    """

    def __init__(self, graph: Graph, *, shrinkage: float = 0.0) -> None:
        self.graph = graph
        self.shrinkage = shrinkage

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit samples (N, n); `y` is ignored."""
        samples = finite_array(X, "X", ndim=2)
        self.model_ = fit_precision(samples, self.graph, shrinkage=self.shrinkage).covariance
        self.precision_ = self.model_.precision
        self.location_ = self.model_.mean
        self.n_features_in_ = self.model_.size
        return self

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Return the mean Gaussian log-density of samples (N, n); higher is better."""
        if not hasattr(self, "model_"):
            raise InputError("the estimator has not been fitted; call fit first")
        return self.model_.score(finite_array(X, "X", ndim=2))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments."""
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **parameters: Any) -> Self:
        """Change the constructor's arguments."""
        if unknown := sorted(parameters.keys() - set(_PARAMETERS)):
            raise InputError(f"the parameters are graph and shrinkage, not {', '.join(unknown)}")
        vars(self).update(parameters)
        return self

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is there to be imported.
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __repr__(self) -> str:
        return f"PrecisionEstimator({self.graph!r}, shrinkage={self.shrinkage!r})"
