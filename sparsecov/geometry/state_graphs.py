"""Graphs on a layout: a stencil in each layer, and edges between levels and quantities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices, whole_number
from sparsecov.errors import InputError
from sparsecov.geometry.connections import touching
from sparsecov.geometry.graph import STENCILS, Graph
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.positions import cell_positions
from sparsecov.geometry.quantities import Layer, Levels, Place, same_horizontal
from sparsecov.linalg.symmetric import LowerPattern

# On a mesh: so many rings of edges, and whether to add the points of the next ring that several
# paths reach. On quadrilaterals, that is the grid's own stencil up to 20.
RINGS = {0: (0, False), 4: (1, False), 8: (1, True), 12: (2, False), 20: (2, True)}
RINGS |= {24: (3, False), 28: (3, True), 36: (4, False)}
# Cells of a staggered grid are equally near if their distances are within this ratio.
_AS_NEAR = 1.2


@dataclass(frozen=True)
class Coupling:
    """The edges between layers.

    Attributes:
        level_reach: how many levels up and down a cell is joined to.
        cross_neighbors: the stencil around that cell in the other layer; 0 is the cell alone.
    """

    level_reach: int = 1
    cross_neighbors: int = 0

    def __post_init__(self) -> None:
        whole_number(self.level_reach, "level_reach")
        if whole_number(self.cross_neighbors, "cross_neighbors") not in STENCILS:
            choices = ", ".join(map(str, STENCILS))
            raise InputError(
                f"cross_neighbors must be one of {choices}, not {self.cross_neighbors}"
            )


class StateGraph(Graph):
    """A graph whose variables lie in layers or on a mesh. `neighbors` is each layer's stencil."""

    def __init__(self, pattern: LowerPattern, layout: Layout, neighbors: int) -> None:
        super().__init__(pattern, None, neighbors)
        self._layout = layout

    def __repr__(self) -> str:
        return f"Graph({self._layout}, {self.n_parameters - self.n} edges)"


def layout_of_graph(graph: Graph) -> Layout:
    return graph._layout if isinstance(graph, StateGraph) else Layout.of(graph.grid, graph.n)


def graphs_on(layout: Layout, stencils: Sequence[int], coupling: Coupling) -> list[Graph]:
    """A graph for each of the ascending stencils; each contains those before it."""
    if layout.grid is not None:
        return [Graph.from_grid(layout.grid, count) for count in stencils]
    between = list(_between_layers(layout, coupling))
    graphs: list[Graph] = []
    for count in stencils:
        within = [
            _pairs(stencil_matrix(layer.place, count), layer, layer) for layer in layout.layers
        ]
        first, second = np.concatenate([*within, *between]).T
        graphs.append(
            StateGraph(LowerPattern.from_pairs(layout.size, first, second), layout, count)
        )
    return graphs


def _pairs(adjacency: sp.csr_array, first: Layer, second: Layer) -> Indices:
    rows, columns = (sp.triu(adjacency, k=1) if first is second else adjacency).nonzero()
    return np.column_stack([rows + first.unknowns.start, columns + second.unknowns.start])


def _joining(first: Indices, second: Indices, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(first), dtype=bool), (first, second)), shape=shape)


def stencil_matrix(place: Place, neighbors: int) -> sp.csr_array:
    """Symmetric (n, n): True on the diagonal and between neighbours."""
    itself = sp.eye_array(place.size, dtype=bool, format="csr")
    if neighbors == 0 or place.size == 1:
        return itself
    if isinstance(place, Grid):
        return itself + Graph.from_grid(place, neighbors).adjacency.astype(bool)
    pairs = touching(place)
    rings, corners = RINGS[neighbors]
    if pairs is None:
        pairs, rings, corners = _nearest_pairs(place, neighbors), 1, False
    step = _joining(pairs[:, 0], pairs[:, 1], itself.shape)
    reached = step = step + step.T + itself
    for _ in range(rings - 1):
        reached = reached @ step
    if corners:
        several = (reached.astype(np.int32) @ step.astype(np.int32)) > 1
        reached = reached + several + several.T
    return reached


