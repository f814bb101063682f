"""Keeping stations out of an analysis, and judging it by them."""

from typing import Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Seed, positive_number
from sparsecov.assimilation.observations import WITHHELD, Observations
from sparsecov.errors import InputError

_BAR = 1.959964  # standard deviations that hold 95%


def withheld(observations: Observations, fraction: float, rng: Seed) -> Observations:
    """Give the status `WITHHELD` to all used reports of a random `fraction` of the stations.

    A report without a `station` belongs with the others at its place.
    """
    if positive_number(fraction, "withhold") >= 1:
        raise InputError(f"withhold is a fraction below 1, such as 0.1, not {fraction:g}")
    used, (north, east) = observations.used, observations.places
    station = pd.factorize(north + 1j * east)[0]
    if "station" in observations.table:
        named = pd.factorize(observations.table["station"])[0]
        station = np.where(named < 0, -1 - station, named)
    if len(stations := np.unique(station[used])) < 2:
        raise InputError(
            "--withhold needs two stations or more; if the one station moves, set its name "
            "aside with --column station="
        )
    count = np.clip(round(fraction * len(stations)), 1, len(stations) - 1)
    chosen = np.random.default_rng(rng).choice(stations, count, replace=False)
    return observations.leaving_out(np.isin(station, chosen), WITHHELD)


def withheld_scores(feedback: pd.DataFrame) -> dict[str, Any]:
    """The errors at a feedback table's withheld reports, and the share within their 95% bars."""
    rows = feedback[feedback["status"] == WITHHELD]
    scores: dict[str, Any] = {"n_withheld": len(rows)}
    if len(rows):
        scores["withheld_background_rms"] = float(np.mean(rows["innovation"] ** 2) ** 0.5)
        scores["withheld_rms"] = float(np.mean(rows["analysis_residual"] ** 2) ** 0.5)
    if len(deviations := rows["withheld_deviations"].dropna()):
        scores["withheld_cover"] = float(np.mean(abs(deviations) <= _BAR))
    return scores
