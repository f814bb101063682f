"""Progress that is worth a line in a batch log: every few seconds, with the time that is left."""

import logging
import time
from typing import Any

import numpy as np

_SECONDS_BETWEEN = 3.0


class Progress:
    """Work that ends within a few seconds says nothing."""

    def __init__(self, logger: logging.Logger, what: str) -> None:
        self._logger, self._what = logger, what
        self._began = self._said = time.monotonic()

    def counted(self, done: int, total: int) -> None:
        if self._is_due(done, total):
            self._say(f"{done:,} of {total:,}", done, total)

    def converging(self, first: Any, left: Any) -> None:
        """Of residuals that fall geometrically, in units of their goals."""
        whole, remaining = (np.log(max(float(np.max(each)), 1.0)) for each in (first, left))
        if whole > remaining and self._is_due(done := int(100 * (1 - remaining / whole)), 100):
            self._say(f"{done}%", done, 100)

    def _is_due(self, done: int, total: int) -> bool:
        return 0 < done < total and time.monotonic() - self._said > _SECONDS_BETWEEN

    def _say(self, count: str, done: int, total: int) -> None:
        self._said = time.monotonic()
        seconds = (self._said - self._began) * (total - done) / done
        left = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
        extra = {"progress": (done, total)}
        self._logger.info("%s: %s, about %s left", self._what, count, left, extra=extra)