def _nearest_pairs(mesh: Mesh, neighbors: int) -> Indices:
    from scipy.spatial import KDTree

    points = mesh.cartesian(*mesh.x_y())[mesh.cell]
    # Always as many as the widest stencil, so that ties fall alike and the stencils nest.
    nearest = KDTree(points).query(points, min(max(STENCILS) + 1, mesh.size))[1][:, : neighbors + 1]
    return np.column_stack([np.arange(mesh.size).repeat(nearest.shape[1]), nearest.ravel()])


def _between_layers(layout: Layout, coupling: Coupling) -> Iterator[Indices]:
    cells = {}
    wide = coupling.cross_neighbors
    stencils = {layer: stencil_matrix(layer.place, wide) for layer in layout.layers} if wide else {}
    for first, second in coupled_layers(layout, coupling.level_reach):
        key = first.quantity_number, second.quantity_number
        if key not in cells:
            cells[key] = _same_cells(first.place, second.place)
        joined = cells[key][first.place.cell][:, second.place.cell]
        if wide:
            joined = stencils[first] @ joined + joined @ stencils[second]
        yield _pairs(joined, first, second)


def coupled_layers(layout: Layout, level_reach: int) -> list[tuple[Layer, Layer]]:
    """Each quantity's levels that are within reach, and the other quantities' nearest ones."""
    numbers = range(len(layout.quantities))
    groups = [[layer for layer in layout.layers if layer.quantity_number == k] for k in numbers]
    groups = [sorted(group, key=lambda layer: layer.level or 0) for group in groups if group]
    pairs = [
        (upper, lower)
        for group in groups
        for k, upper in enumerate(group)
        for lower in group[k + 1 : k + 1 + level_reach]
    ]
    for ours, theirs in combinations(groups, 2):
        found: list[tuple[Layer | None, Layer | None]]
        found = [(layer, _level_with(layer, theirs)) for layer in ours]
        found += [(_level_with(layer, ours), layer) for layer in theirs]
        pairs += [(a, b) for a, b in dict.fromkeys(found) if a is not None and b is not None]
    return pairs


def _level_with(layer: Layer, others: list[Layer]) -> Layer | None:
    """The layer of another quantity that lies nearest to this one's level."""
    ours, theirs = layer.quantity.levels, others[0].quantity.levels
    if theirs is None:
        return others[0] if ours is None else None
    numbers = [other.level_number for other in others]
    if ours is not None and ours.units == theirs.units:
        apart = theirs.values[numbers].astype(np.float64) - ours.values[layer.level_number]
    else:
        apart = _from_surface(theirs)[numbers]
        apart -= 0 if ours is None else _from_surface(ours)[layer.level_number]
    return others[int(np.argmin(np.abs(apart)))]


def _from_surface(levels: Levels) -> Floats:
    """Each level's rank, from 0 at the surface to 1."""
    rank = np.argsort(np.argsort(levels.values))
    return np.abs(rank - rank[levels.surface]) / max(len(rank) - 1, 1)


def _same_cells(first: Place, second: Place) -> sp.csr_array:
    """True where two places' cells coincide, or lie beside each other if they are staggered."""
    if same_horizontal(first, second):
        return sp.eye_array(int(np.prod(first.shape)), dtype=bool, format="csr")
    ours, theirs = cell_positions([first, second])[0]
    return _beside(ours, theirs) + _beside(theirs, ours).T.tocsr()


def _beside(points: Floats, others: Floats) -> sp.csr_array:
    from scipy.spatial import KDTree

    asked, known = (np.flatnonzero(np.isfinite(p).all(axis=1)) for p in (points, others))
    tree = KDTree(others[known])
    distance, nearest = tree.query(points[asked], np.arange(1, min(4, len(known)) + 1))
    # Beyond the other's domain there is nothing to join.
    spacing = tree.query(others[known[nearest[:, 0]]], [min(5, len(known))])[0]
    rows, ranks = np.nonzero(distance <= np.minimum(_AS_NEAR * distance[:, :1], spacing))
    return _joining(asked[rows], known[nearest[rows, ranks]], (len(points), len(others)))
