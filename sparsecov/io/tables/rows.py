"""Choosing rows: by the user's conditions, and by what is complete and not repeated."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from sparsecov.errors import InputError, warn
from sparsecov.io.tables.columns import find_column
from sparsecov.io.tables.raw import HIDDEN, listed, map_text, quoted

# A colon between two times, and not one within a time of day.
_TIME_RANGE = re.compile(r"^:|:$|:(?=\d{4})")


def place_of(frame: pd.DataFrame, rows: Any) -> str:
    """Where the first of `rows` came from; the index holds a file's words and a number."""
    words, number = frame.index[np.flatnonzero(rows)[0]]
    return f"{words} {number}"


# A column that may number the rows as they came; it makes no two rows differ.
NUMBER = f"{HIDDEN}number"


def select_rows(
    frame: pd.DataFrame, where: Mapping[str, Any], own_names: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Keep the rows that meet every condition; a role may go by its name in the file."""
    roles = {name: role for role, name in (own_names or {}).items()}
    for wanted, condition in where.items():
        name = find_column(wanted, list(frame.columns), "the table", roles)
        column = frame[name if name in frame else roles[name]]
        try:
            keep = _meets(column, condition)
        except (TypeError, ValueError):
            raise InputError(
                f"cannot select {quoted(wanted)} by {quoted(condition)}; give a value, values "
                "separated by commas or LOW:HIGH, and write times as 2004-01-31T12:00"
            ) from None
        if not keep.any():
            if column.isna().all():
                found = "is empty in these rows"
            elif column.dtype.kind in "fiuM":
                found = f"runs from {column.min()} to {column.max()}"
            else:
                found = f"holds {listed(column.dropna().unique())}"
            raise InputError(
                f"no row has {quoted(wanted)} = {quoted(condition)}; that column {found}"
            )
        frame = frame[keep]
    return frame


def matches(labels: pd.Series, patterns: Iterable[object]) -> np.ndarray:
    """Which labels are among `patterns`, in any letter case and with * for any text."""
    folded = [str(pattern).strip().casefold() for pattern in patterns]

    def wanted(label: str) -> bool:
        return any(label.casefold() == p or fnmatchcase(label.casefold(), p) for p in folded)

    return map_text(labels, wanted, bool)


def wanted_among(values: np.ndarray, role: str, where: Mapping[str, Any]) -> np.ndarray:
    """Which variables or channels a reader need spread into rows; all, if the choice will fail."""
    with suppress(KeyError, TypeError, ValueError):
        if (wanted := _meets(pd.Series(values), where[role])).any():
            return wanted
    return np.ones(len(values), dtype=bool)


def drop_incomplete(frame: pd.DataFrame, required: list[str]) -> pd.DataFrame:
    """Leave out the rows that lack a required entry, and say so."""
    gaps = frame[required].isna()
    incomplete = gaps.any(axis=1).to_numpy()
    if not incomplete.any():
        return frame
    lacking = " or ".join(name for name in required if gaps[name].any())
    first = place_of(frame, incomplete)
    if incomplete.all():
        raise InputError(f"every row lacks its {lacking}, from {first} on; check the columns")
    warn(f"left out {_rows(incomplete)} with no {lacking}; the first is {first}")
    return frame[~incomplete]


def drop_repeats(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows that equal an earlier one in every column, and say so."""
    # Few rows share their numbers, so the text of the others need not be compared.
    repeated = frame.select_dtypes("float").duplicated(keep=False).to_numpy(copy=True)
    if len(repeated) != len(frame):
        repeated = np.ones(len(frame), dtype=bool)
    if not repeated.any():
        return frame
    suspects = frame[repeated].drop(columns=NUMBER, errors="ignore")
    repeated[repeated] = suspects.astype(str).duplicated().to_numpy()
    if repeated.any():
        warn(
            f"left out {_rows(repeated)} that repeated an earlier row exactly; the first is "
            f"{place_of(frame, repeated)}. --keep-repeats keeps them"
        )
    return frame[~repeated]


def _rows(chosen: np.ndarray) -> str:
    return f"{np.count_nonzero(chosen):,} of {len(chosen):,} rows"


def _meets(column: pd.Series, condition: Any) -> np.ndarray:
    kind = column.dtype.kind
    if isinstance(condition, str):
        condition = condition.split(",")
    elif isinstance(condition, tuple) and kind in "fiuM":
        return _within(column, *condition)
    elif not np.iterable(condition):
        condition = [condition]
    if kind not in "fiuM":
        # Types and varnos are text, but mostly numbers, of which a range may be meant.
        ranges = [item for item in condition if re.fullmatch(r"\d+:\d*|:\d+", str(item))]
        if ranges and (numbers := pd.to_numeric(column, errors="coerce")).notna().any():
            return matches(column, condition) | _meets(numbers, ranges)
        return matches(column, condition)
    keep = np.zeros(len(column), dtype=bool)
    for item in condition:
        ends = (_TIME_RANGE if kind == "M" else re.compile(":")).split(str(item))
        if len(ends) > 2 or not "".join(ends):
            raise ValueError(item)
        keep |= _within(column, ends[0] or None, ends[-1] or None)
    return keep


def _within(column: pd.Series, low: Any, high: Any) -> np.ndarray:
    """Both ends are included; a date stands for its whole day, and longitudes wrap."""
    if column.dtype.kind == "M":
        if not all(end is None or re.match(r"\d{4}", str(end)) for end in (low, high)):
            raise ValueError("day and month could be taken for each other")
        start = column.min() if low is None else pd.Period(str(low)).start_time
        stop = column.max() if high is None else pd.Period(str(high)).end_time
        return column.between(start, stop).to_numpy()
    values = column.to_numpy(dtype=np.float64)
    ends = np.array([-np.inf if low is None else low, np.inf if high is None else high], float)
    # A file's single precision must not push 0.1 out of a range that ends there.
    slack = np.where(ends == np.round(ends), 0, 1e-7 * np.abs(ends))
    if column.name == "lon" and np.isfinite(ends).all():
        span = 360 if abs(ends[1] - ends[0]) >= 360 else (ends[1] - ends[0]) % 360
        return (values - ends[0] + slack[0]) % 360 <= span + slack.sum()
    order = np.argsort(ends)
    return (values >= (ends - slack)[order[0]]) & (values <= (ends + slack)[order[1]])
