"""The files that `sparsecov residuals` writes, and the checks that come before the fit."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from sparsecov._atomic import replacing
from sparsecov.cli.options import check_outputs
from sparsecov.errors import InputError, warn
from sparsecov.geometry.grid import Grid
from sparsecov.residuals import ErrorModel, MethodComparison, ResidualFit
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
class Files:
    """The attributes are the command's options."""

    paths: tuple[Path, ...]
    output: Path | None
    bias_output: Path | None
    plot: Path | None
    removed: Path | None
    grid: Path | None
    var: str | None
    sel: tuple[str, ...]
    region: Region | None
    resolution: float | None
    level: float | None
    component: Literal["rotational", "divergent"] | None
    units: str | None

    def check(self, frame: pd.DataFrame, model: ErrorModel) -> None:
        """Refuse now what would fail after a long fit."""
        inputs = [*self.paths, self.grid]
        check_outputs(inputs, self.output, self.bias_output, self.removed, figure_path=self.plot)
        regular = self.region or self.resolution
        if not self.output and (
            self.component or (not self.bias_output and (self.grid or regular))
        ):
            raise InputError("--grid, --region, --resolution and --component shape -o; give it")
        if (self.grid and regular) or (not self.grid and (self.var or self.sel)):
            raise InputError(
                "give --grid (perhaps with --var and --sel) or else --region and --resolution; "
                "--column and --where choose within the table"
            )
        self._check_choice(frame, bool(model.winds or "value" not in frame))
        if self.grid:
            _ = self._given_grid
        elif regular:
            regular_grid(self._region(frame), self.resolution or 90.0)

    def write(
        self, fit: ResidualFit, model: ErrorModel, comparison: MethodComparison | None
    ) -> None:
        if self.bias_output:
            self._write_bias(self.bias_output, fit, model)
        if self.output:
            from sparsecov.covariance.base import copy_with
            from sparsecov.io.model import save

            covariance = fit.covariance_on(
                self._described(self._grid_for(fit), model),
                level=self.level,
                component=self.component,
            )
            inputs = ", ".join(path.name for path in self.paths)
            save(copy_with(covariance, attrs={"input_files": inputs}), self.output)
            logger.info("wrote %s on %s", self.output, covariance.grid)
            if model.lognormal:
                warn(
                    f"{self.output} is the covariance of the logarithm, so give an analysis the "
                    "logarithms of the background and the observations"
                )
        if self.plot:
            from sparsecov.plot.figures import new_figure, save_figure
            from sparsecov.plot.residuals import plot_residual_covariance, plot_vertical_errors

            shown, units = comparison or fit, None if model.lognormal else self.units
            if self.level is None and len(layers_of(fit)[0]) > 1:
                figure = plot_vertical_errors(shown, units=units)
            else:
                figure = new_figure(7, 4.2)
                plot_residual_covariance(shown, level=self.level, units=units, ax=figure.subplots())
            save_figure(figure, self.plot)
        if self.removed:
            with replacing(self.removed) as partial:
                fit.removed.map(_inert).rename(columns=_inert).to_csv(partial, index=False)

    def _write_bias(self, path: Path, fit: ResidualFit, model: ErrorModel) -> None:
        from sparsecov.io.gridded import write_gridded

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

    def _check_choice(self, frame: pd.DataFrame, winds: bool) -> None:
        levels = sorted(frame["level"].dropna().unique()) if "level" in frame else []
        if self.level is not None and not (self.output or self.bias_output or self.plot):
            raise InputError("--level is for -o and --plot; --where level=... fits one level")
        wanted = self.level is not None or (len(levels) > 1 and (self.output or self.bias_output))
        known = self.level is not None and np.isclose(self.level, levels, 1e-6, 0).any()
        if wanted and not known:
            listed = ", ".join(f"{level:g}" for level in levels[:20]) or "none"
            raise InputError(f"give --level one of the table's levels: {listed}")
        if self.output and winds != (self.component is not None):
            raise InputError("-o needs --component for winds, and takes none for a scalar")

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


def with_observation(frame: pd.DataFrame, choices: dict[str, str]) -> pd.DataFrame:
    """The table with its observation or its forecast under that name, whatever it was called."""
    from sparsecov.io.tables.columns import Roles

    for role in "observation", "forecast":
        chosen = {key: name for key, name in choices.items() if key == role}
        if column := Roles("the table", list(frame.columns), chosen, {}).get(role):
            return frame.assign(**{role: frame[column]})
    return frame


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would take for a formula stays text behind an apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell
