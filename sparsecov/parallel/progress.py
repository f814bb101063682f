"""Counts of work done, for the log. Whoever shows them sets the pace and adds the time left."""

import logging
import math

# Seconds that are not worth foretelling.
_SOON = 5.0


def report_count(logger: logging.Logger, what: str, done: int, total: int) -> None:
    logger.info(f"{what}: %d of %d", done, total, extra={"progress": (done, total)})


def report_convergence(logger: logging.Logger, what: str, first: float, left: float) -> None:
    """Of residuals that fall geometrically, in units of their goals."""
    whole, remaining = (math.log(max(each, 1.0)) for each in (first, left))
    if whole > 0 and whole >= remaining:
        done = int(100 * (1 - remaining / whole))
        logger.info(f"{what}: %d%%", done, extra={"progress": (done, 100)})


def time_left(seconds: float) -> str:
    """The end of a report."""
    if seconds < _SOON:
        return ""
    if seconds < 90:
        return f"; about {5 * round(seconds / 5)} s left"
    if seconds < 90 * 60:
        return f"; about {seconds / 60:.0f} min left"
    return f"; about {seconds / 3600:.1f} h left"
