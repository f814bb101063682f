"""DART's observation sequences in ASCII.

A header names the observation types, the copies and the quality-control values. Each record
then holds: OBS and its number; the copies; the quality-control values; a line of links;
"obdef"; "loc3d" and a location; "kind" and a type; any lines that the type adds; the time as
seconds and days since 1601; and the error variance.
"""

import re

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import InputError, NoObservationsError
from sparsecov.io.tables.raw import RawTable, quoted
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.systems.dart import Sequence, plain_label, to_table

# A radiance has this word, so many angles, and its platform, satellite, sensor and channel.
_ANGLES = {"mw": 2, "visir": 4}


def is_sequence(text: str) -> bool:
    return re.match(r"\s*obs_sequence\s", text) is not None


def read(text: str, name: str, request: Request) -> RawTable:
    lines = text.rstrip().split("\n")
    starts = [i for i, line in enumerate(lines) if "OBS " in line and line.split()[0] == "OBS"]
    if not starts:
        raise NoObservationsError(f"{name} holds no observations")
    types, copies, checks, count, ends = _header(lines[: starts[0]], name)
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
    widths = [len(lines[end - 1].rstrip()) for end in records.ends[-100:]]
    if not text[-1].isspace() and widths[-1] < min(widths[:-1], default=0):
        raise InputError(f"{name} ends within its last number; it was cut short, so copy it again")
    sequence = Sequence(
        types,
        copies,
        checks,
        ends,
        places=records.starts + 1,
        place="line",
        value=lambda position: records.numbers(records.starts + 1 + position, 1)[:, 0],
        following=np.nan_to_num(records.numbers(records.starts + links, 3)[:, 1]).clip(
            -2, count + 1
        ),
        location=records.numbers(records.starts + links + 3, 4),
        code=records.numbers(records.starts + links + 5, 1)[:, 0],
        channel=records.channels(links + 6),
        time=records.numbers(records.ends - 2, 2),
        variance=records.numbers(records.ends - 1, 1)[:, 0],
    )
    return to_table(sequence, name, request)


def _header(
    lines: list[str], name: str
) -> tuple[dict[int, str], list[str], list[str], int, tuple[int, int]]:
    """The types by code, the copies, the checks, the count of records, and the first and last."""
    match = re.fullmatch(
        r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+\s+((?:\d+\s+\S+\s+)*)"
        r"num_copies:\s*(\d+)\s+num_qc:\s*(\d+)\s+num_obs:\s*(\d+)\s+max_num_obs:\s*\d+ *\n"
        r"((?:.*\n)*?) *first:\s*(-?\d+)\s+last:\s*(-?\d+)\s*",
        "\n".join(lines),
    )
    labels = [plain_label(line) for line in match[5].splitlines()] if match else []
    if match is None or len(labels) != int(match[2]) + int(match[3]):
        raise InputError(
            f"{name}, lines 1 to {len(lines)}: this is not the header of a DART observation "
            "sequence; copy the file again"
        )
    types = {int(code): label for code, label in re.findall(r"(\d+)\s+(\S+)", match[1])}
    copies, checks = labels[: int(match[2])], labels[int(match[2]) :]
    return types, copies, checks, int(match[4]), (int(match[6]), int(match[7]))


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

    def channels(self, offset: int) -> Floats:
        """Those of radiances, from the lines at `offset` on, which compilers wrap as they like."""
        channels = np.full(len(self.starts), np.nan)
        for record in np.flatnonzero(self.ends - self.starts > offset + 2).tolist():
            start = self.starts[record] + offset
            words = " ".join(self.lines[start : self.ends[record] - 2]).replace(",", " ").split()
            for word in _ANGLES.keys() & words:
                channel = "".join(words[words.index(word) + _ANGLES[word] + 4 :][:1])
                if not channel.isdecimal():
                    raise self._refusal(start, "a radiance's angles, instrument and channel")
                channels[record] = int(channel)
        return channels

    def _refusal(self, index: int, expected: str) -> InputError:
        return InputError(
            f"{self.name}, line {index + 1}: found {quoted(self.lines[index].strip())} where a "
            f"DART observation sequence has {expected}"
        )
