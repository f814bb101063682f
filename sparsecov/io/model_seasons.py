"""The seasons and the trend in a model file. A reader that ignores them has the plain mean."""

from typing import Any

import numpy as np

from sparsecov._arrays import finite_array
from sparsecov.errors import InputError
from sparsecov.io.model_arrays import write_checked
from sparsecov.samples.seasons import Seasons

_MONTH, _OFFSET, _TREND = "seasonal_month", "seasonal_offset", "yearly_trend"


def write_seasons(group: Any, seasons: Seasons | None) -> None:
    if seasons is None:
        return
    if count := len(seasons.months):
        write_checked(group, _MONTH, (_MONTH,), seasons.months.astype(np.int32))
        write_checked(group, _OFFSET, (_MONTH, "variable"), seasons.terms[:count])
    if seasons.epoch is not None:
        trend = write_checked(group, _TREND, ("variable",), seasons.terms[count])
        trend.setncattr("epoch", seasons.epoch)


def read_seasons(group: Any, arrays: dict[str, np.ndarray]) -> Seasons | None:
    if not arrays.keys() & {_MONTH, _OFFSET, _TREND}:
        return None
    size = len(arrays["mean"])
    months, terms, epoch = np.arange(0), np.empty((0, size)), None
    if arrays.keys() & {_MONTH, _OFFSET}:
        months, terms = arrays[_MONTH], arrays[_OFFSET]
        distinct = months.shape == np.intersect1d(months, range(1, 13)).shape
        if not distinct or terms.shape != (len(months), size):
            raise InputError(f"{_OFFSET} must have a row for each of some months from 1 to 12")
    if _TREND in arrays:
        epoch = float(finite_array(group[_TREND].getncattr("epoch"), "the trend's epoch"))
        terms = np.vstack([terms, arrays[_TREND].reshape(1, size)])
    return Seasons(months, epoch, finite_array(terms, "the seasons and the trend"))
