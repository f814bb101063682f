"""A user's members: the ensemble of one time, its mean at the others, and the way back."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sparsecov._arrays import Floats, Indices, is_labelled
from sparsecov._atomic import PathLike, check_output, replacing
from sparsecov.assimilation.background import paths_in
from sparsecov.assimilation.observations import Observations
from sparsecov.cf import dates
from sparsecov.errors import InputError, NoEstimateError, counted, warn
from sparsecov.geometry.transforms import from_transformed, logged
from sparsecov.io.fields.as_xarray import open_field
from sparsecov.io.fields.write_back import check_copies, with_members, write_members
from sparsecov.io.signature import file_type
from sparsecov.linalg.memory import require_memory
from sparsecov.samples.ensembles import boundaries
from sparsecov.samples.field import Field
from sparsecov.samples.intake.stages import as_field

OTHER_TIME = "other_time"
# Copies of the members that an update holds at once.
_COPIES = 5


@dataclass(frozen=True, eq=False)
class Members:
    """The `field` of all times, read from `source` with the options `reading`.

    Attributes:
        times: the samples of each time, in order. The last are those that are updated.
    """

    source: Any
    reading: dict[str, Any]
    field: Field
    times: list[Indices]

    @classmethod
    def of(cls, source: Any, reading: dict[str, Any], **intake: Any) -> Members:
        reading = {name: value for name, value in reading.items() if value not in (None, ())}
        if paths_in(source):
            data = open_field(source, **reading)
        elif not (is_labelled(data := source) or isinstance(source, Mapping)):
            raise InputError(
                "the members must be a DataArray, a Dataset or paths, so that their coordinates "
                "say where the reports lie among them"
            )
        elif reading:
            raise InputError(f"{min(reading)} chooses from files; select from the members instead")
        field = as_field(data, center="ensemble", as_members=True, **intake)
        if not field.layout.quantities:
            raise InputError("the members have no places; give them latitudes and longitudes")
        if field.input_rows is None:
            raise InputError(
                "the quantities differ in their times or members; give them the same, in one order"
            )
        cuts = boundaries(field)[1 : 1 if field.ensemble is None else -1]
        times = np.split(np.arange(field.n_samples), cuts)
        if (count := len(times[-1])) < 3:
            raise NoEstimateError(f"{counted(count, 'member')} are too few to update; give three")
        require_memory(
            8.0 * _COPIES * count * field.size,
            f"updating {count} members of {field.layout}",
            "take a region or fewer members",
        )
        return cls(source, reading, field, times)

    def read(self) -> Floats:
        """Those that are updated (N, n), as the model holds them."""
        own = self.field.take(self.times[-1])
        values = np.empty((own.n_samples, own.size))
        for place, chunk in own.chunks():
            values[place] = chunk
        return values

    def within_window(self, reports: Observations) -> tuple[Observations, Floats]:
        """Leave out the reports of other times. With them comes, for each row, how far the members'
        mean at its own time lies above that at the last; between their times that is linear."""
        shifts, field = np.zeros(len(reports)), self.field
        if len(self.times) == 1:
            return reports, shifts
        values = None if reports.time is None else reports.time.to_numpy()
        if values is None or field.time is None or not (field.calendar and dates.are_dates(values)):
            warn(
                f"the members have {len(self.times)} times, but they or the reports have no dates, "
                "so all reports are compared with the last; choose another with --sel"
            )
            return reports, shifts
        days = field.time[[samples[0] for samples in self.times]]
        if np.any(np.diff(days) <= 0):
            raise InputError("each time has several ensembles; choose one with --sel")
        when = (dates.years(values) - field.calendar[0]) * field.calendar[1]
        inside = (when >= 1.5 * days[0] - days[1] / 2) & (when <= 1.5 * days[-1] - days[-2] / 2)
        if count := np.count_nonzero(reports.used & ~inside):
            warn(f"left out {counted(count, 'report')} from before or after the members' times")
            reports = reports.leaving_out(~inside, OTHER_TIME)
        used, means = reports.used, []
        for samples in self.times:
            total = sum(chunk.sum(axis=0) for _, chunk in field.take(samples).chunks())
            means.append(reports.operator @ total / len(samples))
        for mean, unit in zip(means, np.eye(len(days)), strict=True):
            shifts[used] += np.interp(when[used], days, unit) * (mean - means[-1])
        return reports, shifts

    def as_they_came(self, states: Floats | None) -> Any:
        """The input with these `states` (N, n), whose masked values stay as they are."""
        data = open_field(self.source, **self.reading) if paths_in(self.source) else self.source
        return with_members(data, self.field.layout, self._rows(states))

    def write(self, output: PathLike, states: Floats | None) -> None:
        if copies_are_possible(self.source):
            write_members(
                output, self.source, self.field.layout, self._rows(states), **self.reading
            )
            return
        check_output(output, paths_in(self.source))
        data = self.as_they_came(states)
        dataset = (
            data.to_dataset(name=data.name or "members") if is_labelled(data) else xr.Dataset(data)
        )
        with replacing(output) as temporary:
            dataset.drop_encoding().to_netcdf(temporary)

    def _rows(self, states: Floats | None) -> Iterator[Floats]:
        """One for each field of the input, in its order."""
        field, rows = self.field, self.field.input_rows
        assert rows is not None
        member = np.full(len(rows), -1)
        member[rows[field.steps[self.times[-1]]]] = np.arange(len(self.times[-1]))
        unchanged, has_logs = np.ma.masked_all(field.size), bool(logged(field.layout))
        for number in member:
            if states is None or number < 0:
                yield unchanged
            elif has_logs:
                values = from_transformed(field.layout, np.asarray(states[number]))
                yield np.ma.array(values, mask=np.ma.getmask(states[number]))
            else:
                yield states[number]


def copies_are_possible(source: Any) -> bool:
    """Whether the members lie in files that can take new values. Others go into one NetCDF file."""
    paths = paths_in(source)
    return bool(paths) and not any(_is_read_only_format(path) for path in paths)


def check_members_output(output: PathLike, source: Any) -> None:
    if copies_are_possible(source):
        check_copies(output, source)
    else:
        check_output(output, paths_in(source))


def _is_read_only_format(path: PathLike) -> bool:
    return os.path.isfile(path) and not file_type(path).startswith("netcdf")
