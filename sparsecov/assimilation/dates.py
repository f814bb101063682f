"""One analysis for each time: shared among ranks, saved, and handed on in order."""

from __future__ import annotations

import hashlib
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sparsecov._atomic import PathLike
from sparsecov.analysis.problem import background_vector
from sparsecov.analysis.result import beyond_the_variables, fields_of
from sparsecov.analysis.reuse import reusing
from sparsecov.assimilation.analyst import Analyst
from sparsecov.assimilation.dated_backgrounds import Backgrounds
from sparsecov.assimilation.feedback import feedback_table
from sparsecov.assimilation.observations import (
    ON_LAND,
    OUTSIDE,
    REJECTED,
    WITHHELD,
    Observations,
)
from sparsecov.assimilation.timing import time_label, times_to_analyse
from sparsecov.assimilation.validation import withheld_scores
from sparsecov.errors import EstimationError, InputError, SparsecovWarning, warn
from sparsecov.parallel.checkpoint import Checkpoint
from sparsecov.parallel.progress import report_count
from sparsecov.parallel.ranks import Comm, rank_count
from sparsecov.parallel.tasks import share_out, together

_log = logging.getLogger(__name__)

# Ranks meet after so many dates each, or fewer if that many fields would take more values.
_DATES_A_ROUND, _VALUES_A_ROUND = 8, 1 << 22
# One date's arrays. Those of a group are called GROUP.NAME, so that a checkpoint can hold them.
Outcome = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Series:
    """The analyses to make. `feedback` says whether every report's departures are wanted."""

    analyst: Analyst
    backgrounds: Backgrounds
    reports: Observations
    times: np.ndarray
    feedback: bool

    @classmethod
    def of(
        cls,
        analyst: Analyst,
        backgrounds: Backgrounds,
        reports: Observations,
        window: Any,
        feedback: bool = True,
    ) -> Series:
        times = backgrounds.with_own_times(times_to_analyse(reports, window))
        return cls(analyst, backgrounds, reports, times, feedback)

    def run(
        self, take: Callable[[int, Outcome], None], folder: PathLike | None, comm: Comm
    ) -> tuple[dict[str, Any], pd.DataFrame]:
        """Hand each date to `take`, and return the figures and the feedback of all. Collective."""
        checkpoint = None if folder is None else Checkpoint(folder, self._identity(), comm)
        kept = []
        with reusing(self.analyst.prior):
            for number, outcome in self._outcomes(checkpoint, comm):
                with together(comm):
                    take(number, outcome)
                kept.append({k: v for k, v in outcome.items() if not k.startswith("field")})
        self._repeat_warnings(kept)
        table = self._feedback(kept)
        return self._summary(kept, table), table

    def _outcomes(self, checkpoint: Checkpoint | None, comm: Comm) -> Iterator[tuple[int, Outcome]]:
        count, ranks = len(self.times), rank_count(comm)
        each = np.clip(_VALUES_A_ROUND // (ranks * self.analyst.prior.size), 1, _DATES_A_ROUND)
        step = ranks * int(each) if ranks > 1 else 1
        for first in range(0, count, step):
            report_count(_log, "analysing the dates", first, count)
            numbers = range(first, min(first + step, count))
            outcomes = share_out(lambda k: self._resumed(k, checkpoint), numbers, comm=comm)
            yield from zip(numbers, outcomes, strict=True)

    def _resumed(self, number: int, checkpoint: Checkpoint | None) -> Outcome:
        time, task = self.times[number], f"date-{number}"
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", SparsecovWarning)
                state = self.backgrounds.at(time)
                mark = _figure(background_vector(self.analyst.prior, state))
                if checkpoint and (saved := checkpoint.load(task)):
                    if str(saved.get("background")) != mark:
                        raise InputError(
                            f"the checkpoint {checkpoint.folder} was made with another "
                            "background; name an empty folder"
                        )
                    return saved
                outcome = self._analysed(time, state)
        except (InputError, EstimationError) as error:
            raise type(error)(f"at {time_label(time)}: {error}") from None
        outcome["background"] = np.array(mark)
        outcome["warnings"] = np.array([str(each.message) for each in caught], dtype=str)
        if checkpoint:
            checkpoint.save(task, outcome)
        return outcome

    def _analysed(self, time: Any, state: Any) -> Outcome:
        result = self.analyst.analyse(state, self.reports.select(self._rows_at(time)))
        reports = result._observations
        outcome = {
            "status": reports.status.astype(str),
            "innovation": result.innovation,
            "residual": result.residual,
            "chi_square": np.array(np.nan if result.chi_square is None else result.chi_square),
        }
        for name, values in fields_of(result).items():
            outcome[f"field.{name}"] = values
            for quantity, rest in enumerate(beyond_the_variables(result, name)):
                if rest is not None:
                    outcome[f"field_outside.{name}.{quantity}"] = rest
        if reports.seen.any() if self.feedback else reports.count(WITHHELD):
            rows = result.feedback if self.feedback else result._withheld
            figures = rows.loc[:, "background":].drop(columns="status")
            outcome["feedback"] = figures.reindex(reports.table.index).to_numpy(dtype=float)
        return outcome

    def _rows_at(self, time: Any) -> Any:
        return self.reports.table["time"].to_numpy() == time

    def _feedback(self, outcomes: list[Outcome]) -> pd.DataFrame:
        reports, none = self.reports, np.empty(0)
        unseen = replace(reports, status=np.full(len(reports), OUTSIDE, dtype=object))
        table = feedback_table(unseen, none, none, none, none)
        columns = table.loc[:, "background":].columns.drop("status")
        status, figures = reports.status.copy(), np.full((len(reports), len(columns)), np.nan)
        for time, outcome in zip(self.times, outcomes, strict=True):
            rows = self._rows_at(time)
            status[rows], figures[rows] = outcome["status"], outcome.get("feedback", np.nan)
        table.loc[reports.table.index, columns] = figures
        table.loc[reports.table.index, "status"] = status
        return table

    def _summary(self, outcomes: list[Outcome], table: pd.DataFrame) -> dict[str, Any]:
        before, after, status = (
            np.concatenate([outcome[name] for outcome in outcomes])
            for name in ("innovation", "residual", "status")
        )
        if not len(before):
            raise InputError("no date has a report left; check their units, errors and background")
        counts = np.array([len(outcome["innovation"]) for outcome in outcomes])
        chi_square = counts @ np.where(counts, [each["chi_square"] for each in outcomes], 0)
        figures = {
            "method": self.analyst.method,
            "n_times": len(counts),
            "n_empty_times": int(np.sum(counts == 0)),
            "n_used": len(before),
            "n_outside": self.reports.count(OUTSIDE),
            "n_on_land": self.reports.count(ON_LAND),
            "innovation_mean": float(before.mean()),
            "innovation_rms": float(np.mean(before**2) ** 0.5),
            "residual_rms": float(np.mean(after**2) ** 0.5),
        }
        if np.isfinite(chi_square):
            figures["chi_square"] = float(chi_square / len(before))
        if "check" in self.analyst.record:
            figures["n_rejected"] = int(np.sum(status == REJECTED))
        return figures | (withheld_scores(table) if "withhold" in self.analyst.record else {})

    def _repeat_warnings(self, outcomes: list[Outcome]) -> None:
        """Once for all the dates at which a warning differs only in its numbers."""
        kinds: dict[str, dict[str, str]] = {}
        for time, outcome in zip(self.times, outcomes, strict=True):
            for text in outcome["warnings"].tolist():
                kinds.setdefault(re.sub(r"[-+\d.,]+|s\b", "", text), {})[time_label(time)] = text
        for found in kinds.values():
            first, text = next(iter(found.items()))
            warn(f"at {len(found):,} of {len(self.times):,} times, as at {first}: {text}")

    def _identity(self) -> dict[str, Any]:
        reports, prior = self.reports, self.analyst.prior
        rows = pd.util.hash_pandas_object(reports.table.assign(status=reports.status))
        arrays = rows.to_numpy(), self.times, reports.operator.indices
        return {
            "command": "analyze",
            "settings": repr((self.analyst.method, self.analyst.record, self.feedback)),
            "model": _figure(prior.matvec(np.ones(prior.size))),
            "errors": _figure(np.nan_to_num(reports.deviations)),
            "observations": hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest(),
        }


def _figure(values: np.ndarray) -> str:
    """Tells vectors apart, but not by the rounding in which two machines differ."""
    return f"{np.random.default_rng(0).standard_normal(len(values)) @ values:.8g}"
