"""The files that `sparsecov residuals` writes, and the checks that come before the fit."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from sparsecov.cli.options import check_outputs
from sparsecov.errors import InputError
from sparsecov.io.residual_outputs import FitOnGrid, write_removed
from sparsecov.residuals import ErrorModel, MethodComparison, ResidualFit
from sparsecov.residuals.result import layers_of


@dataclass(frozen=True)
class Files(FitOnGrid):
    """The attributes are the command's options."""

    output: Path | None
    bias_output: Path | None
    plot: Path | None
    removed: Path | None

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
        self.check_grid(frame)

    def write(
        self, fit: ResidualFit, model: ErrorModel, comparison: MethodComparison | None
    ) -> None:
        if self.bias_output:
            self.write_bias(self.bias_output, fit, model)
        if self.output:
            self.write_model(self.output, fit, model)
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
            write_removed(self.removed, fit)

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
