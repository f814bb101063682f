"""The dates of a table, and the step of a background that belongs to each."""

from typing import Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Indices, is_labelled
from sparsecov.assimilation.observations import Observations
from sparsecov.cf import dates
from sparsecov.errors import InputError
from sparsecov.io.tables.times import TIME, window_width
from sparsecov.linalg.memory import require_memory
from sparsecov.samples.intake.timeline import time_coordinate

_DAY = np.timedelta64(1, "D")


def times_to_analyse(reports: Observations, window: Any) -> np.ndarray:
    """The table's times, with the empty windows or months between them."""
    if reports.time is None:
        raise InputError("--each-time needs times; name them with --column time=NAME")
    if lacking := int(reports.time.isna().sum()):
        raise InputError(f"--each-time needs times, and {lacking:,} reports have none; mend them")
    times = np.unique(reports.time.to_numpy())
    dated = times.dtype.kind == "M"
    if window is not None and (width := window_width(window, dated)) is not None:
        count = round((times[-1] - times[0]) / width) + 1
        require_memory(1e3 * count, f"a series of {count:,} windows", "widen --time-window")
        every = (times[0] + width * np.arange(count)).astype(times.dtype)
        taken = np.rint((times - times[0]) / width).astype(int)
        return np.union1d(times, np.delete(every, taken))
    if dated and len(times) > 1:
        months = times.astype("datetime64[M]")
        if len(within := np.unique(times - months)) == 1 and within[0] < 28 * _DAY:
            step = np.gcd.reduce(np.diff(months).astype(int))
            return np.arange(months[0], months[-1] + 1, step) + within[0]
    return times


def time_axis(array: Any) -> tuple[str, np.ndarray] | None:
    """The dimension along which an array has several times, and those."""
    for dim in array.dims if is_labelled(array) else ():
        if array.sizes[dim] > 1 and (name := time_coordinate(array, dim)):
            values = dates.decode(array[name].values, array[name].attrs)
            if values.dtype.kind == "O" and dates.are_dates(values):  # another calendar's
                year, month, day, *clock = dates.parts(values).T
                seconds = 86400 * (day - 1) + np.dot([3600, 60, 1], clock)
                months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
                values = months + seconds.astype("timedelta64[s]")
            return dim, values.astype(TIME) if values.dtype.kind == "M" else values
    return None


def matching_steps(times: np.ndarray, stored: np.ndarray) -> Indices:
    """For each time, the `stored` one of its month if they are monthly, or else the nearest."""
    if (times.dtype.kind == "M") != (stored.dtype.kind == "M") or stored.dtype.kind not in "Mfiu":
        raise InputError(
            "the times of the background and of the reports must both be dates, or both numbers; "
            "mend them, or choose one background for all with --sel"
        )
    index = pd.Index(stored)
    if not index.is_unique or index.hasnans:
        raise InputError("the background repeats or lacks a time; choose its steps with --sel")
    order = np.argsort(stored)
    ordered, wanted = stored[order], times
    gaps = np.sort(np.diff(ordered))
    reach = gaps[(len(gaps) - 1) // 2] / 2
    if stored.dtype.kind == "M" and 28 * _DAY <= gaps[0] <= 31 * _DAY:
        months = ordered.astype("datetime64[M]")
        if np.all(months[1:] > months[:-1]):
            ordered, wanted, reach = months, times.astype("datetime64[M]"), np.timedelta64(0, "M")
    steps = pd.Index(ordered).get_indexer(pd.Index(wanted), method="nearest")
    if (lacking := abs(ordered[steps] - wanted) > reach).any():
        raise InputError(
            f"the background has no field for {lacking.sum():,} of the {len(times):,} times, the "
            f"first being {time_label(times[lacking][0])}; leave those out with --where time=..."
        )
    return order[steps]


def time_label(time: Any) -> str:
    return str(np.datetime_as_string(time, "auto")) if time.dtype.kind == "M" else f"{time:g}"
