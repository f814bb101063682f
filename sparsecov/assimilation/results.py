"""The analysis of a table, with its figures and its file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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
from sparsecov.assimilation.observations import Observations
from sparsecov.assimilation.placing import observed_layers
from sparsecov.linalg.memory import require_memory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TableAnalysis(Analysis):
    """An `Analysis` that keeps the table's rows, those that the solver saw, and its settings."""

    _observations: Observations
    _analysed: Observations
    _record: dict[str, Any]


def observations_of(result: Any) -> Observations:
    """The rows of the table behind a result of `analyze` or `tune`."""
    return result._observations


def departures_by_quantity(result: Any) -> list[dict[str, Any]]:
    """For a result of `analyze` with several quantities, the departures of each in its units."""
    layout = layout_of_analysis(result)
    if len(layout.quantities) < 2:
        return []
    owner = np.array([layer.quantity_number for layer in layout.layers])
    owner, rows = owner[observed_layers(layout, result._analysed.operator)], []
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
