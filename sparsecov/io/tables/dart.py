"""DART's observation sequences in ASCII.

A header names the observation types, the copies and the quality-control values. Each record
then holds: OBS and its number; the copies; the quality-control values; a line of links;
"obdef"; "loc3d" and a location; "kind" and a type; any lines that the type adds; the time as
seconds and days since 1601; and the error variance.
"""

import re

import numpy as np
import pandas as pd

from sparsecov.errors import InputError
from sparsecov.io.tables.raw import RawTable, listed, quoted

_MISSING = -888888.0
_VERTICAL = {
    -2: "undefined",
    -1: "surface",
    1: "model level",
    2: "pressure",
    3: "height",
    4: "scale height",
}
_COPIES = {
    "prior ensemble mean": "forecast",
    "prior ensemble spread": "prior_spread",
    "posterior ensemble mean": "analysis",
    "posterior ensemble spread": "posterior_spread",
    "truth": "truth",
}


def is_dart(text: str) -> bool:
    """Whether `text` is an observation sequence."""
    return re.match(r"\s*obs_sequence\s", text) is not None


def refuse_binary_dart(data: bytes, name: str) -> None:
    """A binary sequence begins with the length of a Fortran record."""
    if data[4:16] == b"obs_sequence" and 0 in data[:4]:
        raise InputError(
            f"{name} is a binary DART sequence; convert it with obs_sequence_tool and "
            "write_binary_obs_sequence = .false."
        )


def read_dart(text: str, name: str, kind: str) -> RawTable:
    """Return a row for every observation, whatever its type and quality."""
    lines = text.rstrip().split("\n")
    starts = [i for i, line in enumerate(lines) if "OBS " in line and line.split()[0] == "OBS"]
    if not starts:
        raise InputError(f"{name} holds no observations")
    types, copies, checks, count = _header(lines[: starts[0]], name)
    if count != len(starts):
        raise InputError(
            f"{name} announces {count} observations and holds {len(starts)}; it was cut short "
            "or edited, so copy it again"
        )
    records = _Records(lines, np.array(starts), name)
    links = 1 + len(copies) + len(checks)
    records.expect(links + 1, "obdef")
    records.expect(links + 2, "loc3d")
    records.expect(links + 4, "kind")
    records.expect_length(links + 8)
    lon, lat, height, vertical = records.numbers(records.starts + links + 3, 4).T
    code = records.numbers(records.starts + links + 5, 1)[:, 0]
    seconds, days = records.numbers(records.ends - 2, 2).T
    variance = records.numbers(records.ends - 1, 1)[:, 0]

    def copy(position: int) -> np.ndarray:
        values = records.numbers(records.starts + 1 + position, 1)[:, 0]
        return np.where(values == _MISSING, np.nan, values)

    observed = [i for i, label in enumerate(copies) if "observation" in label]
    if not observed:
        raise InputError(f"{name} has no copy of observed values, only {listed(copies)}")
    found = {_COPIES[label]: copy(i) for i, label in enumerate(copies) if label in _COPIES}
    observation = copy(observed[0])
    if kind == "residuals" and "forecast" not in found:
        raise InputError(
            f"{name} has no prior ensemble mean, so it gives no residuals; use the "
            "obs_seq.final that filter writes"
        )
    cells = {
        "time": np.datetime64("1601-01-01", "s") + (86400 * days + seconds).astype(np.int64),
        # A pole in radians can round to just past 90 degrees.
        "lat": np.degrees(lat).round(10),
        "lon": np.degrees(lon).round(10),
        "value": observation - found["forecast"] if kind == "residuals" else observation,
        "level": np.where(vertical > 0, height, np.nan),
        "error_variance": np.where(variance == _MISSING, np.nan, variance),
        # A negative type is the index of the state variable that is observed.
        "type": [types.get(c, "IDENTITY" if c < 0 else f"TYPE_{c:g}") for c in code.tolist()],
        "vertical": pd.Series(vertical).map(_VERTICAL).to_numpy(dtype=object),
        "elevation": np.where(vertical == -1, height, np.nan),
        "observation": observation,
        **found,
    }
    if "analysis" in found:
        cells["analysis_residual"] = observation - found["analysis"]
    for position, label in enumerate(checks):
        column = "qc" if label == "dart quality control" else "data_qc"
        cells.setdefault(column, copy(len(copies) + position))
    return RawTable(name, pd.DataFrame(cells, index=records.starts + 1))


def _header(lines: list[str], name: str) -> tuple[dict[int, str], list[str], list[str], int]:
    """The types by code, the names of the copies and of the checks, and the count of records."""
    match = re.fullmatch(
        r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+\s+((?:\d+\s+\S+\s+)*)"
        r"num_copies:\s*(\d+)\s+num_qc:\s*(\d+)\s+num_obs:\s*(\d+)\s+max_num_obs:\s*\d+ *\n"
        r"((?:.*\n)*?) *first:.*\s*",
        "\n".join(lines),
    )
    labels = [" ".join(line.lower().split()) for line in match[5].splitlines()] if match else []
    if match is None or len(labels) != int(match[2]) + int(match[3]):
        raise InputError(
            f"{name}, lines 1 to {len(lines)}: this is not the header of a DART observation "
            "sequence; copy the file again"
        )
    types = {int(code): label for code, label in re.findall(r"(\d+)\s+(\S+)", match[1])}
    return types, labels[: int(match[2])], labels[int(match[2]) :], int(match[4])


class _Records:
    """The same line of every record at once. Records differ in length, so each has two ends."""

    def __init__(self, lines: list[str], starts: np.ndarray, name: str) -> None:
        self.lines, self.starts, self.name = lines, starts, name
        self.ends = np.append(starts[1:], len(lines))

    def expect_length(self, length: int) -> None:
        if len(short := self.starts[self.ends - self.starts < length]):
            raise InputError(
                f"{self.name}, line {short[0] + 1}: this observation is incomplete; the file was "
                "cut short or edited, so copy it again"
            )

    def expect(self, offset: int, word: str) -> None:
        self.expect_length(offset + 1)
        for index in (self.starts + offset).tolist():
            if self.lines[index].strip() != word:
                why = "; only locations on the sphere can be used" if word == "loc3d" else ""
                raise self._refusal(index, f"{word!r}{why}")

    def numbers(self, indices: np.ndarray, count: int) -> np.ndarray:
        """Return the `count` numbers of each of these lines, as an array (records, count)."""
        text = "\n".join([self.lines[index] for index in indices.tolist()])
        rows = text.replace("D", "E").replace(",", " ").split("\n")
        try:
            return np.loadtxt(rows, ndmin=2, comments=None).reshape(len(rows), count)
        except ValueError:
            number = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NaN"
            pattern = re.compile(rf"(\s*({number})(?!\S)){{{count}}}\s*")
            wrong = next((i for i, row in enumerate(rows) if not pattern.fullmatch(row)), 0)
            raise self._refusal(indices[wrong], f"{count} number(s)") from None

    def _refusal(self, index: int, expected: str) -> InputError:
        return InputError(
            f"{self.name}, line {index + 1}: found {quoted(self.lines[index].strip())} where a "
            f"DART observation sequence has {expected}"
        )
