"""The analyses of many dates: in memory, or streamed into one file."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov._atomic import PathLike, require_space
from sparsecov.analysis.result import field_attrs
from sparsecov.assimilation.dates import Outcome, Series
from sparsecov.covariance.base import layout_of
from sparsecov.geometry.layout import Layout
from sparsecov.linalg.memory import require_memory
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class DatedAnalyses:
    """One analysis for each `time`.

    Attributes:
        analysis, increment, variance: (times, n), as in an `Analysis`.
        feedback: every row of the input, with its departures, errors and `status`.
    """

    time: np.ndarray
    analysis: Floats
    increment: Floats
    variance: Floats | None
    feedback: pd.DataFrame
    _arrays: Outcome
    _layout: Layout
    _scalars: dict[str, Any]
    _summary: dict[str, Any]

    def to_xarray(self) -> xr.Dataset:
        """Return the fields on the model's coordinates, with a leading `time`."""
        layout, fields = self._layout, _fields(self._arrays)
        dataset = layout.named_fields(fields, field_attrs)
        for field in fields:
            outside = _outside(self._arrays, field, layout)
            for quantity, rest in zip(layout.quantities, outside, strict=True):
                if rest is not None:
                    values = dataset[layout.field_name(quantity, field)].values
                    np.copyto(values, rest, where=np.isnan(values))
        leading = next(iter(dataset.values())).dims[0]
        dataset = dataset.rename({leading: "time"}).assign_coords(
            self._scalars | {"time": self.time}
        )
        return dataset.assign_attrs(self._summary)

    def __repr__(self) -> str:
        return f"DatedAnalyses({len(self.time):,} times, {self._summary['n_used']:,} reports used)"


def collect_dates(series: Series, checkpoint: PathLike | None, comm: Comm) -> DatedAnalyses:
    """All the dates, on every rank. Collective."""
    layout, count = layout_of(series.analyst.prior), len(series.times)
    arrays: Outcome = {}
    with together(comm):
        remedy = "take fewer at once, or stream them with `sparsecov analyze --each-time`"
        require_memory(48.0 * count * layout.size, f"the analyses of {count:,} times", remedy)

    def take(number: int, outcome: Outcome) -> None:
        for name, values in outcome.items():
            if name.startswith("field"):
                if name not in arrays:
                    arrays[name] = np.full((count, *values.shape), np.nan)
                arrays[name][number] = values

    summary, feedback = series.run(take, checkpoint, comm)
    fields, scalars = _fields(arrays), series.backgrounds.scalars()
    usual = fields["analysis"], fields["increment"], fields.get("variance")
    return DatedAnalyses(series.times, *usual, feedback, arrays, layout, scalars, summary)


def write_dates(
    path: PathLike, series: Series, checkpoint: PathLike | None, comm: Comm
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The root writes each date as it comes. Return the figures and the feedback. Collective."""
    from sparsecov.io.gridded import FieldWriter, fields_file, stored_size

    layout, count = layout_of(series.analyst.prior), len(series.times)
    writers: list[FieldWriter] = []  # opened at the first date, which tells the fields

    def take(number: int, outcome: Outcome) -> None:
        if not is_root(comm):
            return
        fields = _fields(outcome)
        if not writers:
            needed = 8 * count * len(fields) * stored_size(layout)
            require_space(path, needed, "take fewer times, or a wider --time-window")
            file = fields_file(path, layout, series.analyst.record, fields=fields)
            writers.append(stack.enter_context(file))
            writers[0].add_times(series.times)
            writers[0].add_scalars(series.backgrounds.scalars())
            for name in fields:
                writers[0].add(name, field_attrs)
        for name, values in fields.items():
            writers[0].write(name, values[None], number, outside=_outside(outcome, name, layout))

    with ExitStack() as stack:
        summary, feedback = series.run(take, checkpoint, comm)
        with together(comm):
            for writer in writers:
                writer.add_attributes(summary)
            stack.close()
    return summary, feedback


def _fields(arrays: Outcome) -> dict[str, Floats]:
    return {name[6:]: values for name, values in arrays.items() if name.startswith("field.")}


def _outside(arrays: Outcome, field: str, layout: Layout) -> list[Floats | None]:
    return [arrays.get(f"field_outside.{field}.{k}") for k in range(len(layout.quantities))]
