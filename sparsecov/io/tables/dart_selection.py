"""Narrowing a DART sequence, which mixes quantities and qualities, to one usable table."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sparsecov.errors import InputError, warn
from sparsecov.io.tables.raw import listed, quoted

# Assimilated or only evaluated, with a prior that could be computed.
USABLE_QC = (0, 1, 2, 3)
_QC_MEANINGS = {
    4: "prior failed",
    5: "type not used",
    6: "bad incoming QC",
    7: "outlier",
    8: "vertical conversion failed",
}
_COMPONENT = re.compile(r"(?:^|(?<=_))([UV])_(?=.*(?:WIND|CURRENT))")
_PLACE = ["type", "time", "lat", "lon", "level"]


def narrow(frame: pd.DataFrame, kind: str, qc: Sequence[int] | None) -> pd.DataFrame:
    """Keep the accepted observations, which must be of one quantity, and pair up winds."""
    if "type" not in frame or "vertical" not in frame:
        raise InputError("a DART sequence needs its columns type and vertical; check --column")
    types = frame["type"].value_counts()
    components = {_component(name) for name in types.index}
    winds = kind == "residuals" and components == {"U", "V"}
    quantities = {(_component(name), _quantity(name)) for name in types.index}
    if len({quantity for _, quantity in quantities} if winds else quantities) > 1:
        counts = ", ".join(f"{quoted(name)} ({count})" for name, count in types.items())
        raise InputError(
            f"the observations are of several quantities: {counts}. Choose with --obs-type, "
            "in which * stands for any text"
        )
    frame = _accepted(frame, qc)
    verticals = frame["vertical"].dropna().unique()
    if len(verticals) > 1 and "level" in frame and frame["level"].notna().any():
        raise InputError(
            f"the levels are in several coordinates ({listed(verticals)}); choose one, as in "
            f"--where vertical={quoted(verticals[0])}"
        )
    return _paired(frame) if winds else frame


def _component(name: str) -> str | None:
    match = _COMPONENT.search(name)
    return match[1] if match else None


def _quantity(name: str) -> str:
    """Types are named PLATFORM_QUANTITY, and either part may have several words."""
    known = re.search("WIND|CURRENT|(POTENTIAL_|SPECIFIC_|RELATIVE_)?[^_]*$", name)
    return known[0] if known else name


def _accepted(frame: pd.DataFrame, qc: Sequence[int] | None) -> pd.DataFrame:
    if "qc" not in frame:
        if qc is not None:
            raise InputError("the sequence has no DART quality control; leave out --qc")
        return frame
    accepted = frame["qc"].isin(USABLE_QC if qc is None else qc)
    counts = ", ".join(
        f"{count} with QC {flag:g}" + (f" ({_QC_MEANINGS[flag]})" if flag in _QC_MEANINGS else "")
        for flag, count in frame["qc"][~accepted].value_counts().sort_index().items()
    )
    if not accepted.any():
        raise InputError(f"no observation passes quality control: {counts}; see --qc")
    if counts and qc is None:
        warn(f"left out observations that DART rejected: {counts}. --qc chooses the flags to keep")
    return frame[accepted]


def _paired(frame: pd.DataFrame) -> pd.DataFrame:
    """One row for each U and V of the same platform, place and time, in the order of the U."""
    is_u = frame["type"].map(_component).to_numpy() == "U"
    frame = frame.assign(type=frame["type"].str.replace(_COMPONENT, "", regex=True))
    key = [name for name in _PLACE if name in frame]
    sides = []
    for rows in np.flatnonzero(is_u), np.flatnonzero(~is_u):
        side = frame.iloc[rows][key].reset_index(drop=True)
        sides.append(side.assign(turn=side.groupby(key, dropna=False).cumcount(), row=rows))
    pairs = sides[0].merge(sides[1], on=[*key, "turn"], suffixes=("_u", "_v"))
    if pairs.empty:
        raise InputError("no U component has a V at its place and time; choose one with --obs-type")
    if alone := len(frame) - 2 * len(pairs):
        warn(f"left out {alone} wind components whose other half is absent or was rejected")
    u, v = frame.iloc[pairs["row_u"]], frame.iloc[pairs["row_v"]]
    shared = [*key, "vertical", "elevation"]
    result = u[[name for name in shared if name in frame]].copy()
    for name in frame.columns.difference(shared, sort=False):
        first, second = u[name].to_numpy(), v[name].to_numpy()
        if name == "error":
            result[name] = np.sqrt((first**2 + second**2) / 2)
        else:
            suffix = "" if name == "value" else f"_{name}"
            result[f"u{suffix}"], result[f"v{suffix}"] = first, second
    return result
