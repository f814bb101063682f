"""The background of each time: a step of files or arrays, or the model's mean of that date."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsecov._arrays import Floats, is_labelled
from sparsecov.analysis.background import StoredBackground, scalar_coordinates
from sparsecov.assimilation.timing import matching_steps, time_axis
from sparsecov.cf.dates import are_dates
from sparsecov.covariance.base import Covariance, layout_of, seasons_of
from sparsecov.geometry.transforms import from_transformed


def mean_state(covariance: Covariance, times: np.ndarray) -> Floats:
    """The model's mean in the user's units, with its seasons and trend if the times are dates."""
    mean, seasons = covariance.mean, seasons_of(covariance)
    if seasons and times.dtype.kind == "M" and len(dates := times[~np.isnat(times)]):
        mean = mean + seasons.offset(dates)
    return from_transformed(layout_of(covariance), mean)


def at_time(array: Any, time: Any = None) -> Any:
    """Its step of that time, or its first. An array without a time axis serves every time."""
    if (axis := time_axis(array)) is None:
        return array
    return array.isel(
        {axis[0]: 0 if time is None else matching_steps(np.array([time]), axis[1])[0]}
    )


@dataclass(frozen=True, eq=False)
class Backgrounds:
    """Either what was `given` in memory, or the arrays `opened` from files, or neither."""

    covariance: Covariance
    given: Any = None
    opened: list[tuple[Any, str]] | None = None

    def at(self, time: Any) -> Any:
        """The background as the solvers take it."""
        if self.opened:
            from sparsecov.io.fields.background import unknowns_of

            layout = layout_of(self.covariance)
            read = [(at_time(array, time).compute(), what) for array, what in self.opened]
            arrays = {q.name: array for q, (array, _) in zip(layout.quantities, read, strict=True)}
            return StoredBackground(unknowns_of(read, layout), arrays)
        if self.given is None:
            return mean_state(self.covariance, np.array([time]))
        if isinstance(self.given, Mapping):
            return {name: at_time(array, time) for name, array in self.given.items()}
        return at_time(self.given, time)

    def with_own_times(self, times: np.ndarray) -> np.ndarray:
        """The `times`, all of which it must cover, and its own between them that have no report."""
        axes = [axis[1] for array in self._arrays.values() if (axis := time_axis(array))]
        if not (steps := [matching_steps(times, stored) for stored in axes]):
            return times
        taken, others = axes[0][steps[0]], np.delete(axes[0], steps[0])
        return np.union1d(times, others[(others > taken.min()) & (others < taken.max())])

    def scalars(self) -> dict[str, Any]:
        """The single coordinates that hold for all times."""
        if not (self.opened or isinstance(self.given, Mapping) or is_labelled(self.given)):
            return {}
        found = scalar_coordinates(layout_of(self.covariance), self._arrays)
        return {name: c for name, c in found.items() if name != "time" and not are_dates(c)}

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        names = [quantity.name for quantity in layout_of(self.covariance).quantities]
        if self.opened:
            return {name: array for name, (array, _) in zip(names, self.opened, strict=True)}
        if isinstance(self.given, Mapping):
            return {name: self.given.get(name) for name in names}
        return dict.fromkeys(names, self.given)
