"""Progress and warnings on standard error: one live line on a terminal, plain lines in a log."""

import logging
import math
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

from sparsecov.errors import SparsecovWarning
from sparsecov.parallel.progress import time_left

_SECONDS_BETWEEN = 3.0


@dataclass
class _Count:
    """One piece of counted work: when it began and from which count, and its latest line."""

    began: float
    first: int
    latest: int
    said: float


class Messages(logging.Handler):
    """Shows the package's log records and all warnings, if this rank `speaks`.

    A record with ``extra={"progress": (done, total)}`` gets the time left, and a bar on a terminal
    or a line every few seconds in a log. One with ``extra={"lasting": True}`` always stays.

    Attributes:
        warnings: each distinct warning so far, shown or not.
    """

    active: ClassVar["Messages | None"] = None

    def __init__(self, *, speaks: bool) -> None:
        super().__init__()
        self.warnings: list[str] = []
        self.show_progress = speaks
        self._speaks = speaks
        self._start = time.monotonic()
        self._bar: Any = None
        self._counts: dict[str, _Count] = {}

    @contextmanager
    def capturing(self) -> Iterator[None]:
        logger = logging.getLogger("sparsecov")
        level = logger.level
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        Messages.active = self
        try:
            with warnings.catch_warnings():
                # What was left out of the data is part of the result, whatever -W says.
                warnings.simplefilter("always", SparsecovWarning)
                warnings.showwarning = lambda message, *_, **__: self._warn(str(message))
                yield
        finally:
            self.clear()
            Messages.active = None
            logger.removeHandler(self)
            logger.setLevel(level)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._warn(record.getMessage())
        elif self.show_progress:
            progress, now = getattr(record, "progress", None), time.monotonic()
            left, due = self._paced(record.msg, progress, now) if progress else ("", True)
            if sys.stderr.isatty() and not hasattr(record, "lasting"):
                self._redraw(record.getMessage() + left, progress)
            elif due:
                self.clear()
                line = f"[{now - self._start:7.1f} s] {record.getMessage()}{left}"
                print(line, file=sys.stderr, flush=True)

    def _paced(self, work: str, progress: tuple[int, int], now: float) -> tuple[str, bool]:
        """The time left in words, and whether a log is due a line."""
        done, total = progress
        # A first count of nothing only starts the clock.
        count = self._counts.setdefault(work, _Count(now, done, done, -math.inf if done else now))
        if done < count.latest:  # The same work has begun again.
            count.began, count.first = now, done
        count.latest = done
        if due := now - count.said >= _SECONDS_BETWEEN:
            count.said = now
        each = (now - count.began) / (done - count.first) if done > count.first else 0.0
        return time_left(each * (total - done)), due

    def clear(self) -> None:
        """Take the live line off the terminal, before something else is written there."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            if self._speaks:
                self.clear()
                print(f"warning: {text}", file=sys.stderr, flush=True)

    def _redraw(self, text: str, progress: tuple[int, int] | None) -> None:
        from tqdm import tqdm

        if self._bar is None:
            # Left to itself, tqdm draws nothing on a terminal that reports no size.
            columns, lines = shutil.get_terminal_size()
            self._bar = tqdm(leave=False, ncols=columns - 1, nrows=lines, bar_format="{desc}")
        self._bar.n, self._bar.total = progress or (0, None)
        self._bar.bar_format = "{desc} |{bar}| {n}/{total}" if progress else "{desc}"
        elapsed = tqdm.format_interval(time.monotonic() - self._start)
        self._bar.set_description_str(f"[{elapsed}] {text}")
