"""The ways into and out of a directed factor's solves, which hold vectors as interleaved lanes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices32
from sparsecov._core import substitution


@dataclass(frozen=True, eq=False)
class Permuted:
    """Entry v of a vector, times `factor[v]`, belongs to the step `place[v]`."""

    place: Indices32
    factor: Floats

    @property
    def size(self) -> int:
        return len(self.place)

    def enter(self, vectors: Floats, width: int) -> Floats:
        lanes = np.zeros((self.size, width))
        substitution.to_lanes(vectors, self.place, self.factor, lanes)
        return lanes

    def leave(self, lanes: Floats, vectors: Floats) -> None:
        substitution.from_lanes(lanes, self.place, self.factor, vectors)


@dataclass(frozen=True, eq=False)
class Observed:
    """Vectors (k, p) that a `matrix` (p, steps) makes of the lanes. No whole state is formed."""

    matrix: sp.csr_array

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])

    def enter(self, vectors: Floats, width: int) -> Floats:
        columns = np.zeros((self.size, width))
        columns[:, : len(vectors)] = vectors.T
        return self.matrix.T @ columns

    def leave(self, lanes: Floats, vectors: Floats) -> None:
        vectors[:] = (self.matrix @ lanes)[:, : len(vectors)].T


@dataclass(frozen=True, eq=False)
class RandomSigns:
    """White noise of `size` steps, made in place. The vectors (k, 1) hold only its seed."""

    size: int

    def enter(self, vectors: Floats, width: int) -> Floats:
        rng = np.random.default_rng(int(vectors[0, 0]))
        bits = np.unpackbits(rng.integers(256, size=self.size * width // 8 + 1, dtype=np.uint8))
        signs = 2 * bits[: self.size * width].view(np.int8) - 1
        return signs.reshape(self.size, width).astype(np.float64)
