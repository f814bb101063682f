"""A recursive filter along the rows, and then one along the columns: R = F_y F_x."""

from __future__ import annotations

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov._core import filters
from sparsecov.covariance.operators.lattice import Lattice
from sparsecov.covariance.operators.normalized import Smoother
from sparsecov.geometry.cells import extent, rows_and_columns
from sparsecov.linalg.threads import thread_count


class Sweeps(Smoother):
    """`lengths` (2, n) are those of `RecursiveFilterCovariance`."""

    def __init__(self, lattice: Lattice, lengths: Floats, n_passes: int) -> None:
        self._passes = n_passes
        squares = lattice.on_faces(lengths**2) / lattice.on_faces(lattice.spacing) ** 2
        coupling = lattice.linked * squares / max(2 * n_passes - 3, 1)
        self._starts, self._orders = zip(*(_lines(lattice, axis) for axis in (0, 1)), strict=True)
        self._couplings = [coupling[axis][self._orders[axis]] for axis in (0, 1)]
        self._factors = list(map(filters.factor, self._starts, self._couplings))

    def root(self, control: Floats) -> Floats:
        return self._apply(control, (False,))

    def root_adjoint(self, vectors: Floats) -> Floats:
        return self._apply(vectors, (True,))

    def matvec(self, vectors: Floats) -> Floats:
        return self._apply(vectors, (True, False))

    def solve(self, vectors: Floats) -> Floats:
        return self._apply(vectors, (False, True), inverse=True)

    def logdet(self) -> float:
        return 2 * self._passes * sum(float(np.log(rows[:, 0]).sum()) for rows in self._factors)

    def diagonal(self) -> Floats:
        """Rows are independent after F_x, so F_y need only be told their variances."""
        variance = np.ones(len(self._orders[0]))
        for starts, order, coupling, factor in zip(
            self._starts, self._orders, self._couplings, self._factors, strict=True
        ):
            variance[order] = filters.filtered_variance(
                starts, coupling, factor, variance[order], self._passes, thread_count()
            )
        return variance

    def _apply(self, vectors: Floats, stages: tuple[bool, ...], inverse: bool = False) -> Floats:
        """Apply R or its inverse once for each stage, transposed where that is True."""
        result = np.array(vectors, order="C")
        for transposed in stages:
            for axis in (0, 1) if transposed == inverse else (1, 0):
                lines = self._starts[axis], self._orders[axis], self._factors[axis]
                filters.apply(*lines, result, self._passes, transposed, inverse, thread_count())
        return result


def _lines(lattice: Lattice, axis: int) -> tuple[Indices, Indices]:
    """The unbroken runs of cells along an axis: where each starts, and all their cells in order."""
    place, shape = rows_and_columns(lattice.grid), extent(lattice.grid)
    line, along, width = place[axis], place[1 - axis], shape[1 - axis]
    begins = np.ones(lattice.size, dtype=bool)
    begins[lattice.following[axis][lattice.linked[axis]]] = False
    # Counting from a coast keeps a run whole across the wrap.
    origin = np.zeros(shape[axis], dtype=np.int64)
    np.maximum.at(origin, line[begins], along[begins])
    order = np.argsort(line * width + (along - origin[line]) % width, kind="stable")
    new = begins[order] | (np.diff(line[order], prepend=-1) != 0)
    return np.append(np.flatnonzero(new), lattice.size), order
