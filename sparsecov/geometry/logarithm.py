"""What a model holds of a quantity x: x itself, or z = log(x + offset)."""

from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import InputError

# Half the logarithm of the largest float, so that squares stay finite too.
_GREATEST_LOG = 354.0


@dataclass(frozen=True)
class Transform:
    """Whether a model holds log(x + offset), and whether no sample of x was negative."""

    log: bool = False
    offset: float = 0.0
    never_negative: bool = False

    def inverse(self, logs: Floats) -> Floats:
        """x, of which what an offset would make negative is 0 if no sample was negative."""
        if np.any(logs > _GREATEST_LOG):
            raise InputError(
                f"a logarithm of {np.max(logs):.3g} is too large to undo; check the units and the "
                "errors, or fit with a larger offset, as in --transform log:OFFSET"
            )
        return np.maximum(np.exp(logs) - self.offset, 0 if self.never_negative else -np.inf)

    def __str__(self) -> str:
        return "none" if not self.log else f"log:{self.offset!r}" if self.offset else "log"
