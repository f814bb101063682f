"""What an update of an ensemble hands back, and its warnings of divergence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov._atomic import PathLike
from sparsecov.analysis.transformed import reported
from sparsecov.assimilation.feedback import feedback_table
from sparsecov.assimilation.members import Members
from sparsecov.assimilation.observations import REJECTED, WITHHELD, Observations
from sparsecov.assimilation.validation import withheld_scores
from sparsecov.ensembles.cycle import Weighing, heaviest_variables
from sparsecov.ensembles.memory import Memory
from sparsecov.errors import warn
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.transforms import warn_if_negative
from sparsecov.io.memory_file import write_memory


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleUpdate:
    """One cycle's result. Give it to the next as `previous`.

    Attributes:
        summary: the `cycle`, `n_members`, `n_used`, `n_rejected`, any `static_weight` and scores at
            withheld reports; and under `quantities`, for each observed one, the rms departures,
            the spreads at the reports, and the `inflation`.
        feedback: every row of the table with its departures and status, or None without reports.
    """

    summary: dict[str, Any]
    _feedback: Callable[[], pd.DataFrame] | None = field(kw_only=True)
    _input: Members = field(kw_only=True)
    _states: Floats | None = field(kw_only=True)
    _memory: Memory = field(kw_only=True)

    @cached_property
    def members(self) -> Any:
        """The updated members, of the type, order and coordinates that came in."""
        return self._input.as_they_came(self._states)

    @cached_property
    def feedback(self) -> pd.DataFrame | None:
        return None if self._feedback is None else self._feedback()

    def save(self, output: PathLike) -> None:
        """Write the members: a copy of their one file, or a folder with a copy of each.

        Members from memory or from GRIB make one NetCDF file. The output is whole or absent.
        """
        self._input.write(output, self._states)

    def save_memory(self, path: PathLike) -> None:
        """Write what the next cycle needs, for its `previous`."""
        write_memory(self._memory, path)

    def __repr__(self) -> str:
        return "EnsembleUpdate(cycle {cycle}; {n_members} members, {n_used} reports)".format(
            **self.summary
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """The members (N, n) `before` and `after`, as the model holds them, and the reports likewise.

    Attributes:
        shifts: for each report, the members' mean at its own time less that at theirs.
    """

    before: Floats
    after: Floats
    reports: Observations
    shifts: Floats
    weighing: Weighing


def unchanged(members: Members, memory: Memory, reports: Observations | None) -> EnsembleUpdate:
    counts = {"cycle": memory.after.cycles, "n_members": len(members.times[-1]), "n_used": 0}
    rejected = 0 if reports is None else reports.count(REJECTED)
    summary = {**counts, "n_rejected": rejected, "quantities": []}
    rows = None if reports is None else reports.input_rows
    return EnsembleUpdate(summary, _feedback=rows, _input=members, _states=None, _memory=memory)


def concluded(
    members: Members, memory: Memory, stated: Observations, outcome: Outcome
) -> EnsembleUpdate:
    """`stated` are the reports in the user's units."""
    layout, reports, weighing = members.field.layout, outcome.reports, outcome.weighing
    operator, used = reports.seen_operator, reports.used[reports.seen]
    before, after = (
        np.array([operator @ each for each in states]) for states in (outcome.before, outcome.after)
    )
    nearest = heaviest_variables(operator)
    departures = (before - before.mean(axis=0)) * np.sqrt(weighing.factors[nearest])
    inflated = before.mean(axis=0) + departures
    values, errors = reports.values[reports.seen], reports.deviations[reports.seen]
    rows = []
    for number, (quantity, run) in enumerate(layout.by_quantity()):
        if not (own := used & (nearest >= run.start) & (nearest < run.stop)).any():
            continue
        innovation, spread = (
            values[own] - before[:, own].mean(axis=0),
            inflated[:, own].std(axis=0, ddof=1),
        )
        rows.append(
            {
                "variable": quantity.name,
                "n_used": int(own.sum()),
                "innovation_rms": _rms(innovation),
                "residual_rms": _rms(values[own] - after[:, own].mean(axis=0)),
                "background_spread": _rms(before[:, own].std(axis=0, ddof=1)),
                "analysis_spread": _rms(after[:, own].std(axis=0, ddof=1)),
                "inflation": float(weighing.factors[nearest[own]].mean()),
                "chi_square": _rms(innovation / np.hypot(spread, errors[own])) ** 2,
            }
        )
        _warn_of_divergence(rows[-1], number in weighing.collapsed)
    warn_if_negative(layout, outcome.after, outcome.before.mean(axis=0), "the members")
    # What has not changed is masked, and so keeps its very bits.
    assert memory.graph is not None
    still = np.broadcast_to(~memory.graph.varying, outcome.after.shape)
    states = np.ma.array(outcome.after, mask=still)

    table = replace(stated, status=reports.status, operator=reports.operator, aside=reports.aside)
    table = replace(table, variance=stated.deviations**2, correlated=None)
    feedback = partial(
        _feedback,
        table,
        layout,
        [each + outcome.shifts[reports.seen] for each in (inflated, after)],
    )
    summary: dict[str, Any] = {
        "cycle": memory.after.cycles,
        "n_members": len(before),
        "n_used": int(used.sum()),
    }
    summary["n_rejected"] = reports.count(REJECTED)
    if weighing.static_share is not None:
        summary["static_weight"] = weighing.static_share
    if reports.count(WITHHELD):
        summary |= withheld_scores(feedback())
    summary["quantities"] = rows
    return EnsembleUpdate(
        summary, _feedback=feedback, _input=members, _states=states, _memory=memory
    )


def _feedback(reports: Observations, layout: Layout, observed: list[Floats]) -> pd.DataFrame:
    """From the members' `observed` values (N, seen) before and after, in the user's units."""
    operator = reports.seen_operator
    before, after = (reported(layout, operator, each.T) for each in observed)
    spreads = (each.std(axis=1, ddof=1) for each in (before, after))
    return feedback_table(reports, before.mean(axis=1), after.mean(axis=1), *spreads)


def _warn_of_divergence(row: dict[str, Any], collapsed: bool) -> None:
    if collapsed:
        warn(
            f"the spread of {row['variable']} was far too small for its reports, and its variance "
            f"was multiplied by {row['inflation']:.3g}; if that recurs, check the reports' units "
            "and errors, or give --check"
        )
    elif row["chi_square"] > 1.5 + 5 * (2 / row["n_used"]) ** 0.5:
        warn(
            f"the filter may be diverging: the departures of {row['variable']} are "
            f"{row['chi_square'] ** 0.5:.3g} times what the spread and the errors allow; leave "
            "the inflation to adapt, carry the --memory, or give --check"
        )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
