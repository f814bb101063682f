"""A sparse approximate inverse factor of the Hessian, from true entries of Σ near the graph.

The Hessian is the covariance of the products x_p x_q over the graph's entries. Each group of
entries is regressed on the earlier groups near it, and the regressions make the factor.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices, offsets, ranges
from sparsecov._core import fsai
from sparsecov.geometry.graph import Graph
from sparsecov.geometry.grid import Grid
from sparsecov.linalg.cholesky import SymbolicCholesky
from sparsecov.linalg.panels import Fronts
from sparsecov.linalg.symmetric import LowerPattern
from sparsecov.linalg.threads import thread_count
from sparsecov.parallel.tasks import heartbeat
from sparsecov.selection.cliques import even_parts
from sparsecov.selection.groups import groups_by_midpoint, groups_by_variable
from sparsecov.selection.objective import Linearization, Objective

_JITTER = 1e-14
_BLOCKS_PER_CALL = 4096
_THREAD_WORK = 200_000
# Beyond this many variables the wide factor of the whole grid costs more than those of tiles.
_MOST_UNTILED = 50_000
_TILE = 160
_BYTES_PER_FACTOR_ENTRY = 60


def build_price(graph: Graph) -> int:
    """About how many Hessian products one build costs."""
    return 15 if _is_thin(graph) else 35


def _is_thin(graph: Graph) -> bool:
    return graph.n_parameters <= 3 * graph.n if graph.neighbors is None else graph.neighbors <= 4


class HessianFactor:
    """G with GᵀG ≈ H⁻¹. It is laid out at once, takes `bytes`, and is filled by `build`."""

    def __init__(self, objective: Objective) -> None:
        self._pattern = pattern = objective.pattern
        grid, thin = objective.graph.grid, _is_thin(objective.graph)
        if grid is None:
            group, nearby = groups_by_variable(pattern, objective.target)
        else:
            group, nearby = groups_by_midpoint(pattern, grid, radius_squared=2 if thin else 5)
        # A last, empty group stands for the absent ones.
        counts = np.append(np.bincount(group), 0)
        listed = ranges(offsets(counts)[nearby.ravel()], counts[nearby.ravel()])
        parameters = np.argsort(group, kind="stable").astype(np.int32)[listed]
        sizes, own = counts[nearby].sum(axis=1), counts[:-1].astype(np.int32)
        if sizes.max() > fsai.LARGEST_BLOCK:
            raise RuntimeError("a block of the Hessian's factor is larger than its kernel allows")
        self._blocks = offsets(sizes), parameters, own, offsets(sizes * own)
        self._bounds = even_parts(self._blocks[3], _THREAD_WORK)
        self._factor = np.empty(0, dtype=np.float32)

        if grid is None or grid.size <= _MOST_UNTILED:
            self._windows = [(np.arange(len(own)), np.arange(pattern.size))]
        else:
            anchors = pattern.columns[parameters[self._blocks[0][1:] - 1]]
            self._windows = list(_tiles(grid, anchors, margin=10 if thin else 24))
        self._first = _Window(pattern, self._blocks, *self._windows[0])
        self.bytes = (
            4 * self._blocks[3][-1] + _BYTES_PER_FACTOR_ENTRY * self._first.symbolic.n_entries
        )

    def build(self, state: Linearization) -> None:
        pattern = self._pattern
        if not len(self._factor):
            self._factor = np.empty(self._blocks[3][-1], dtype=np.float32)
        for index, (blocks, variables) in enumerate(self._windows):
            window = _Window(pattern, self._blocks, blocks, variables) if index else self._first
            sigma, wide = window.covariance(state), window.symbolic.pattern
            for start in range(0, len(blocks), _BLOCKS_PER_CALL):
                heartbeat()
                fsai.build(
                    *self._blocks,
                    pattern.rows,
                    pattern.columns,
                    window.number,
                    wide.pointers,
                    wide.rows,
                    sigma,
                    _JITTER,
                    blocks[start : start + _BLOCKS_PER_CALL],
                    self._factor,
                    thread_count(),
                )

    def inverse_hessian(self, change: Floats) -> Floats:
        """Return about the V whose ΣVΣ is `change` on the graph."""
        totals = np.zeros((len(self._bounds) - 1, len(change)))
        fsai.apply(*self._blocks, self._factor, self._bounds, change, totals)
        return totals.sum(axis=0) * (2 / self._pattern.multiplicity)


class _Window:
    """Some variables, and a pattern on them that is wide enough for some blocks."""

    def __init__(
        self, pattern: LowerPattern, layout: tuple, blocks: Indices, variables: Indices
    ) -> None:
        self._diagonal = pattern.diagonal[variables]
        self.number = number = np.full(pattern.size, -1)
        number[variables] = np.arange(len(variables))
        entries = ranges(self._diagonal, pattern.pointers[variables + 1] - self._diagonal)
        self._entries = entries[number[pattern.rows[entries]] >= 0]
        rows, columns = (number[end[self._entries]] for end in (pattern.rows, pattern.columns))

        starts, parameters = layout[:2]
        sizes = starts[blocks + 1] - starts[blocks]
        listed = parameters[ranges(starts[blocks], sizes)]
        ends = np.column_stack([number[pattern.rows[listed]], number[pattern.columns[listed]]])
        if ends.min() < 0:
            raise RuntimeError("a block of the Hessian's factor reaches out of its tile")
        members = sp.csr_array(
            (np.ones(ends.size, dtype=bool), ends.ravel(), 2 * offsets(sizes)),
            shape=(len(blocks), len(variables)),
        )
        members.sum_duplicates()
        pairs = sp.tril(members.T @ members, format="coo")
        wide = LowerPattern.from_pairs(
            len(variables), np.append(pairs.row, rows), np.append(pairs.col, columns)
        )
        self.symbolic = SymbolicCholesky(wide, ordering="amd")
        self._places = wide.find(rows, columns)

    def covariance(self, state: Linearization) -> Floats:
        """Σ on the wide pattern: exact if the window holds every variable."""
        wide = self.symbolic.pattern
        padded = np.zeros(wide.n_entries)
        padded[self._places] = state.point.values[self._entries]
        sigma = Fronts(self.symbolic.tree()).factor(padded).selected_inverse().values
        if wide.size < len(self.number):
            # That is Σ given the variables outside. What they add is smooth away from the rim,
            # and its variance is known, so it is taken to be perfectly correlated.
            missing = state.inverse.values[self._diagonal] - sigma[wide.diagonal]
            sigma += wide.outer(np.sqrt(np.maximum(missing, 0)))
        return sigma


def _tiles(grid: Grid, anchors: Indices, margin: int) -> Iterator[tuple[Indices, Indices]]:
    """Yield the blocks whose anchor variable lies in a tile, and the variables around it."""
    (y, x), (ny, nx) = grid._rows_and_columns(), grid._extent()
    variable = grid._variable_map()
    tile = y[anchors] * -(-ny // _TILE) // ny * nx + x[anchors] * -(-nx // _TILE) // nx
    by_tile = np.argsort(tile, kind="stable")
    for blocks in np.split(by_tile, np.flatnonzero(np.diff(tile[by_tile])) + 1):
        rows, columns = y[anchors[blocks]], x[anchors[blocks]]
        span = np.arange(columns.min() - margin, columns.max() + margin + 1)
        span = span % nx if grid.periodic else span[(span >= 0) & (span < nx)]
        around = variable[max(rows.min() - margin, 0) : rows.max() + margin + 1, span]
        yield blocks, np.unique(around[around >= 0])
