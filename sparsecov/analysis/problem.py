"""The checked ingredients that every solver starts from: B, H, R, x_b and y."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from sparsecov._arrays import Floats, finite_array
from sparsecov.analysis.background import StoredBackground, completed
from sparsecov.analysis.operator import ObservationOperator
from sparsecov.analysis.transformed import transformed_reports
from sparsecov.covariance.base import Covariance, layout_of, require_covariance
from sparsecov.covariance.dense import DenseCovariance
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.errors import InputError, NoObservationsError, warn
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.transforms import to_transformed
from sparsecov.linalg.memory import require_memory

# An ObservationOperator, a dense or sparse matrix (p, n), or a LinearOperator with its adjoint.
OperatorLike = Any
# R: one variance, a variance for each observation, or a Covariance.
ErrorLike = ArrayLike | Covariance


@dataclass(frozen=True, eq=False)
class Problem:
    """One analysis, reduced to the observations that can be used.

    Attributes:
        operator: H, a `csr_array` or a `LinearOperator`.
        errors: R.
        innovation: y − Hx_b.
        relabel: puts a state (n,) into the layout in which the background came.
        given, values: the background and y as they came. All else is transformed like B.
    """

    operator: Any
    errors: Covariance
    background: Floats
    innovation: Floats
    layout: Layout
    n_outside: int
    n_on_land: int
    relabel: Callable[[Floats], Any]
    given: Any = None
    values: Floats | None = None

    @classmethod
    def of(
        cls,
        covariance: Covariance,
        operator: OperatorLike,
        values: ArrayLike,
        error_variance: ErrorLike,
        background: ArrayLike | None = None,
    ) -> Problem:
        """Check everything, and warn of observations that are left out."""
        require_covariance(covariance, "B")
        matrix = checked_operator(operator, covariance.size)
        used, n_outside, n_on_land = np.ones(matrix.shape[0], dtype=bool), 0, 0
        if isinstance(operator, ObservationOperator):
            used, n_outside, n_on_land = usable(operator), operator.n_outside, operator.n_on_land
        if not len(used):
            raise InputError("there are no observations to analyse")
        observed = np.atleast_1d(finite_array(values, "values"))
        if observed.shape != used.shape:
            raise InputError(
                f"expected one value for each of the operator's {len(used)} observations, "
                f"not shape {observed.shape}"
            )
        errors = error_covariance(error_variance, used)
        state, relabel = _background(covariance, background)
        layout, observed = layout_of(covariance), observed[used]
        held, errors = transformed_reports(layout, matrix, observed, errors, state)
        innovation = held - finite_array(matrix @ state, "the operator's result")
        return cls(
            matrix,
            errors,
            state,
            innovation,
            layout,
            n_outside,
            n_on_land,
            relabel,
            background,
            observed,
        )

    def laid_out(self, field: str, values: Floats) -> Any:
        """A field (n,) of the analysis like the background, which fills the other cells."""
        result = self.relabel(values)
        return result if result is values else completed(result, field, self.given)

    def sparse_operator(self, method: str) -> sp.csr_array:
        """H, for a `method` that needs to know which variables each observation touches."""
        if not sp.issparse(self.operator):
            raise InputError(
                f"{method} needs the operator's entries; give a matrix or an "
                "ObservationOperator in place of the LinearOperator"
            )
        return self.operator


def usable(operator: ObservationOperator) -> NDArray[np.bool_]:
    """Return which observations can be used, with a warning if some cannot."""
    used = operator.used
    causes = f"{operator.n_outside} outside the domain and {operator.n_on_land} on land"
    if not used.any():
        raise NoObservationsError(
            f"none of the {len(used)} observations can be used ({causes}); check their "
            "positions against the model's region"
        )
    if not used.all():
        warn(f"left out {np.count_nonzero(~used)} of {len(used)} observations: {causes}")
    return used


def checked_operator(operator: OperatorLike, size: int) -> Any:
    """Return H as a `csr_array`, or as a `LinearOperator` whose adjoint has been tested."""
    if isinstance(operator, ObservationOperator):
        operator = operator.matrix
    if not isinstance(operator, LinearOperator):
        if not sp.issparse(operator):
            operator = finite_array(operator, "the operator", ndim=2)
        operator = sp.csr_array(operator, copy=True)
        try:
            operator.check_format(full_check=True)
        except ValueError as error:
            raise InputError(f"the operator is not a valid sparse matrix: {error}") from None
        operator.data = finite_array(operator.data, "the operator")
        operator.sum_duplicates()
    if operator.shape[1:] != (size,):
        raise InputError(
            f"the operator must have shape (observations, {size}), not {operator.shape}; "
            "build it on the covariance's grid"
        )
    if isinstance(operator, LinearOperator):
        _require_adjoint(operator)
    return operator


def error_covariance(error_variance: ErrorLike, used: NDArray[np.bool_]) -> Covariance:
    """Return R for the `used` observations, given R for all of them."""
    if isinstance(error_variance, Covariance):
        if error_variance.size != len(used):
            raise InputError(
                f"the error covariance has {error_variance.size} variables, but there are "
                f"{len(used)} observations"
            )
        if used.all():
            return error_variance
        if isinstance(error_variance, DiagonalCovariance):
            return DiagonalCovariance(error_variance.diagonal()[used])
        return DenseCovariance(dense_matrix(error_variance)[np.ix_(used, used)])
    return DiagonalCovariance(error_variances(error_variance, len(used))[used])


def error_variances(error_variance: ArrayLike, count: int) -> Floats:
    """Return a positive variance for each of `count` observations."""
    variance = finite_array(error_variance, "error_variance")
    if variance.shape not in ((), (count,)):
        raise InputError(
            f"error_variance must be a number or have shape ({count},), not {variance.shape}; "
            "give correlated errors as a Covariance"
        )
    if np.any(variance <= 0):
        raise InputError("observation errors must be positive; give exact data a small error")
    return np.broadcast_to(variance, (count,))


def dense_matrix(errors: Covariance) -> Floats:
    """Return R whole."""
    require_memory(
        24.0 * errors.size**2,
        f"the error covariance of {errors.size} observations",
        "thin them, or treat their errors as independent",
    )
    return errors.matvec(np.eye(errors.size))


def _require_adjoint(operator: LinearOperator) -> None:
    """A wrong adjoint gives a plausible but wrong analysis, so one product is spent on it."""
    rng = np.random.default_rng(0)
    observed, state = (rng.standard_normal(length) for length in operator.shape)
    try:
        back = operator.rmatvec(observed)
    except RuntimeError as error:
        raise InputError(f"the operator's adjoint failed ({error}); give it an rmatvec") from None
    forward = operator.matvec(state)
    scale = np.linalg.norm(forward) + np.linalg.norm(back)
    if not abs(forward @ observed - state @ back) <= 1e-5 * scale:
        raise InputError(
            "the operator fails the adjoint test ⟨Hx, y⟩ = ⟨x, Hᵀy⟩; its matvec must be "
            "linear, and its rmatvec the transpose"
        )


def background_vector(covariance: Covariance, background: Any) -> Floats:
    """x_b (n,), from any form that the solvers take."""
    return _background(covariance, background)[0]


def _background(covariance: Covariance, background: Any) -> tuple[Floats, Callable[[Floats], Any]]:
    if background is None:
        return covariance.mean, np.asarray
    if isinstance(background, StoredBackground):
        background = background.unknowns
    background, relabel = layout_of(covariance).match_one(background, "the background")
    if np.ndim(background) == 0:
        background = np.full(covariance.size, background)
    if np.shape(background) != (covariance.size,):
        raise InputError(
            f"the background must be one state of {covariance.size} variables or one field on "
            f"the model's grid, not shape {np.shape(background)}; select one time and level"
        )
    state = finite_array(background, "the background, in the model's cells,")
    return to_transformed(layout_of(covariance), state, "the background"), relabel
