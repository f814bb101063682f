"""The errors and the warning of the package. Each message names a cause and a remedy."""

import warnings
from typing import Any


class SparsecovError(Exception):
    """Base of every error that sparsecov raises on purpose."""


class InputError(SparsecovError, ValueError):
    """The data or an option cannot be used as given (exit status 2)."""


class NoObservationsError(InputError):
    """There is nothing to assimilate. That stops an analysis, but not a cycle of an ensemble."""


class EstimationError(SparsecovError, RuntimeError):
    """No trustworthy answer was reached (exit status 3).

    ``last_iterate`` is where the iteration stood, or None if it never began. It is for
    diagnosis and is not an estimate.
    """

    def __init__(self, message: str, last_iterate: Any = None) -> None:
        super().__init__(message)
        self.last_iterate = last_iterate


class NoEstimateError(EstimationError):
    """The estimate does not exist for these data."""


class ConvergenceError(EstimationError):
    """The iteration ended before it met its tolerance."""


class SparsecovWarning(UserWarning):
    """Data were left out or changed, or a result deserves doubt."""


def warn(message: str) -> None:
    """Issue a `SparsecovWarning`."""
    warnings.warn(message, SparsecovWarning, stacklevel=3)


def counted(count: Any, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
