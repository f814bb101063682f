"""Delimited text: finding the header and the separator, and splitting the rows."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product, repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsecov.errors import InputError, warn
from sparsecov.io.tables.columns import Choices, count_roles, names_values, simplified
from sparsecov.io.tables.raw import EMPTY_MARKS, RawTable, quoted

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_HEADER_LINES = 1000
_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d[\d.,]*([eEdD][-+]?\d+)?\s*°?\s*[NSEW]?\s*")
_NOTHING = re.compile(r'[\s,;|"]*|[\s,;|+:]*[-=_]{3}[-=_\s,;|+:]*|```\w*')
_CLOCK = re.compile(r"\d\d?:\d\d\S*|[AP]M|UTC", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*((grand )?totals?|average):?\s*", re.IGNORECASE)
_DEGREES = re.compile(r"\s*[(\[]?(deg|°|rad)", re.IGNORECASE)


def split_text(text: str, name: str, choices: Choices) -> RawTable:
    """Return the cells under the header, as text, indexed by line."""
    lines = text.split("\n")
    start, separator = _find_header(lines[:_HEADER_LINES], name, choices)
    header = _header_cells(lines[start], separator)
    named = [index for index, cell in enumerate(header) if cell]
    if not named:
        raise InputError(f"{name}, line {start + 1}: the header names no columns; name them")
    flat, numbers = _split_regular(lines, start + 1, header, separator) or _split_by_row(
        lines, start + 1, header, separator, name
    )
    rows, units = np.array(flat, dtype=object).reshape(-1, len(header)), {}
    if len(rows) and _SUMMARY.fullmatch(rows[-1, 0]):
        warn(f"{name}, line {numbers[-1]}: left out the row {quoted(rows[-1, 0])}")
        rows, numbers = rows[:-1], numbers[:-1]
    if len(rows) and _is_unit_row(list(rows[0])):
        units = dict(zip(header, rows[0], strict=True))
        rows, numbers = rows[1:], numbers[1:]
    cells = rows[:, named]
    frame = pd.DataFrame(cells, numbers, [header[index] for index in named], dtype=object)
    return RawTable(name, frame, units=units)


def _split_regular(
    lines: list[str], start: int, header: list[str], separator: str
) -> tuple[list[str], Sequence[int]] | None:
    """All cells at once and their lines, if every line is a whole row without quotation marks."""
    body = lines[start:-1] if lines[-1] == "" else lines[start:]
    if separator == " " or set(map(str.count, body, repeat(separator))) != {len(header) - 1}:
        return None
    joined = separator.join(body)
    if '"' in joined:
        return None
    flat = joined.split(separator)
    leading = "\n".join(flat[:: len(header)])
    if re.search(rf"(?m)^ *(?:[#`:+]|[-=_]{{3}}|(?:{re.escape(header[0])})? *$)", leading):
        return None
    return flat, range(start + 1, start + 1 + len(body))


def _split_by_row(
    lines: list[str], start: int, header: list[str], separator: str, name: str
) -> tuple[list[str], Sequence[int]]:
    """The cells of the rows that hold data, and their lines."""
    width = max(index for index, cell in enumerate(header) if cell) + 1
    flat, numbers = [], []
    for number, row in _rows(lines, start, separator, name):
        first = row[0].strip() if row else ""
        # Most rows pass this one test; only the rest are looked at closely.
        if len(row) != len(header) or first[:1] in "#-=_`" or first == header[0]:
            if _is_not_data(lines[number - 1], row, header, separator):
                continue
            row = _fitted(row, header, width, separator, f"{name}, line {number}")
        flat += row
        numbers.append(number)
    return flat, numbers


def _find_header(lines: list[str], name: str, choices: Choices) -> tuple[int, str]:
    """The first line that names columns and has numbers below it, and its separator."""
    filled = [index for index, line in enumerate(lines) if not _NOTHING.fullmatch(line)]
    if not filled:
        raise InputError(f"{name} is empty; a table needs a header and rows")
    best, best_rank = (filled[0], ","), _Rank()
    for position, index in enumerate(filled):
        below = (lines[later] for later in filled[position + 1 :])
        following = list(islice((line for line in below if not _is_comment(line)), 2))
        for separator in _SEPARATORS:
            rank = _rank(lines[index], following, separator, choices)
            if rank > best_rank:
                best, best_rank = (index, separator), rank
            # Where another separator fits, spaces are parts of names, such as "Water depth".
            spaced = any(" " in cell for cell in _header_cells(lines[index], separator))
            separates = any(separator in line for line in following)
            if rank.roles and (rank.has_their_width or (spaced and separates)):
                break
        if all(best_rank):
            break
    if not any(best_rank):
        # A table may have no numbers but its values.
        for index, separator in product(filled, ";,\t|"):
            if any(names_values(cell, choices) for cell in _header_cells(lines[index], separator)):
                return index, separator
        raise InputError(
            f"{name} has no header that names its columns; its first line is "
            f"{quoted(lines[filled[0]])}. Begin the table with a line such as time,lat,lon,value"
        )
    return best


class _Rank(NamedTuple):
    """How much a line looks like the header. A title may mention lat and lon too."""

    roles: int = 0
    has_numbers_below: bool = False
    has_their_width: bool = False


def _rank(line: str, following: list[str], separator: str, choices: Choices) -> _Rank:
    cells = _header_cells(line, separator)
    if _count_numbers(cells) >= 2 or (separator == "\t" and _is_aligned(cells)):
        return _Rank()
    rows = (_cells(below, separator) for below in following)
    row = next((row for row in rows if not _is_unit_row(row)), [])
    roles, numbers = count_roles(cells, choices), _count_numbers(row) >= 2
    return _Rank(roles if roles >= 2 else 0, numbers, numbers and len(row) == len(cells))


def _reader(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(lines: list[str], start: int, separator: str, name: str) -> Iterator[tuple[int, list]]:
    """Yield each row with the number of its first line; a quoted cell may span several."""
    reader = _reader(islice(lines, start, None), separator, strict=True)
    number = start + 1
    try:
        for row in reader:
            yield number, row
            number = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, line {number}: the row cannot be split ({error}); "
            "check that each quotation mark is closed and is followed by the separator"
        ) from None


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator, strict=False), [])]
    except csv.Error:
        return []


def _header_cells(line: str, separator: str) -> list[str]:
    line = re.sub(r"^ *[#%!]+ *", "", line)
    if separator == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)
    return _cells(line, separator)


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _is_aligned(cells: list[str]) -> bool:
    """Runs of tabs that line columns up leave empty cells between the names."""
    return "" in "\t".join(cells).strip("\t").split("\t")


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _is_unit_row(row: list[str]) -> bool:
    return _count_numbers(row) == 0 and any(_DEGREES.match(cell) for cell in row)


def _is_not_data(line: str, row: list[str], header: list[str], separator: str) -> bool:
    """Whether a row is empty, a rule, a comment, or the header again in joined files."""
    if _NOTHING.fullmatch(line):
        return True
    if _is_comment(line):
        first = row[0].strip()
        station = simplified(header[0]).startswith(("st", "site")) and first[1:2].strip()
        return len(row) != len(header) or not (station or first.lower() in EMPTY_MARKS)
    return row[0].strip() == header[0] and _header_cells(line, separator) == header


def _fitted(row: list[str], header: list[str], width: int, separator: str, where: str) -> list[str]:
    """The row with one cell for each of the header's."""
    if separator == " ":
        # A time of day after its date, with no column of its own.
        for index in range(len(row) - 1, 0, -1):
            if len(row) > width and _CLOCK.fullmatch(row[index]):
                row[index - 1 : index + 1] = [f"{row[index - 1]} {row[index]}"]
    if len(row) >= width and not "".join(row[len(header) :]).strip():
        return (row + [""] * len(header))[: len(header)]
    if len(row) < width:
        remedy = "complete the row, marking a missing value NA, or begin it with # if it is a note"
    else:
        remedy = f"put quotation marks around text or numbers that hold {_SEPARATORS[separator]}"
    raise InputError(
        f"{where}: the header has {width} columns separated by {_SEPARATORS[separator]}, but "
        f"{quoted(separator.join(row))} has {len(row)}; {remedy}"
    )
