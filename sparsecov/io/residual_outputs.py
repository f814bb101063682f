"""The files of a fit to residuals: its covariance and its bias on a grid, and its gross errors."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from sparsecov.covariance.base import copy_with
from sparsecov.errors import warn
from sparsecov.geometry.grid import Grid
from sparsecov.io.gridded import write_gridded
from sparsecov.io.model import save
from sparsecov.io.tables.columns import Roles
from sparsecov.io.tables.writing import write_csv
from sparsecov.residuals import ErrorModel, ResidualFit
from sparsecov.residuals.output_grids import (
    Region,
    grid_of_array,
    region_around,
    regular_grid,
    resolving_step,
)
from sparsecov.residuals.result import horizontal_part, layers_of

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FitOnGrid:
    """Puts the fit to the tables `paths` on the grid of a file, or else on a regular one."""

    paths: tuple[Path, ...]
    grid: Path | None
    var: str | None
    sel: tuple[str, ...]
    region: Region | None
    resolution: float | None
    level: float | None
    component: Literal["rotational", "divergent"] | None
    units: str | None

    def check_grid(self, frame: pd.DataFrame) -> None:
        """Refuse, before a long fit, a grid that cannot be made."""
        if self.grid:
            _ = self._given_grid
        elif self.region or self.resolution:
            regular_grid(self._region(frame), self.resolution or 90.0)

    def write_model(self, path: Path, fit: ResidualFit, model: ErrorModel) -> None:
        covariance = fit.covariance_on(
            self._described(self._grid_for(fit), model),
            level=self.level,
            component=self.component,
        )
        inputs = ", ".join(path.name for path in self.paths)
        save(copy_with(covariance, attrs={"input_files": inputs}), path)
        logger.info("wrote %s on %s", path, covariance.grid)
        if model.lognormal:
            warn(
                f"{path} is the covariance of the logarithm, so give an analysis the "
                "logarithms of the background and the observations"
            )

    def write_bias(self, path: Path, fit: ResidualFit, model: ErrorModel) -> None:

        grid, units = self._grid_for(fit), "1" if model.lognormal else self.units
        what = "log(observation / forecast)" if model.lognormal else "the residuals"
        attrs = {"long_name": f"mean of {what}"} | ({"units": units} if units else {})
        parts: dict[str, Any] = (
            {"bias_u": "u", "bias_v": "v"} if layers_of(fit)[1] else {"bias": None}
        )
        fields = {
            name: (fit.bias_on(grid, level=self.level, component=part), attrs)
            for name, part in parts.items()
        }
        about: dict[str, Any] = {"input_files": ", ".join(path.name for path in self.paths)}
        about |= {} if self.level is None else {"level": self.level}
        write_gridded(path, grid, fields, attrs=about)
        logger.info("wrote %s on %s", path, grid)

    @cached_property
    def _given_grid(self) -> Grid:
        from sparsecov.io.fields.opening import open_array

        assert self.grid is not None
        return grid_of_array(open_array([self.grid], var=self.var, sel=self.sel))

    def _region(self, frame: pd.DataFrame) -> Region:
        return self.region or region_around(frame["lat"].to_numpy(), frame["lon"].to_numpy())

    def _grid_for(self, fit: ResidualFit) -> Grid:
        if self.grid:
            return self._given_grid
        component = self.component or ("rotational" if layers_of(fit)[1] else None)
        region, rho = self._region(fit.places), horizontal_part(fit, self.level, component)[1]
        shortest = rho.length_km / (fit.anisotropy or {}).get("axis_ratio", 1) ** 0.5
        return regular_grid(region, self.resolution or resolving_step(shortest, region))

    def _described(self, grid: Grid, model: ErrorModel) -> Grid:
        if model.lognormal:
            return replace(grid, name=grid.name and f"log_{grid.name}", attrs={"units": "1"})
        if self.component:
            name = "stream_function" if self.component == "rotational" else "velocity_potential"
            return replace(
                grid, name=name, attrs={"units": f"m {self.units}"} if self.units else {}
            )
        return replace(grid, attrs=grid.attrs | {"units": self.units}) if self.units else grid


def write_removed(path: Path, fit: ResidualFit) -> None:
    write_csv(path, fit.removed)


def with_observation(frame: pd.DataFrame, choices: dict[str, str]) -> pd.DataFrame:
    """The table with its observation or its forecast under that name, whatever it was called."""

    for role in "observation", "forecast":
        chosen = {key: name for key, name in choices.items() if key == role}
        if column := Roles("the table", list(frame.columns), chosen, {}).get(role):
            return frame.assign(**{role: frame[column]})
    return frame
