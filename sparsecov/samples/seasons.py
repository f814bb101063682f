"""The seasons and the trend that a fit removed, which its model keeps."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError, warn


@dataclass(frozen=True, eq=False)
class Seasons:
    """How the mean of a date differs from that of all samples.

    Attributes:
        months: the calendar months that have an offset; none if only a trend was removed.
        epoch: the year at which the trend adds nothing, or None if there is no trend.
        terms: (k, n), the offset of each of those months, and then any trend per year.
    """

    months: Indices
    epoch: float | None
    terms: Floats

    def take(self, variables: Any) -> Seasons:
        return replace(self, terms=self.terms[:, variables])

    def offset(self, dates: np.ndarray) -> Floats:
        """The mean offset (n,) over some datetime64 `dates`."""
        from sparsecov.cf.dates import years

        month = dates.astype("datetime64[M]").astype(np.int64) % 12 + 1
        if len(self.months) and len(unseen := np.setdiff1d(month, self.months)):
            warn(
                f"the model has the seasons of months {self.months.tolist()} only, so its mean of "
                f"those stands for {unseen.tolist()}; fit a model to that season"
            )
        weights = [np.mean(month == each) for each in self.months]
        if self.epoch is not None:
            weights.append(years(dates).mean() - self.epoch)
        return np.array(weights) @ self.terms


def as_dates(date: Any) -> np.ndarray:
    """A user's date as an array of one. A month alone means its middle."""
    text = str(date)
    with suppress(ValueError):
        if re.match(r"\d{4}-\d\d", text):
            return np.array([f"{text}-16" if len(text) == 7 else text], "datetime64[us]")
    raise InputError(f"give the date as YYYY-MM or YYYY-MM-DD, not {text!r}")


def side_by_side(parts: Sequence[Seasons | None], order: Indices) -> Seasons | None:
    """Those of all the variables of several regions of one field, in a new `order`."""
    if not (found := [part for part in parts if part is not None]):
        return None
    return replace(found[0], terms=np.hstack([part.terms for part in found])[:, order])
