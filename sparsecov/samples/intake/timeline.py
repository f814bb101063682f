"""When each sample was taken, and the order that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices
from sparsecov.cf import dates
from sparsecov.cf.axes import label, role
from sparsecov.errors import InputError, warn
from sparsecov.samples.intake.screening import counted

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Timeline:
    """Steps count through the sample dimensions in C order; time, if known, is the first.

    Attributes:
        labels: the values along each sample dimension, for messages.
        time, month: of each step, or None if unknown.
        members: the dimensions along which the members of one ensemble lie.
        calendar: as in `Field`.
    """

    labels: dict[str, np.ndarray]
    time: Floats | None
    month: Indices | None
    members: tuple[str, ...]
    calendar: tuple[float, float] | None = None

    @classmethod
    def of(cls, array: xr.DataArray, samples: tuple[str, ...]) -> Timeline:
        labels = {dim: array[dim].values for dim in samples}
        name = time_coordinate(array, samples[0])
        others = samples if name is None else samples[1:]
        roles = {dim: role(array, dim) for dim in others}
        across = tuple(dim for dim in others if roles[dim] == "member")
        if not across:  # Of dimensions that say nothing, the first is taken for time.
            across = tuple(dim for dim in others if roles[dim] is None)[1 - len(samples) :]
        if name is None:
            return cls(labels, None, None, across)
        values = labels[samples[0]] = dates.decode(array[name].values, array[name].attrs)
        time, month, calendar = None, None, None
        if values.dtype.kind in "fmM" and np.isnan(values).any():
            raise InputError(
                f"{name} lacks {counted(np.isnan(values).sum(), 'value')}, so the samples "
                "cannot be put in order; mend that coordinate, or drop those steps"
            )
        if dates.are_dates(values):
            time, month = dates.elapsed_days(values), dates.parts(values)[:, 1]
            calendar = float(dates.years(values[[time.argmin()]])[0]), dates.days_a_year(values)
        elif values.dtype.kind in "fium":
            time = values.astype(np.float64)
        members = math.prod(array.sizes[dim] for dim in samples[1:])
        return cls(
            labels,
            None if time is None else np.repeat(time, members),
            None if month is None else np.repeat(month, members),
            across,
            calendar,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    def name_step(self, step: int) -> str:
        places = zip(self.labels.items(), np.unravel_index(step, self.shape), strict=True)
        return " ".join(f"{dim}={label(values[place])}" for (dim, values), place in places)

    def ensembles(self) -> Indices:
        """A number for each step, ascending in time, which the members of an ensemble share."""
        places = list(np.indices(self.shape).reshape(len(self.shape), -1))
        if self.time is not None:
            places[0] = np.unique(self.time, return_inverse=True)[1]
        for axis, dim in enumerate(self.labels):
            places[axis] *= dim not in self.members
        return np.ravel_multi_index(tuple(places), self.shape)

    def repeated(self) -> NDArray[np.bool_]:
        """Which steps share their time with another step of the same member."""
        if self.time is None:
            return np.zeros(math.prod(self.shape), dtype=bool)
        _, which, counts = np.unique(self.time, return_inverse=True, return_counts=True)
        return counts[which] > math.prod(self.shape[1:])

    def order(self, usable: NDArray[np.bool_], digest: Indices) -> Indices:
        """Return the usable steps by time, each exact copy (same `digest`) only once."""
        steps = np.flatnonzero(usable)
        if self.time is None:
            return steps
        steps = steps[np.argsort(self.time[steps], kind="stable")]
        members = math.prod(self.shape[1:])
        seen: dict[tuple[float, int], set[int]] = {}
        copies, rivals = [], []
        for step in steps[digest[steps] != 0].tolist():
            known = seen.setdefault((self.time[step], step % members), set())
            if digest[step] in known:
                copies.append(step)
            elif known:
                rivals.append(step)
            known.add(digest[step])
        if copies:
            warn(
                f"left out {counted(len(copies), 'step')} with the repeated time and the values "
                f"of another (the first is {self.name_step(copies[0])})"
            )
        if rivals:
            warn(
                f"kept {counted(len(rivals), 'step')} with a repeated time but other values, as "
                f"members would have (the first is {self.name_step(rivals[0])})"
            )
        return steps[~np.isin(steps, copies)]


def time_coordinate(array: xr.DataArray, dim: str) -> str | None:
    """Return the coordinate that dates the steps along `dim`, or `dim` if it is an undated time."""
    along = [str(name) for name, c in array.coords.items() if c.dims == (dim,)]
    # MPAS's means have xtime_startMonthly, and an xtime in the next month.
    along.sort(key=lambda name: (name != dim, "reference" in name, "_start" not in name))
    if role(array, dim) != "member":
        for name in along:
            if dates.are_dates(dates.decode(array[name].values, array[name].attrs)):
                return name
    return dim if role(array, dim) == "time" else None
