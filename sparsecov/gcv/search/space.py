"""The grid of parameter values, and the search between its points."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize

from sparsecov._arrays import finite_array
from sparsecov.errors import ConvergenceError, InputError
from sparsecov.gcv.search.line_search import minimize_line
from sparsecov.linalg.memory import require_memory

Point = dict[str, Any]

# In steps of the grid.
_TOLERANCE = 2e-3
_EVALUATIONS_PER_PARAMETER = 200
_RESULT_NAMES = ("gcv", "gcv_standard_error", "gml", "unbiased_risk", "effective_dof", "sigma_o")


class Space:
    """Named axes of ascending values. An axis of integers has nothing between its values."""

    def __init__(self, parameters: Mapping[str, ArrayLike], *, reserved: str | None) -> None:
        if not isinstance(parameters, Mapping):
            raise InputError("parameters must map names to values, as in {'length': [1.0, 2.0]}")
        self.axes: dict[str, NDArray[Any]] = {}
        for name, values in parameters.items():
            if not isinstance(name, str) or name == reserved or name in _RESULT_NAMES:
                raise InputError(f"a parameter cannot be called {name!r} here; rename it")
            self.axes[name] = checked_axis(values, name)

    def points(self) -> list[Point]:
        count = math.prod(map(len, self.axes.values()))
        require_memory(400.0 * count, f"{count:,} combinations of parameters", "give fewer values")
        combinations = itertools.product(*(axis.tolist() for axis in self.axes.values()))
        return [dict(zip(self.axes, values, strict=True)) for values in combinations]

    def profile(self, name: str, scores: Sequence[float]) -> dict[float, float]:
        """For each value of one parameter, the least of the `points`' scores that have it."""
        table = np.reshape(scores, [len(axis) for axis in self.axes.values()])
        table = np.moveaxis(table, list(self.axes).index(name), 0)
        return dict(zip(self.axes[name].tolist(), map(np.min, table), strict=True))

    def refine(self, score: Callable[[Point], float], start: Point) -> Point:
        """Descend from the grid point `start`, within the grid; `score` should cache."""
        names = [n for n, axis in self.axes.items() if axis.dtype.kind == "f" and len(axis) > 1]
        if not names:
            return start
        ends = np.array([len(self.axes[name]) - 1 for name in names])
        origin = np.array([np.searchsorted(self.axes[name], start[name]) for name in names], float)

        def point_at(places: Any) -> Point:
            # Mirrored at the bounds, since clipping would flatten the simplex against them.
            folded = ends - np.abs(places % (2 * ends) - ends)
            return start | {
                n: _between(self.axes[n], u) for n, u in zip(names, folded, strict=True)
            }

        if len(names) == 1:
            near = np.arange(max(origin[0] - 1, 0), min(origin[0] + 1, ends[0]) + 1)
            found = minimize_line(
                lambda x: score(point_at(near[0] + np.log(x))),
                np.exp(near - near[0]),
                tolerance=_TOLERANCE,
            )
            return point_at(near[0] + np.log(found))
        result = minimize(
            lambda places: min(score(point_at(places)), 1e300),
            origin,
            method="Nelder-Mead",
            options={
                "initial_simplex": np.vstack([origin, origin + 0.4 * np.eye(len(names))]),
                "xatol": _TOLERANCE,
                "fatol": math.inf,
                "maxfev": _EVALUATIONS_PER_PARAMETER * len(names),
            },
        )
        if not result.success:
            raise ConvergenceError(
                f"the search for {', '.join(names)} did not settle in {result.nfev} steps; tune "
                "fewer parameters at once, or take the best of the grid with refine=False",
                point_at(result.x),
            )
        bound = np.round(result.x / ends) * ends
        snapped = point_at(np.where(np.abs(result.x - bound) < 5 * _TOLERANCE, bound, result.x))
        return snapped if math.isfinite(score(snapped)) else point_at(result.x)


def checked_axis(values: ArrayLike, name: str) -> NDArray[Any]:
    """Return the distinct values in ascending order, as integers if they came so."""
    axis = np.atleast_1d(finite_array(values, name))
    if axis.ndim != 1 or not axis.size:
        raise InputError(f"{name} must be a list of values to try, not shape {axis.shape}")
    return np.unique(axis.astype(np.int64) if np.asarray(values).dtype.kind in "iu" else axis)


def _between(axis: NDArray[Any], place: float) -> float:
    """The value at a fractional index: geometric between positive values, else linear."""
    if abs(place - round(place)) < 1e-9:
        return float(axis[round(place)])
    if axis[0] > 0:
        return math.exp(np.interp(place, np.arange(len(axis)), np.log(axis)))
    return float(np.interp(place, np.arange(len(axis)), axis))
