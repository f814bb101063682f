"""DART's observation sequences in binary: Fortran records, each between two counts of its bytes.

They hold what the lines of an ASCII sequence do, without the words. The byte order and the size
of a real number are those of the machine and the build that wrote them.
"""

import struct
from typing import Any

import numpy as np

from sparsecov.errors import InputError, NoObservationsError
from sparsecov.io.tables.raw import RawTable
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.systems.dart import Sequence, plain_label, to_table


def is_sequence(data: bytes) -> bool:
    return data[4:16] == b"obs_sequence" and data[:4] in (b"\x0c\0\0\0", b"\0\0\0\x0c")


def read(data: bytes, name: str, request: Request) -> RawTable:
    file = _File(data, name)
    file.record(12)
    if not file.record().startswith((b"obs_type_definitions", b"obs_kind_definitions")):
        raise file.damaged()
    types = {}
    for _ in range(*file.integers(1)):
        definition = file.record()
        types[int.from_bytes(definition[:4], file.order)] = definition[4:].decode("latin-1").strip()
    n_copies, n_checks, count, _ = file.integers(4)
    labels = [plain_label(file.record().decode("latin-1")) for _ in range(n_copies + n_checks)]
    first, last = file.integers(2)
    if count <= 0 or not labels:
        raise NoObservationsError(f"{name} holds no observations")
    real = file.count_at(file.place)
    if real not in (4, 8):
        raise file.damaged()

    # From the start of an observation to the contents of its links, location and type.
    links = len(labels) * (real + 8) + 4
    location = links + 20
    kind = location + 3 * real + 12
    if (
        file.count_at(file.place + location - 4) == real
        and file.count_at(file.place + links - 4) == 12
    ):
        raise InputError(f"{name} has locations on a line; only those on the sphere can be used")
    counts = {0: real, links - 4: 12, location - 4: 3 * real + 4, kind - 4: 4}
    starts, ends, channels = file.observations(counts, kind + 8, real)
    if len(starts) != count:
        raise InputError(
            f"{name} announces {count} observations and holds {len(starts)}; it was cut short "
            "or is damaged, so copy it again"
        )
    place = file.array(starts + location, f"f{real}", 3)
    sequence = Sequence(
        types,
        labels[:n_copies],
        labels[n_copies:],
        (first, last),
        places=np.arange(1, count + 1),
        place="observation",
        value=lambda position: file.whole_records(starts + position * (real + 8), real),
        following=file.array(starts + links, "i4", 3)[:, 1],
        location=np.hstack([place, file.array(starts + location + 3 * real, "i4", 1)]),
        code=file.array(starts + kind, "i4", 1)[:, 0],
        channel=channels,
        time=file.array(ends - real - 20, "i4", 2),
        variance=file.whole_records(ends - real - 8, real),
    )
    with np.errstate(all="ignore"):  # damaged bytes may be any number, and are refused later
        return to_table(sequence, name, request)


class _File:
    def __init__(self, data: bytes, name: str) -> None:
        self.data, self.name, self.place = data, name, 0
        self.order: Any = "little" if data[0] else "big"
        self.sign = "<" if data[0] else ">"

    def damaged(self) -> InputError:
        return InputError(
            f"{self.name}, byte {self.place:,}: this binary DART sequence is cut short or "
            "damaged; copy it again"
        )

    def count_at(self, place: int) -> int:
        return int.from_bytes(self.data[place : place + 4], self.order)

    def record(self, size: int | None = None) -> bytes:
        length = self.count_at(self.place)
        end = self.place + 4 + length
        if end + 4 > len(self.data) or self.count_at(end) != length or size not in (None, length):
            raise self.damaged()
        self.place = end + 4
        return self.data[end - length : end]

    def integers(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self.sign}{count}i", self.record(4 * count))

    def observations(self, counts: dict[int, int], fixed: int, real: int) -> tuple[np.ndarray, ...]:
        """The start, end and channel of each observation.

        Each begins with `fixed` bytes that have these `counts`. A type may then add records that
        only its own module can read, so they last until a time and a variance that are followed
        by another such beginning.
        """

        def begins(place: int) -> bool:
            return all(self.count_at(place + at) == count for at, count in counts.items())

        starts, ends, channels = [], [], []
        if not begins(self.place):
            raise self.damaged()
        while self.place < len(self.data):
            starts.append(self.place)
            self.place += fixed
            added = [self.record(), self.record()]
            while (len(added[-2]), len(added[-1])) != (8, real) or not (
                self.place == len(self.data) or begins(self.place)
            ):
                added.append(self.record())
            ends.append(self.place)
            channels.append(self._channel(added) if len(added) > 2 else np.nan)
        return np.array(starts), np.array(ends), np.array(channels, dtype=np.float64)

    def _channel(self, added: list[bytes]) -> float:
        """A radiance has a word, its angles, and its platform, satellite, sensor and channel."""
        for word, numbers in zip(added, added[2:], strict=False):
            if word.strip() in (b"mw", b"visir"):
                if len(numbers) != 16:
                    raise self.damaged()
                return int.from_bytes(numbers[12:], self.order)
        return np.nan

    def array(self, places: np.ndarray, kind: str, count: int) -> np.ndarray:
        """The `count` numbers at each of `places`, in double precision."""
        dtype = np.dtype(self.sign + kind)
        content = np.frombuffer(self.data, np.uint8)
        chosen = np.lib.stride_tricks.sliding_window_view(content, count * dtype.itemsize)[places]
        with np.errstate(invalid="ignore"):
            return chosen.view(dtype).astype(np.float64)

    def whole_records(self, starts: np.ndarray, real: int) -> np.ndarray:
        """The one real number of each of these records, whose counts must be sound."""
        for places in starts, starts + 4 + real:
            if len(wrong := places[self.array(places, "i4", 1)[:, 0] != real]):
                self.place = int(wrong[0])
                raise self.damaged()
        return self.array(starts + 4, f"f{real}", 1)[:, 0]
