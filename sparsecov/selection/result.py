"""What a fit and a scan over graphs return."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import scipy.sparse as sp

from sparsecov.covariance.base import layout_of
from sparsecov.covariance.precision import SparsePrecision
from sparsecov.errors import EstimationError, InputError
from sparsecov.geometry.quantities import Place
from sparsecov.selection.newton.iteration import NewtonStep

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_FIGURES = (
    "neighbors",
    "n_parameters",
    "log_likelihood",
    "log_det_covariance",
    "aic",
    "bic",
    "converged",
    "iterations",
    "max_mismatch",
    "seconds",
    "shrinkage",
    "solver",
)


@dataclass(frozen=True, eq=False, repr=False)
class PrecisionFit:
    """A maximum-likelihood precision matrix that has met its certificate.

    Attributes:
        covariance: the estimate, with the samples' mean and the `nugget` of each variable.
        neighbors: the stencil, or None for another kind of graph.
        n_parameters: variables plus edges; the means are not counted.
        log_likelihood: of the samples themselves, even where shrinkage or a nugget was used.
        max_mismatch: the largest |Σ - S| on the graph in correlation units, with S shrunk and
            given its nugget.
        history: the Newton steps; in a fit by blocks, those of the block that took most.
        n_ensembles: how many ensembles each lost their own mean. The divisor, the likelihood and
            the BIC count that many samples fewer.
    """

    covariance: SparsePrecision
    neighbors: int | None
    n_samples: int
    n_parameters: int
    log_likelihood: float
    log_det_covariance: float
    max_mismatch: float
    shrinkage: float
    solver: str
    seconds: float
    history: tuple[NewtonStep, ...]
    n_ensembles: int = 0

    @property
    def precision(self) -> sp.csc_array:
        """K = Σ⁻¹, in the data's units."""
        return self.covariance.precision

    @property
    def converged(self) -> bool:
        """Always True: a fit that does not converge raises."""
        return True

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        independent = self.n_samples - self.n_ensembles
        return -2 * self.log_likelihood + self.n_parameters * math.log(independent)

    def to_xarray(self) -> xr.Dataset:
        """The mean, variance and nugget on the grid's coordinates; NAME_mean, ... for several."""
        model = self.covariance
        if not (layout := layout_of(model)).quantities:
            raise InputError("this fit has no grid; use covariance.mean and covariance.diagonal()")
        fields = {"mean": model.mean, "variance": model.diagonal(), "nugget": model.nugget}
        return layout.named_fields(fields, _field_attrs)

    def _figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIGURES}

    def _attrs(self) -> dict[str, Any]:
        """What the model file keeps of the fit."""
        figures = {name: value for name, value in self._figures().items() if value is not None}
        history = [asdict(line) for line in self.history]
        return {**figures, "n_samples": self.n_samples, "history": history}

    def __repr__(self) -> str:
        graph = "" if self.neighbors is None else f"{self.neighbors} neighbors, "
        return (
            f"PrecisionFit({self.covariance.size} variables, {graph}{self.n_parameters} "
            f"parameters, log_likelihood={self.log_likelihood:.8g}, "
            f"max_mismatch={self.max_mismatch:.1e})"
        )


def _field_attrs(name: str, place: Place) -> dict[str, str]:
    units = place.attrs.get("units")
    return {"units": units if name == "mean" else f"({units})^2"} if units else {}


@dataclass(frozen=True, eq=False)
class Failure:
    """A graph without a fit."""

    neighbors: int | None
    n_parameters: int | None
    seconds: float
    error: EstimationError

    def _figures(self) -> dict[str, Any]:
        known = {name: getattr(self, name) for name in ("neighbors", "n_parameters", "seconds")}
        return {**dict.fromkeys(_FIGURES), **known, "converged": False, "reason": str(self.error)}


@dataclass(frozen=True, eq=False, repr=False)
class NeighborScan:
    """Fits on several stencils, and the one that the criterion prefers.

    Attributes:
        selected: its number of neighbours.
        fits, failures: each stencil's `PrecisionFit`, or the error that it ended with.
        models: one dict of figures for each stencil, as in the paper's Table II.
        middle_correlations: with `check_correlations`, the mean correlation 4 to 10 cells apart of
            the `model` and the `samples`, and the `standard_error` of their difference.
    """

    selected: int
    criterion: str
    fits: dict[int, PrecisionFit]
    failures: dict[int, EstimationError]
    models: list[dict[str, Any]]
    middle_correlations: dict[str, float] | None = None

    @property
    def best(self) -> PrecisionFit:
        return self.fits[self.selected]

    @property
    def covariance(self) -> SparsePrecision:
        return self.best.covariance

    @property
    def precision(self) -> sp.csc_array:
        return self.best.precision

    def to_pandas(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.models).set_index("neighbors")

    def to_xarray(self) -> xr.Dataset:
        """The selected fit's mean, variance and nugget on the grid's coordinates."""
        return self.best.to_xarray()

    def __repr__(self) -> str:
        table = table_of(self.models, self.selected, self.criterion)
        if share := self.covariance.attrs.get("share_drawn"):
            table += (
                "\n\nThe likelihoods and the mismatch are for the completed samples, "
                f"{100 * share:.3g}% of whose values were drawn."
            )
        return table


def table_of(models: list[dict[str, Any]], selected: int | None, criterion: str) -> str:
    """The paper's Table II, with the selected model marked and the failed ones explained."""
    columns = {
        "neighbors": ("neighbors", "d"),
        "log_det_covariance": ("log det", ",.3f"),
        "log_likelihood": ("log-likelihood", ",.1f"),
        "n_parameters": ("parameters", ",d"),
        "aic": ("AIC", ",.1f"),
        "bic": ("BIC", ",.1f"),
        "shrinkage": ("shrinkage", "g"),
        "iterations": ("steps", "d"),
        "max_mismatch": ("mismatch", ".1e"),
        "seconds": ("seconds", ".1f"),
    }
    if not any(model["shrinkage"] for model in models):
        del columns["shrinkage"]
    rows = [[title for title, _ in columns.values()]]
    notes = [""]
    for model in models:
        cells = [(model[name], style) for name, (_, style) in columns.items()]
        rows.append(["-" if value is None else format(value, style) for value, style in cells])
        chosen = f"selected by {criterion.upper()}" if model["neighbors"] == selected else ""
        notes.append(chosen if model["converged"] else "failed")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([*map(str.rjust, row, widths), note]).rstrip()
        for row, note in zip(rows, notes, strict=True)
    ]
    reasons = [f"{m['neighbors']} neighbors: {m['reason']}" for m in models if not m["converged"]]
    return "\n".join([*lines, *([""] if reasons else []), *reasons])
