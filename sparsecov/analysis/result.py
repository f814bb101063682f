"""What every solver returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices, Seed, is_labelled, whole_number
from sparsecov.analysis.background import (
    WholeFields,
    completed,
    outside_of,
    scalar_coordinates,
    whole_fields,
)
from sparsecov.analysis.gain import Gain
from sparsecov.analysis.problem import Problem
from sparsecov.analysis.transformed import error_fields, reported
from sparsecov.covariance.base import Covariance, copy_with
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.quantities import Place
from sparsecov.geometry.transforms import from_transformed, logged, warn_if_negative

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class History:
    """The cost J and the norm of its gradient, at the background and after each iteration."""

    cost: Floats
    gradient_norm: Floats

    @property
    def iterations(self) -> int:
        return len(self.cost) - 1

    def __repr__(self) -> str:
        return (
            f"History({self.iterations} iterations, cost {self.cost[0]:.6g} to {self.cost[-1]:.6g})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """An analysis. Its fields come in the layout of the background, or else as vectors (n,).

    In cells that are no variables, the analysis is the background and its variance is NaN.
    With a transform it is the median, and its variance the mean square error, in the user's units.

    Attributes:
        analysis, increment: x_a and x_a − x_b.
        variance: the error variance of x_a; None for successive corrections, and for 3D-Var
            without draws.
        innovation, residual: y − Hx_b and y − Hx_a, for the observations that were used.
        n_outside, n_on_land: how many observations were left out, and why.
        method: the solver that ran.
        grid: where the variables lie, or None.
        chi_square: dᵀ(HBHᵀ + R)⁻¹d / p for innovations d, near 1 if B and R are right;
            None for local interpolation and successive corrections.
        covariance: the error covariance with x_a as its mean; exact analyses only.
        history: the convergence of 3D-Var.
        variance_relative_error: the relative standard error of a variance that comes from draws.
    """

    analysis: Any
    increment: Any
    variance: Any
    innovation: Floats
    residual: Floats
    n_outside: int
    n_on_land: int
    method: str
    grid: Grid | None
    chi_square: float | None = None
    covariance: Covariance | None = None
    history: History | None = None
    variance_relative_error: float | None = field(default=None, kw_only=True)
    _state: Layout | None = field(default=None, kw_only=True)
    # Of several quantities, the one that each used observation is of.
    _observed: Indices | None = field(default=None, kw_only=True)
    _gain: Gain | None = field(default=None, kw_only=True)
    _whole: WholeFields = field(default=(), kw_only=True)
    _scalars: Mapping[str, Any] | None = field(default=None, kw_only=True)
    # With a transform: x_b, x_a and its variance as the model holds them.
    _transformed: tuple[Floats, Floats, Floats | None] | None = field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """The gain holds B and the user's H, which may be huge, or not pickle at all."""
        return {**vars(self), "_gain": None}

    @classmethod
    def _of(
        cls, problem: Problem, method: str, increment: Floats, variance: Floats | None, **more: Any
    ) -> Analysis:
        layout = problem.layout

        def laid_out(name: str, values: Floats) -> Any:
            result = problem.laid_out(name, values)
            if is_labelled(result):
                return result.rename(name).assign_attrs(field_attrs(name, layout.layers[0].place))
            for quantity in layout.quantities if isinstance(result, Mapping) else ():
                result[quantity.name].attrs |= field_attrs(name, quantity.places[0])
            return result

        if more.get("covariance") is not None:
            more["covariance"] = copy_with(more["covariance"], layout=layout)
        state, operator = problem.background + increment, problem.operator
        innovation, residual = problem.innovation, problem.innovation - operator @ increment
        warn_if_negative(layout, state, problem.background, "the analysis")
        if logged(layout):
            more["_transformed"] = problem.background, state, variance
            innovation, residual = (
                np.asarray(problem.values) - reported(layout, operator, operator @ logs)
                for logs in (problem.background, state)
            )
            if variance is not None:
                variance = error_fields(layout, state, variance)["variance"]
            state = from_transformed(layout, state)
            increment = state - from_transformed(layout, problem.background)
        return cls(
            laid_out("analysis", state),
            laid_out("increment", increment),
            None if variance is None else laid_out("variance", variance),
            innovation,
            residual,
            problem.n_outside,
            problem.n_on_land,
            method,
            layout.grid,
            _state=layout if layout.state else None,
            _observed=_quantity_of_rows(layout, problem.operator),
            _whole=whole_fields(layout, problem.given),
            _scalars=scalar_coordinates(layout, problem.given),
            **more,
        )

    @property
    def n_used(self) -> int:
        """The number of observations that were used."""
        return len(self.innovation)

    def sample(self, n_samples: int = 1, *, rng: Seed = None) -> Any:
        """Draw states from the posterior, along a new first axis."""
        if self.covariance is not None:
            samples = self.covariance.sample(n_samples, rng=rng)
        elif self._gain is not None:
            errors = self._gain.draws(whole_number(n_samples, "n_samples", minimum=1), rng)
            state = self._transformed[1] if self._transformed else self._fields()["analysis"]
            layout, samples = layout_of_analysis(self), state + np.concatenate(list(errors))
            warn_if_negative(layout, samples, state, "these draws")
            samples = from_transformed(layout, samples)
        else:
            raise InputError(
                f"this {self.method} analysis has no posterior; use the exact analysis or 3D-Var "
                "to sample, and 3D-Var's before it is pickled"
            )
        if isinstance(self.analysis, Mapping) or (self._state and is_labelled(self.analysis)):
            dataset = layout_of_analysis(self).to_dataset(samples)
            for name, whole in zip(list(dataset), self._whole, strict=False):
                dataset[name] = completed(dataset[name], "samples", whole)
            return dataset if isinstance(self.analysis, Mapping) else next(iter(dataset.values()))
        whole = next(iter(self._whole), None)
        if self.grid is not None and is_labelled(self.analysis):
            labelled = completed(self.grid.to_xarray(samples, name="samples"), "samples", whole)
            return labelled.assign_attrs(field_attrs("samples", self.grid))
        if self.grid is not None and np.ndim(self.analysis) == 2:
            return completed(self.grid.unpack(samples), "samples", whole)
        return samples

    def to_xarray(self) -> xr.Dataset:
        """Return `analysis`, `increment` and any `variance` on the input's coordinates.

        Of several quantities, they are NAME_analysis, NAME_increment and NAME_variance.
        With a transform, `lower` and `upper` bound the 95% interval.
        """
        if not (layout := layout_of_analysis(self)).quantities:
            raise InputError("the covariance has no grid to lay the analysis on; give it one")
        dataset = layout.named_fields(fields := self._fields(), field_attrs)
        for quantity, whole in zip(layout.quantities, self._whole, strict=False):
            for kind in fields:
                name = layout.field_name(quantity, kind)
                dataset[name] = completed(dataset[name], kind, whole)
        scalars = {k: c for k, c in scalars_of(self).items() if k not in dataset.variables}
        return dataset.assign_coords(scalars).assign_attrs(self._summary())

    def _fields(self) -> dict[str, Floats]:
        """The fields that exist, as vectors (n,)."""
        fields = {"analysis": self.analysis, "increment": self.increment, "variance": self.variance}
        layout = layout_of_analysis(self)
        found = {name: layout.match_one(v, name)[0] for name, v in fields.items() if v is not None}
        if self._transformed and (variance := self._transformed[2]) is not None:
            found |= error_fields(layout, self._transformed[1], variance)
        return found

    def _places_set_aside(self, quantity: int) -> dict[str, tuple[Floats, Floats]]:
        """Where a quantity's "rejected" and "withheld" observations lie."""
        return {}

    def _summary(self) -> dict[str, Any]:
        figures = {
            "method": self.method,
            "n_used": self.n_used,
            "n_outside": self.n_outside,
            "n_on_land": self.n_on_land,
            "innovation_mean": float(self.innovation.mean()),
            "innovation_rms": float(np.sqrt(np.mean(self.innovation**2))),
            "residual_rms": float(np.sqrt(np.mean(self.residual**2))),
            "chi_square": self.chi_square,
            "iterations": None if self.history is None else self.history.iterations,
            "variance_relative_error": self.variance_relative_error,
        }
        return {name: value for name, value in figures.items() if value is not None}

    def __repr__(self) -> str:
        figures = self._summary()
        return (
            f"Analysis({self.method}; {self.n_used} observations used, {self.n_outside} outside, "
            f"{self.n_on_land} on land; rms departure {figures['innovation_rms']:.4g} before, "
            f"{figures['residual_rms']:.4g} after)"
        )


