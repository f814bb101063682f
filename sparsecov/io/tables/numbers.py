"""Numbers as people write them, and the marks that stand for none."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov.io.tables.raw import EMPTY_MARKS, RawTable, distinct_text

_FILL_VALUES = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -888888, -999999)
_USUAL_GAPS = EMPTY_MARKS | {mark.upper() for mark in EMPTY_MARKS}
_HUGE = 1e19  # NetCDF's and models' fill values start at 1e20
# These are data in some tables and marks in others.
_SUSPECTS = [-99, -99.9, -99.99, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999]
_SUSPECTS += [-32768, -32767, 32767, -8888, -888]

_SPELLING = str.maketrans("−–－＋．，DdE", "---+.,eee")
_SPACED_GROUPS = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+−NSEW]?)\s*{_PART}\s*(?:[°º]\s*(?:{_PART}\s*['′’]\s*(?:{_PART}\s*(?:\"|″|'')\s*)?)?)?"
    r"([NSEW]?)"
)


@dataclass(frozen=True)
class Missing:
    """What marks a missing value. The user's own numbers replace the usual ones."""

    texts: frozenset[str] = frozenset()
    numbers: tuple[float, ...] = _FILL_VALUES
    by_user: bool = False

    @classmethod
    def of(cls, marks: Iterable[object] | None) -> "Missing":
        if marks is None:
            return cls()
        texts = frozenset(str(mark).strip().lower() for mark in marks)
        numbers = tuple(filter(math.isfinite, (_number(text, ".")[0] for text in texts)))
        return cls(texts, numbers, by_user=True)

    def is_mark(self, text: str) -> bool:
        return text.lower() in EMPTY_MARKS or text.lower() in self.texts

    def blank(self, values: Floats) -> Floats:
        """Put NaN for the marks, which may have passed through single precision."""
        marked = _among(values, self.numbers) | (np.isfinite(values) & (np.abs(values) >= _HUGE))
        return np.where(marked, np.nan, values)


@dataclass(frozen=True)
class Decimal:
    """A file's decimal mark, if its positions show it or the user has given it."""

    mark: str | None = None
    by_user: bool = False

    @classmethod
    def of(cls, table: RawTable, positions: Iterable[str]) -> "Decimal":
        """Latitudes and longitudes never have thousands."""
        text = "".join(str(cell) for name in positions for cell in table.cells[name].iloc[:1000])
        return cls("," if "," in text else "." if "." in text else None)


def read_numbers(table: RawTable, column: str, missing: Missing, decimal: Decimal) -> Floats:
    """Return a column as numbers, with NaN where it is empty."""
    values = _at_once(table.cells[column], decimal.mark)
    if values is None:
        values = _one_by_one(table, column, missing, decimal)
    values = missing.blank(values)
    if np.isinf(values).any():
        raise table.refusal(column, np.isinf(values), "is infinite; correct or empty the cell")
    return values


def read_degrees(table: RawTable, column: str, missing: Missing, hemispheres: str) -> Floats:
    """Return angles written as -117.5, 117,5, 117.5W or 117°30'W; `hemispheres` is NS or EW."""
    values = _at_once(table.cells[column], ".")
    if values is None:
        codes, texts = distinct_text(table.cells[column])
        values = np.array([_angle(text, hemispheres) for text in texts])
        marked = np.array([missing.is_mark(text) for text in texts])
        if (wrong := np.isnan(values) & ~marked).any():
            raise table.refusal(column, wrong[codes], f"is not an angle in degrees; {_REMEDY}")
        values = np.where(marked, np.nan, values)[codes]
    return missing.blank(values)


def refuse_suspects(table: RawTable, column: str, values: Floats) -> None:
    """Stop at a number such as 999.9 that lies far from all the others."""
    suspect = _among(values, _SUSPECTS)
    others = values[~suspect & ~np.isnan(values)]
    if not suspect.any() or len(others) < 2:
        return
    low, high = others.min(), others.max()
    reach = (high - low) * (1 + 20 / len(others))
    if (far := suspect & ((values < low - reach) | (values > high + reach))).any():
        raise table.refusal(
            column,
            far,
            f"looks like a mark for a missing value, as the others run from {low:g} to {high:g}; "
            f"give --missing {values[far][0]:g} if it is one, or --missing none if it is data",
        )


_REMEDY = "correct it, or name it with --missing if it marks a missing value"


def _among(values: Floats, marks: Iterable[float]) -> np.ndarray:
    exact = np.array(list(marks), dtype=np.float64)
    with np.errstate(over="ignore"):
        return np.isin(values, np.concatenate([exact, exact.astype(np.float32)]))


def _at_once(cells: pd.Series, decimal: str | None) -> Floats | None:
    """The whole column if it holds plain numbers and gaps, as most do."""
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        text = "\n".join(cells.tolist())
        if "_" in text or ("." if decimal == "," else ",") in text:
            return None
        texts = text.replace(",", ".").split("\n")
        values = np.array(["nan" if t in _USUAL_GAPS else t for t in texts], dtype=np.float64)
    except (TypeError, ValueError):
        return None
    return values if len(values) == len(cells) else None


def _one_by_one(table: RawTable, column: str, missing: Missing, decimal: Decimal) -> Floats:
    codes, texts = distinct_text(table.cells[column])
    values, marks = np.full(len(texts), np.nan), set()
    doubtful = np.zeros(len(texts), dtype=bool)
    for index, text in enumerate(texts):
        if missing.is_mark(text):
            continue
        values[index], mark = _number(text, None)
        if mark == "?":
            doubtful[index] = True
        elif math.isnan(values[index]):
            raise table.refusal(column, codes == index, f"is not a number; {_REMEDY}")
        elif mark:
            marks.add(mark)
    marks = marks or {decimal.mark or "."}
    for index in np.flatnonzero(doubtful).tolist():
        # 1,234 has decimals if its neighbors agree, and thousands only on the user's word.
        own = texts[index][-4].translate(_SPELLING)
        if not decimal.by_user and marks != {own}:
            raise table.refusal(
                column,
                codes == index,
                "may have decimals or thousands; give the decimal mark with --decimal",
            )
        values[index] = _number(texts[index], decimal.mark if decimal.by_user else own)[0]
    return values[codes]


def _number(text: str, decimal: str | None) -> tuple[float, str]:
    """The number or NaN, and the decimal mark that it shows: "" for none, "?" for either."""
    text = _SPACED_GROUPS.sub("", text.translate(_SPELLING))
    if either := _EITHER.fullmatch(text):
        if decimal is None:
            return math.nan, "?"
        return float(text.replace(either[1], "." if either[1] == decimal else "")), decimal
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", ".")), "," if "," in text else "." if "." in text else ""
    if grouped := _GROUPED.fullmatch(text):
        number = float(text.replace(grouped[1], "").replace(",", "."))
        return number, "," if grouped[1] == "." else "."
    return math.nan, ""


def _angle(text: str, hemispheres: str) -> float:
    match = _ANGLE.fullmatch(text.upper())
    if match is None:
        return _number(text, "," if "," in text else ".")[0]
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    sign = before or after or "+"
    if (before and after) or sign not in f"+-−{hemispheres}" or max(minutes, seconds) > 60:
        return math.nan
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if sign in "-−SW" else 1)
