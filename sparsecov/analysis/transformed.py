"""Observations of quantities that a model holds as logarithms, and the errors of their analysis.

H interpolates the logarithms. An error σ in the user's units becomes σ times a slope of the
logarithm, taken at the value s nearest to the background that lies within 2σ of the report y.
So a precise report becomes log y ± σ/y, and one that noise alone may have made, which may be zero
or negative, is weighed at the background.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.special import exprel, ndtri

from sparsecov._arrays import Floats
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.covariance.scaled import ScaledCovariance
from sparsecov.errors import InputError, counted
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.logarithm import Transform
from sparsecov.geometry.transforms import from_transformed, logged

# In the report's own standard deviations: how far s may lie from it, and it below every value.
_REACH, _IMPOSSIBLE = 2.0, 5.0

Rows = NDArray[np.bool_]


def logged_rows(layout: Layout, operator: Any) -> list[tuple[Transform, Rows]]:
    """The transform of each logged quantity, and the rows of H that observe it."""
    found = []
    for quantity, run in logged(layout):
        if sp.issparse(operator):
            own = operator[:, run]
            rows, total = abs(own).sum(axis=1) > 0, abs(operator).sum(axis=1)
            if np.allclose([own.sum(axis=1)[rows], total[rows]], 1, atol=1e-5):
                found.append((quantity.transform, rows))
                continue
        raise InputError(
            f"the model holds the logarithm of {quantity.name}, so the operator must be a matrix "
            "that interpolates it alone, with positive weights that sum to 1; for any other, fit "
            "a model to the logarithms without a transform"
        )
    return found


def impossible(layout: Layout, operator: Any, values: Floats, variance: Floats) -> Rows:
    """Which reports lie too far below every value that the model can hold for noise to explain."""
    below = np.zeros(len(values), dtype=bool)
    for transform, rows in logged_rows(layout, operator):
        below |= rows & (values + transform.offset < -_IMPOSSIBLE * np.sqrt(variance))
    return below


def transformed_reports(
    layout: Layout, operator: Any, values: Floats, errors: Covariance, background: Floats
) -> tuple[Floats, Covariance]:
    """y (p,) and R as the model holds them, given the transformed background (n,)."""
    if not logged(layout):
        return values, errors
    variance = errors.diagonal()
    if count := np.count_nonzero(impossible(layout, operator, values, variance)):
        raise InputError(
            f"{counted(count, 'observation')} of a quantity that the model holds as a logarithm "
            f"cannot be transformed, being over {_IMPOSSIBLE:g} errors below zero; leave them out"
        )
    values, slope, expected = values.copy(), np.ones(len(values)), operator @ background
    for transform, rows in logged_rows(layout, operator):
        y, reach = values[rows] + transform.offset, _REACH * np.sqrt(variance[rows])
        s = np.clip(np.exp(expected[rows]), y - reach, np.maximum(y, 0) + reach)
        # Above s the chord, since the tangent would overshoot y; below, the tangent, as y may be 0.
        rise = np.log(np.maximum(y, s) / s)
        slope[rows] = 1 / (s * exprel(rise))
        values[rows] = np.log(s) + slope[rows] * (y - s)
    if isinstance(errors, DiagonalCovariance):
        return values, DiagonalCovariance(variance * slope**2)
    return values, ScaledCovariance(errors, variance * slope**2)


def reported(layout: Layout, operator: Any, values: Floats) -> Floats:
    """Transformed values (p,) at the reports, such as Hz, in the user's units."""
    values = np.array(values)
    for transform, rows in logged_rows(layout, operator):
        values[rows] = transform.inverse(values[rows])
    return values


def mean_square_error(logs: Floats, variance: Floats) -> Floats:
    """E(x − its median)² for log(x + offset) ~ N(logs, variance)."""
    with np.errstate(over="ignore"):
        return np.exp(2 * logs) * (
            np.expm1(2 * variance) - 2 * np.expm1(np.minimum(variance, 700) / 2)
        )


def error_fields(layout: Layout, state: Floats, variance: Floats) -> dict[str, Floats]:
    """Of a transformed analysis: its `variance`, and 95% bars, in the user's units."""
    half, squares = ndtri(0.975) * np.sqrt(np.maximum(variance, 0)), variance.copy()
    for _, run in logged(layout):
        squares[run] = mean_square_error(state[run], variance[run])
    lower, upper = from_transformed(layout, np.array([state - half, state + half]))
    return {"variance": squares, "lower": lower, "upper": upper}
