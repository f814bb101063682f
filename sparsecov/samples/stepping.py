"""Steps from each variable of a grid to the next one along an axis."""

import numpy as np

from sparsecov._arrays import Indices
from sparsecov.geometry.grid import Grid


def next_variable(grid: Grid, axis: int, direction: int) -> Indices:
    """The variable one cell further (+1) or back (-1); itself where land or an edge is there."""
    along_x = axis == grid.x_axis
    beside = np.roll(grid._variable_map(), -direction, int(along_x))
    if not (grid.periodic and along_x):
        beside.swapaxes(0, int(along_x))[-1 if direction > 0 else 0] = -1
    found = beside[grid._rows_and_columns()]
    return np.where(found < 0, np.arange(grid.size), found)
