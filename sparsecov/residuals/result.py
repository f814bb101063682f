"""What a fit returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, is_labelled
from sparsecov.covariance.anisotropic import AnisotropicCovariance
from sparsecov.covariance.base import Covariance, copy_with
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.covariance.parameter import SKEWED_POWER, Parameter, estimated, parameter_figures
from sparsecov.errors import InputError
from sparsecov.residuals import fitted
from sparsecov.residuals.data.reports import Reports, codes
from sparsecov.residuals.methods.binned import bins_of
from sparsecov.residuals.model.choices import is_lognormal
from sparsecov.residuals.model.parameters import Estimate
from sparsecov.residuals.model.terms import Terms
from sparsecov.residuals.output_grids import grid_of_array, places_of
from sparsecov.residuals.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class ResidualFit:
    """Error covariance parameters, estimated from residuals.

    Attributes:
        method: "ml", "pairwise", "gcv" or "hl".
        parameters: each `Parameter` by name; levels stand in brackets, as in "sigma_f[500]".
        correlations: the correlations between the estimates of the free parameters.
        cost: eq. 31, 33 or B10 at the estimate; for "hl", the mean squared misfit of the bins.
        n_residuals, n_times: what the fit used; a wind is two residuals.
        dof: `n_residuals`, less what the bias took.
        iterations: the steps of the search.
        solver: which factorizations were used.
        removed: the rows that the gross-error check took out, each with its `deviation`.
    """

    method: str
    parameters: dict[str, Parameter]
    correlations: pd.DataFrame
    cost: float
    n_residuals: int
    n_times: int
    dof: float
    iterations: int
    solver: str
    removed: pd.DataFrame
    _problem: Problem = field(repr=False)
    _estimate: Estimate = field(repr=False)

    @classmethod
    def _of(cls, problem: Problem, estimate: Estimate, removed: pd.DataFrame) -> ResidualFit:
        space, reports = problem.space, problem.reports
        on_bound = space.on_bound(estimate.x)
        spread = np.where(on_bound, np.nan, np.sqrt(estimate.covariance.diagonal()))
        values, errors = space.values(estimate.x), spread * space.slopes(estimate.x)
        parameters = {
            slot.name: Parameter(float(value), math.nan, fixed=True)
            for slot, value in zip(space.slots, values, strict=True)
        }
        # A few slow patterns then make up the error of a scalar's σ_f.
        skewed = problem.whiteness.memory and not reports.winds
        dofs = np.broadcast_to(estimate.dof, len(errors))
        for k, slot in enumerate(space.slots[index] for index in space.free):
            power = slot.power if space.logarithmic[k] else 1.0
            if skewed and slot.role == "sigma" and power == 0:
                power = SKEWED_POWER
            found = estimated(
                values[space.free[k]], errors[k], dof=dofs[k], power=power, limits=slot.limits
            )
            parameters[slot.name] = replace(found, on_bound=bool(on_bound[k]))
        with np.errstate(invalid="ignore"):
            correlations = estimate.covariance / np.outer(spread, spread)
        return cls(
            problem.settings.method,
            parameters,
            pd.DataFrame(correlations, index=space.names, columns=space.names),
            float(estimate.cost),
            len(reports),
            reports.n_times,
            float(problem.dof),
            estimate.iterations,
            estimate.solver,
            removed,
            problem,
            estimate,
        )

    def to_pandas(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """Each parameter's value, standard_error and interval from lower to upper."""
        errors = [p.standard_error for p in self.parameters.values()]
        lower, upper = zip(
            *(p.interval(confidence=confidence) for p in self.parameters.values()), strict=True
        )
        columns = {"value": self._values, "standard_error": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=pd.Index(list(self.parameters), name="parameter"))

    @property
    def lag_one_correlation(self) -> float:
        """Of the residuals from one time to the next; NaN if too few times repeat a place."""
        return self._problem.whiteness.lag_one

    @property
    def whiteness_p_value(self) -> float:
        """The chance of so strong a correlation in time if the times were independent."""
        return self._problem.whiteness.p_value

    @property
    def errors_from(self) -> str | None:
        """What gave the standard errors: "likelihood", "times", "blocks of times" or nothing."""
        return self._estimate.errors_from or None

    @cached_property
    def bias(self) -> pd.DataFrame:
        """The estimated mean of each report that was used, under the table's own row labels."""
        problem, reports = self._problem, self._problem.reports
        mean = problem.bias(self._values)
        rows, place = np.unique(reports.row, return_inverse=True)
        names = ["u", "v"] if reports.winds else ["value"]
        means = np.full((len(rows), len(names)), np.nan)
        means[place, reports.component] = mean
        return pd.DataFrame(means, index=reports.table.index[rows], columns=names)

    def bias_on(
        self,
        grid: Any = None,
        *,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        level: float | None = None,
        component: Literal["u", "v"] | None = None,
    ) -> Floats:
        """The bias (n,) as a smooth field, on a grid as in `covariance_on` or at `lat`, `lon`.

        Station means are smoothed by successive corrections. Both kinds are NaN far from any
        report. `component` is for a wind.
        """
        problem, reports = self._problem, self._problem.reports
        if component not in (("u", "v") if reports.winds else (None,)):
            raise InputError("choose the component u or v for a wind, and none for a scalar")
        quantity = 2 * reports.level_index(level) + (component == "v")
        raw, mean = replace(reports, value=problem.raw), problem.bias(self._values)
        return problem.settings.bias.field(raw, mean, quantity, *places_of(grid, lat, lon))

    @property
    def anisotropy(self) -> dict[str, float] | None:
        """The axis_ratio and azimuth of `AnisotropicCovariance`, if the model has them."""
        formula = self._problem.formula
        for term in formula.terms if isinstance(formula, Terms) else ():
            if term.stretch is not None:
                ellipse = term.stretch.ellipse(self._values)
                return {name: ellipse[name] for name in ("axis_ratio", "azimuth")}
        return None

    def vertical_covariance(
        self, *, error: Literal["forecast", "observation"] = "forecast"
    ) -> pd.DataFrame:
        """The covariance of one error between the levels at a place; for a wind, of u or of v."""
        return fitted.in_a_column(self._problem, self._values, error)

    @cached_property
    def places(self) -> pd.DataFrame:
        """The variables of `covariance`: the reports' distinct places, levels and components."""
        sites = self._sites
        columns: dict[str, Any] = {"lat": sites.lat, "lon": sites.column("lon")}
        if len(sites.levels) > 1:
            columns["level"] = np.array(sites.levels)[sites.level]
        if sites.winds:
            columns["component"] = np.array(["u", "v"])[sites.component]
        return pd.DataFrame(columns)

    @cached_property
    def covariance(self) -> Covariance:
        """The forecast-error covariance at `places`. For an analysis, see `covariance_on`."""
        sites = self._sites
        if len(sites.levels) == 1 and not sites.winds:
            return self.covariance_on(lat=sites.lat, lon=sites.column("lon"))
        return copy_with(
            fitted.between_sites(self._problem, self._values, sites), attrs=self._attrs()
        )

    def covariance_on(
        self,
        grid: Any = None,
        *,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        level: float | None = None,
        component: Literal["rotational", "divergent"] | None = None,
    ) -> IsotropicCovariance | AnisotropicCovariance:
        """The forecast-error covariance of one level, on a grid or at points `lat`, `lon`.

        Args:
            grid: a `Grid`, or a DataArray whose cells without NaN become the variables.
            component: for a wind, whether to take the stream function or the velocity
                potential, in the wind's units times meters.
        """
        if is_labelled(grid):
            grid = grid_of_array(grid)
        where = {"grid": grid, "lat": lat, "lon": lon}
        covariance = fitted.on_one_level(self._problem, self._values, level, component, **where)
        chosen: dict[str, Any] = {"level": level, "component": component}
        attrs = self._attrs() | {key: value for key, value in chosen.items() if value is not None}
        # An analysis takes a plain sigma_o for its observations' error, in the field's units.
        reports, parameters = self._problem.reports, attrs["parameters"]
        noise = parameters.get(reports.label("sigma_o", reports.level_index(level)))
        if component is not None or np.any(reports.weight != 1):
            if "sigma_o" in parameters:
                name = "sigma_o_factor" if component is None else "sigma_o_wind"
                parameters[name] = parameters.pop("sigma_o")
        elif noise is not None:
            parameters["sigma_o"] = noise
        return copy_with(covariance, attrs=attrs)

    def binned(
        self,
        *,
        level: float | None = None,
        other_level: float | None = None,
        direction: Literal["along", "across"] | None = None,
    ) -> pd.DataFrame:
        """Covariance against distance: distance_km, covariance, standard_error and pairs.

        The first row is the variance, or with an `other_level` the covariance within soundings.
        An empty bin has NaN for its covariance. For a wind, `direction` chooses the components
        along or across the line between two reports. `attrs["dof"]` is that of the errors.
        """
        first, second, way = fitted.panel_of(self._problem.reports, level, other_level, direction)
        reports = self._problem.residuals(self._values)
        chosen = reports.take(np.isin(reports.level, (first, second)))
        return bins_of(self._problem, chosen).table(first, second, way)

    @property
    def _values(self) -> Floats:
        return self._problem.space.values(self._estimate.x)

    @cached_property
    def _sites(self) -> Reports:
        reports = self._problem.reports
        place = codes(reports.quantity, reports.lat, reports.lon)
        return reports.take(np.unique(place, return_index=True)[1])

    def _attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"estimator": "residuals", "method": self.method, "cost": self.cost}
        attrs |= {"n_residuals": self.n_residuals, "n_times": self.n_times}
        attrs["bias_model"] = self._problem.settings.bias.kind
        if is_lognormal(self._problem.settings.model):
            attrs["transform"] = "log"
        attrs["parameters"] = {name: parameter_figures(p) for name, p in self.parameters.items()}
        return attrs

    def __repr__(self) -> str:
        listed = "".join(f"\n  {name} = {value}" for name, value in self.parameters.items())
        return (
            f"ResidualFit({self.method}, {self.n_residuals} residuals at {self.n_times} times, "
            f"cost {self.cost:.8g}){listed}"
        )


def horizontal_part(
    fit: ResidualFit, level: float | None, component: Any = None
) -> tuple[float, Correlation]:
    return fitted.horizontal(fit._problem, fit._values, level, component)


def layers_of(fit: ResidualFit) -> tuple[tuple[float, ...], bool]:
    """The levels, and whether the residuals are winds."""
    return fit._problem.reports.levels, fit._problem.reports.winds


def fitted_curve(
    fit: ResidualFit,
    distance: Floats,
    level: float | None = None,
    other_level: float | None = None,
    direction: str | None = None,
) -> Floats | None:
    """The model for `binned` between different soundings; None for a user's own model."""
    problem = fit._problem
    if not isinstance(problem.formula, Terms):
        return None
    panel = fitted.panel_of(problem.reports, level, other_level, direction)
    return fitted.curve(problem, fit._values, panel, distance)
