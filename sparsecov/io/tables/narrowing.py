"""Narrowing a table that mixes quantities and qualities to one that can be fitted."""

from collections.abc import Callable

import pandas as pd

from sparsecov.errors import InputError, counted, warn
from sparsecov.io.tables import hours_and_pressures, winds
from sparsecov.io.tables.canonical import FLAG, REJECTED, Reading
from sparsecov.io.tables.raw import quoted
from sparsecov.io.tables.request import Request

_MOST_LISTED = 40


def narrow(
    frame: pd.DataFrame, readings: list[Reading], request: Request, for_command: bool
) -> pd.DataFrame:
    """Keep the accepted reports, pair up winds, and refuse to pool what the user did not ask to."""
    first = readings[0]
    system = first.table.system
    paired = bool(system) and request.kind == "residuals" and winds.are_components(frame)
    # A program that names the values takes the file for a plain table, and may split it later.
    strict = for_command or system == "DART" or bool(system and not request.named_values)
    told_apart = paired or request.many_quantities
    if system and not told_apart and _is_mixed(frame, "variable", first, request):
        if strict:
            raise InputError(_several_quantities(frame, system))
        warn(_several_quantities(frame, system))
    frame = _accepted(frame, readings, request)

    dimensions = [name for reading in readings for name in reading.table.apart]
    apart = (["sensor", "channel"] if system else ["channel"]) + dimensions
    if not system and (request.kind == "residuals" or request.one_quantity):
        apart.insert(0, "variable")
    for column in dict.fromkeys(apart):
        if _is_mixed(frame, column, first, request):
            problem = f"the observations differ in {quoted(column)}: {_counts(frame[column])}"
            if strict:
                role = f"; if it is the time, give --column time={column}" * (column in dimensions)
                raise InputError(f"{problem}; {_choice(frame, column)}{role}")
            warn(f"{problem}; fit each alone, or choose with where=")
    if system and "level" not in request.choices and "level" in frame:
        frame = frame if strict else hours_and_pressures.with_one_vertical(frame, request)
        _require_one_vertical(frame, request.kind)
    if paired:
        frame = winds.paired(frame)
    return frame.drop(columns=winds.REPORT, errors="ignore")


def _is_mixed(frame: pd.DataFrame, column: str, reading: Reading, request: Request) -> bool:
    own = reading.columns.get(column)
    # A column that serves as the level, say, keeps its values apart itself.
    if request.has_asked_for(column, own) or column in request.choices.values():
        return False
    if column not in frame:
        return False
    try:
        return frame[column].nunique() > 1
    except TypeError:  # a DataFrame's cells may be lists
        return False


def _several_quantities(frame: pd.DataFrame, system: str) -> str:
    held = f"the observations are of several quantities: {_counts(frame['variable'])}"
    if system == "DART" and "type" in frame:
        return (
            f"{held}. Their types are {_counts(frame['type'])}. Choose with --obs-type, in which "
            "* stands for any text, or with --where variable=NAME"
        )
    return f"{held}; {_choice(frame, 'variable')}"


def _require_one_vertical(frame: pd.DataFrame, kind: str) -> None:
    if kind == "observations" and {"variable", "vertical"} <= {*frame}:
        # A model of several layers may have a surface quantity beside those with levels.
        frame = frame[frame["variable"].isin(frame["variable"][frame["level"].notna()])]
    if "vertical" not in frame or frame["vertical"].nunique() < 2 or frame["level"].isna().all():
        return
    types = ""
    if "type" in frame and frame["type"].nunique() > 1:
        types = f", or with --obs-type among {_counts(frame['type'])}"
    raise InputError(
        f"the levels are in several coordinates: {_counts(frame['vertical'])}; choose one, as in "
        f"--where vertical={quoted(frame['vertical'].mode()[0])}{types}"
    )


def _accepted(frame: pd.DataFrame, readings: list[Reading], request: Request) -> pd.DataFrame:
    qualities = [reading.table.quality for reading in readings if reading.table.quality]
    if not qualities:
        if request.qc is not None:
            raise InputError(
                "the table has no quality flags that are known as such; --qc is for DART, GSI and "
                "their like. Choose rows with --where NAME=VALUE"
            )
        return frame
    if request.keep_rejected:
        return frame
    rejected = frame[REJECTED].eq(True) if request.qc is None else ~frame[FLAG].isin(request.qc)
    meanings = {flag: word for quality in qualities for flag, word in quality.meanings.items()}
    counts = ", ".join(
        f"{count:,} with QC {flag:g}" + (f" ({meanings[flag]})" if flag in meanings else "")
        for flag, count in frame[FLAG][rejected].value_counts(dropna=False).sort_index().items()
    )
    remedy = "--keep-rejected keeps them, and --qc chooses the flags to keep"
    if rejected.all():
        raise InputError(f"no observation passes quality control: {counts}. {remedy}")
    if counts and request.qc is None:
        warn(
            f"left out {rejected.sum():,} of {counted(len(frame), 'observation')} that "
            f"{qualities[0].judge} rejected: {counts}. {remedy}"
        )
    return frame[~rejected]


def _counts(column: pd.Series) -> str:
    counts, shown = column.value_counts(), _spelling(column)
    counts = counts.sort_index() if column.dtype.kind in "fiu" else counts
    items = [f"{shown(value)} ({count:,})" for value, count in counts.iloc[:_MOST_LISTED].items()]
    more = f" and {len(counts) - len(items):,} more" if len(counts) > len(items) else ""
    return ", ".join(items) + more


def _choice(frame: pd.DataFrame, column: str) -> str:
    example = _spelling(frame[column])(frame[column].mode()[0])
    return f"choose one, as in --where {column}={example}, or name all that are to be pooled"


def _spelling(column: pd.Series) -> Callable[[object], str]:
    return "{:.10g}".format if column.dtype.kind in "fiu" else quoted
