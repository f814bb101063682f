"""What one cycle hands to the next."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.ensembles.hybrid import SHARES
from sparsecov.ensembles.inflation import FIRST_TRACK
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout
from sparsecov.multiscale.refitting import Graph


@dataclass(frozen=True, eq=False)
class Learned:
    """What the first `cycles` have taught.

    Attributes:
        tracks: the state of `inflation.track` (quantities, 5).
        regional: each variable's departure (n,) from its quantity's log factor.
        share_scores: the log-likelihood of each of the static model's `SHARES`.
        terms: those of the multiscale prior, or None before the first fit.
    """

    cycles: int
    tracks: Floats
    regional: Floats
    share_scores: Floats
    terms: Floats | None

    @classmethod
    def nothing(cls, layout: Layout) -> Learned:
        tracks = np.tile(FIRST_TRACK, (len(layout.quantities), 1))
        return cls(0, tracks, np.zeros(layout.size), np.zeros(len(SHARES)), None)


@dataclass(frozen=True, eq=False)
class Memory:
    """What was known `before` the last cycle and `after` it, so that it can be run again.

    Attributes:
        places: the `fingerprint` of the members' layout.
        inputs: a hash of that cycle's members and reports.
    """

    places: str
    inputs: str
    before: Learned
    after: Learned
    graph: Graph | None


def fingerprint(layout: Layout) -> str:
    """The same for the same quantities, levels and cells at the same places."""
    positions = layout.positions()[0]
    lattice = np.rint((positions - positions[0]) / (np.ptp(positions, axis=0).max() or 1) * 4097.3)
    names = " ".join(f"{quantity.name} {quantity.shape}" for quantity in layout.quantities)
    cells = [quantity.cells() for quantity in layout.quantities]
    corner = (positions[0] / (abs(positions).max() or 1)).astype(np.float16)
    return digest(np.array(names), layout.layer_numbers(), *cells, lattice.astype(np.int32), corner)


def digest(*arrays: np.ndarray) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array).view(np.uint8).data)
    return total.hexdigest()


def other_grid(what: str) -> InputError:
    return InputError(
        f"{what} is of another grid, or of other quantities or cells, than these members; give "
        "each ensemble a memory of its own, and start a new one when the grid or its mask changes"
    )
