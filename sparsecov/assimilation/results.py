"""The analysis of a table, with its figures and its file."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats, Indices
from sparsecov._atomic import PathLike
from sparsecov.analysis.result import (
    Analysis,
    beyond_the_variables,
    field_attrs,
    fields_of,
    layout_of_analysis,
    scalars_of,
    summary_of,
)
from sparsecov.assimilation.at_reports import feedback_of
from sparsecov.assimilation.observations import REJECTED, WITHHELD, Observations
from sparsecov.assimilation.placing import observed_layers
from sparsecov.assimilation.solving import CORRECTIONS
from sparsecov.assimilation.validation import withheld_scores
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout
from sparsecov.linalg.memory import require_memory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TableAnalysis(Analysis):
    """An `Analysis` that keeps the table's rows, those that the solver saw, and its settings."""

    _observations: Observations
    _analysed: Observations
    _record: dict[str, Any]
    _prior: Covariance | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_prior": None}

    @cached_property
    def feedback(self) -> pd.DataFrame:
        """Every row of the input, with its departures, errors and `status`."""
        if self._prior is None and self.method not in CORRECTIONS:
            raise InputError("a pickled analysis lacks its model; read its feedback before")
        return feedback_of(self, self._observations, self._prior)

    @cached_property
    def _withheld(self) -> pd.DataFrame:
        """The feedback of the withheld alone, which costs less."""
        reports = self._observations
        return feedback_of(self, reports.select(reports.status == WITHHELD), None)

    def _summary(self) -> dict[str, Any]:
        figures, reports = super()._summary(), self._observations
        if "check" in self._record:
            figures["n_rejected"] = reports.count(REJECTED)
        if "withhold" in self._record:
            figures |= withheld_scores(self._withheld)
        return figures

    def _places_set_aside(self, quantity: int) -> dict[str, tuple[Floats, Floats]]:
        reports = self._observations.select(self._observations.seen)
        if reports.aside is None:
            return {}
        own = _quantities_of(layout_of_analysis(self), reports.seen_operator) == quantity
        groups = {name: own & (reports.status == name) for name in (WITHHELD, REJECTED)}
        north, east = reports.places
        return {name: (north[rows], east[rows]) for name, rows in groups.items() if rows.any()}


def _quantities_of(layout: Layout, operator: Any) -> Indices:
    owner = np.array([layer.quantity_number for layer in layout.layers])
    return owner[observed_layers(layout, operator)]


def observations_of(result: Any) -> Observations:
    """The rows of the table behind a result of `analyze` or `tune`."""
    return result._observations


def departures_by_quantity(result: Any) -> list[dict[str, Any]]:
    """For a result of `analyze` with several quantities, the departures of each in its units."""
    layout = layout_of_analysis(result)
    if len(layout.quantities) < 2:
        return []
    owner, rows = _quantities_of(layout, result._analysed.operator), []
    reports = result._observations
    held = _quantities_of(layout, reports.seen_operator)[reports.status[reports.seen] == WITHHELD]
    for number, quantity in enumerate(layout.quantities):
        before, after = result.innovation[owner == number], result.residual[owner == number]
        rows.append(
            {
                "variable": quantity.name,
                "n_used": len(before),
                "innovation_mean": before.mean() if len(before) else None,
                "innovation_rms": np.sqrt(np.mean(before**2)) if len(before) else None,
                "residual_rms": np.sqrt(np.mean(after**2)) if len(before) else None,
            }
        )
        if len(held):
            scores = withheld_scores(result._withheld[held == number])
            rows[-1] |= dict.fromkeys(withheld_scores(result._withheld)) | scores
    return rows


def write_analysis(path: PathLike, result: Any, n_samples: int | None, seed: int | None) -> None:
    """Write the fields of a result of `analyze`, its settings, and any posterior samples."""
    from sparsecov.io.gridded import fields_file

    layout, fields = layout_of_analysis(result), fields_of(result)
    attrs = {**result._record, **summary_of(result)}
    if n_samples:
        require_memory(40.0 * n_samples * layout.size, f"{n_samples} samples", "draw fewer")
        fields["samples"] = result.sample(n_samples, rng=seed)
        attrs |= {"n_samples": n_samples, "seed": seed}
    with fields_file(path, layout, attrs, fields=fields) as writer:
        writer.add_scalars(scalars_of(result))
        for name, values in fields.items():
            writer.add(name, field_attrs, len(values) if values.ndim == 2 else None)
            writer.write(name, values, outside=beyond_the_variables(result, name))
