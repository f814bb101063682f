"""Which pairs of variables depend on each other directly."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Indices, finite_array, index_array, whole_number
from sparsecov._core import stencil
from sparsecov.errors import InputError
from sparsecov.geometry.cells import variable_map
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.north_fold import across_fold
from sparsecov.linalg.symmetric import LowerPattern

# The number of neighbours, and the largest dx² + dy² among them.
STENCILS = {0: 0, 4: 1, 8: 2, 12: 4, 20: 5, 24: 8, 28: 9, 36: 10}
MAX_VARIABLES = 2**31 - 1


class Graph:
    """An undirected graph on n variables. Make one with a `from_` method.

    Attributes:
        grid, neighbors: the grid and the stencil of a graph from `from_grid`, else None.
    """

    def __init__(
        self, pattern: LowerPattern, grid: Grid | None = None, neighbors: int | None = None
    ) -> None:
        self._pattern = pattern
        self.grid = grid
        self.neighbors = neighbors

    @classmethod
    def from_grid(
        cls, mask: ArrayLike | Grid, neighbors: int = 12, *, periodic: bool | None = None
    ) -> Graph:
        """Join each cell to its nearest 0, 4, 8, 12, 20, 24, 28 or 36 on a grid.

        Args:
            mask: booleans (ny, nx), True in the cells that are variables, which are numbered
                in C order; or a `Grid`. Cells are joined across land if the stencil reaches.
            periodic: whether longitude (a mask's last axis) wraps. By default a mask does not,
                and a `Grid` does as it says.
        """
        require_stencil(neighbors)
        grid = mask if isinstance(mask, Grid) else Grid.from_mask(_boolean(mask))
        if periodic is not None:
            if not isinstance(periodic, bool | np.bool_):
                raise InputError(f"periodic must be True or False, not {periodic!r}")
            grid = replace(grid, periodic=bool(periodic))
        if grid.size == 0:
            raise InputError("the mask has no True cell; True marks the cells that are variables")
        return cls(stencil_pattern(grid, STENCILS[neighbors]), grid, int(neighbors))

    @classmethod
    def from_edges(cls, n: int, edges: ArrayLike) -> Graph:
        """Join the pairs (edges, 2) of variables 0..n-1. Repeats and loops are ignored."""
        n = whole_number(n, "n", minimum=1)
        if n > MAX_VARIABLES:
            raise InputError(f"a graph can have at most {MAX_VARIABLES} variables, not {n}")
        pairs = index_array(edges, "edges", n)
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise InputError(f"edges must have shape (edges, 2), not {pairs.shape}")
        first, second = pairs.reshape(-1, 2).T
        return cls(LowerPattern.from_pairs(n, first, second))

    @classmethod
    def from_adjacency(cls, adjacency: Any) -> Graph:
        """Join i and j where a dense or sparse square matrix is nonzero at (i, j) or (j, i)."""
        if not sp.issparse(adjacency):
            adjacency = finite_array(adjacency, "adjacency", ndim=2)
        if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
            raise InputError(f"adjacency must be square, but its shape is {adjacency.shape}")
        return cls.from_edges(adjacency.shape[0], np.column_stack(adjacency.nonzero()))

    @classmethod
    def from_points(cls, points: ArrayLike, neighbors: int = 8) -> Graph:
        """Join each of the points (n, d) to its nearest `neighbors`, in Euclidean distance.

        Edges are undirected, so some points end with more. On the sphere, give Cartesian
        positions.
        """
        from scipy.spatial import KDTree

        places: Floats = finite_array(points, "points", ndim=2)
        n, neighbors = len(places), whole_number(neighbors, "neighbors")
        if neighbors >= n or places.shape[1] == 0:
            raise InputError(
                f"points of shape {places.shape} cannot have {neighbors} neighbors each; "
                "give points (n, d), and fewer neighbors than n"
            )
        nearest = KDTree(places).query(places, np.arange(1, neighbors + 2))[1]
        # Among points that share a place, a point need not come first in its own list.
        others_first = np.argsort(nearest == np.arange(n)[:, None], axis=1, kind="stable")
        nearest = np.take_along_axis(nearest, others_first[:, :neighbors], axis=1)
        return cls.from_edges(n, np.column_stack([np.arange(n).repeat(neighbors), nearest.ravel()]))

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._pattern.size

    @property
    def n_parameters(self) -> int:
        """Variables plus edges: the free entries of a precision matrix on the graph."""
        return self._pattern.n_entries

    @property
    def edges(self) -> Indices:
        """The pairs (edges, 2), each once with its smaller variable first, sorted."""
        pairs = np.column_stack([self._pattern.columns, self._pattern.rows])
        return np.delete(pairs, self._pattern.diagonal, axis=0)

    @property
    def adjacency(self) -> sp.csr_array:
        """The symmetric matrix with 1 on each edge."""
        matrix = self._pattern.matrix(self._pattern.multiplicity - 1).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def __repr__(self) -> str:
        kind = "" if self.neighbors is None else f", {self.neighbors} neighbors on a grid"
        return f"Graph({self.n} variables, {self.n_parameters - self.n} edges{kind})"


def require_stencil(neighbors: Any) -> None:
    if not isinstance(neighbors, int | np.integer) or neighbors not in STENCILS:
        choices = ", ".join(map(str, STENCILS))
        raise InputError(f"neighbors must be one of {choices}, not {neighbors!r}")


def stencil_pattern(grid: Grid, radius_squared: float) -> LowerPattern:
    """The pairs of cells with dx² + dy² at most `radius_squared`."""
    reach = int(radius_squared**0.5)
    offsets = [
        (dy, dx)
        for dy in range(reach + 1)
        for dx in range(-reach, reach + 1)
        if (dy, dx) > (0, 0) and dy * dy + dx * dx <= radius_squared
    ]
    steps = np.array(offsets, dtype=np.int64).reshape(-1, 2)
    numbers = variable_map(grid)
    pairs = stencil.edges(numbers, steps, grid.periodic)
    if grid.fold is not None and reach:
        strip = np.ascontiguousarray(across_fold(numbers, grid.fold, grid.periodic, reach))
        pairs = np.concatenate([pairs, stencil.edges(strip, steps, grid.periodic)])
    return LowerPattern.from_pairs(grid.size, pairs[:, 0], pairs[:, 1])


def _boolean(mask: Any) -> Any:
    values = np.ma.filled(np.ma.asarray(mask), False)
    if values.dtype != bool and not np.isin(values, (0, 1)).all():
        raise InputError(
            "the mask must hold booleans, True in the cells that are variables; for a field "
            "with NaN on land, pass np.isfinite(field)"
        )
    return values


def pattern_of(graph: Graph) -> LowerPattern:
    return graph._pattern


def is_thin(graph: Graph) -> bool:
    """Whether it is as sparse as a grid with 4 neighbours."""
    return graph.n_parameters <= 3 * graph.n if graph.neighbors is None else graph.neighbors <= 4