_LONG_NAMES = {
    "analysis": "analysis",
    "increment": "analysis minus background",
    "variance": "analysis error variance",
    "lower": "lower end of the 95% interval",
    "upper": "upper end of the 95% interval",
    "samples": "samples from the posterior",
}


def _quantity_of_rows(layout: Layout, operator: Any) -> Indices | None:
    if len(layout.state) < 2 or not sp.issparse(operator):
        return None
    ends = [run.stop for _, run in layout.by_quantity()]
    return np.searchsorted(ends, abs(operator).argmax(axis=1), side="right")


def observed_quantities_of(result: Analysis) -> Indices | None:
    return result._observed


def beyond_the_variables(result: Analysis, name: str) -> WholeFields:
    """For each quantity, what the field `name` holds in the cells that are no variables."""
    return [outside_of(name, whole) for whole in result._whole]


def scalars_of(result: Analysis) -> Mapping[str, Any]:
    """The background's time and other scalar coordinates."""
    return result._scalars or {}


def layout_of_analysis(result: Analysis) -> Layout:
    if result._state is not None:
        return result._state
    return Layout.of(result.grid) if result.grid else Layout(np.size(result.analysis))


def field_attrs(name: str, grid: Place | None) -> dict[str, str]:
    """The description and the units of one of an analysis's fields."""
    attrs = {"long_name": _LONG_NAMES[name]}
    if grid is not None and (units := str(grid.attrs.get("units", ""))):
        attrs["units"] = f"({units})^2" if name == "variance" else units
    return attrs


def summary_of(result: Analysis) -> dict[str, Any]:
    return result._summary()


def transformed_of(result: Analysis) -> tuple[Floats, Floats, Floats | None] | None:
    return result._transformed


def gain_of(result: Analysis) -> Gain | None:
    return result._gain


def places_set_aside(result: Analysis, quantity: int) -> dict[str, tuple[Floats, Floats]]:
    return result._places_set_aside(quantity)


fields_of = Analysis._fields


analysis_of = Analysis._of
