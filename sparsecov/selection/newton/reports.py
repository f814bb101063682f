"""A fit's progress, and the time that it has left, for the log."""

import logging
import math
from time import monotonic

from sparsecov.parallel.progress import time_left

logger = logging.getLogger(__name__)

# The least seconds between reports of products.
_LONG = 15.0
# Each damped step is about this much longer than the one before.
_LENGTHENING = 1.5


def steps_left(decrement_squared: float, last_step: float, tolerance: float) -> int:
    """The Newton directions still to find: damped ones, and then those that converge."""
    count = max(0, math.ceil(-math.log(last_step, _LENGTHENING)))
    decrement = min(decrement_squared, 50)
    while decrement > tolerance:
        decrement, count = decrement * min(0.1, 0.3 * decrement), count + 1
    return count


class StepReport:
    """Reports each Newton step, and foretells from the times of the latest."""

    def __init__(self, label: str, tolerance: float) -> None:
        self._label, self._tolerance = label, tolerance
        self._times = [monotonic()]

    def step(self, count: int, decrement: float, mismatch: float, last_step: float | None) -> None:
        """`decrement` is the squared one, and `last_step` the share of the step before."""
        self._times = [*self._times[-3:], monotonic()]
        each, left = (self._times[-1] - self._times[0]) / (len(self._times) - 1), ""
        if last_step is not None or decrement < 50:
            left = time_left(each * steps_left(decrement, last_step or 1, self._tolerance))
        message = "%s, step %d: decrement² %.2e, mismatch %.2e%s"
        logger.info(message, self._label, count, decrement, mismatch, left)


class SolveReport:
    """Reports within one solve of the Newton equations, if that is long."""

    def __init__(self) -> None:
        self._latest = monotonic()

    def product(self, count: int, left: float, wanted: float) -> None:
        if (now := monotonic()) - self._latest >= _LONG:
            self._latest = now
            message = "Newton equations, product %d: residual² %.1e, to reach %.1e"
            logger.info(message, count, left, wanted)


class TileReport:
    """Counts this rank's tiles, of which some were `done` before."""

    def __init__(self, label: str, total: int, done: int) -> None:
        self._label, self._total, self._done = label, total, done - 1
        self.advance()

    def advance(self) -> None:
        self._done += 1
        counts = self._done, self._total
        logger.info(
            "%s, stage 1 of 2: %d of %d tiles", self._label, *counts, extra={"progress": counts}
        )
