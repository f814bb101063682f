"""A grid's variables by row and column. Rows run north-south and columns east-west."""

import numpy as np

from sparsecov._arrays import Indices
from sparsecov.errors import counted, warn
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.north_fold import second_copies, with_copies


def extent(grid: Grid) -> tuple[int, int]:
    """The number of rows and of columns."""
    return grid.shape[1 - grid.x_axis], grid.shape[grid.x_axis]


def rows_and_columns(grid: Grid) -> tuple[Indices, Indices]:
    """Each variable's row and column."""
    position = np.unravel_index(grid.cell, grid.shape)
    return position[1 - grid.x_axis], position[grid.x_axis]


def variable_map(grid: Grid) -> Indices:
    """Each cell's variable, or -1, by row and column."""
    variable = np.full(extent(grid), -1, dtype=np.int64)
    variable[rows_and_columns(grid)] = np.arange(grid.size)
    return variable


def variable_of_cells(grid: Grid) -> Indices:
    """Each cell's variable or -1, in flat C order. A cell on a fold may have its copy's."""
    numbers = variable_map(grid)
    if grid.fold is not None:
        numbers = with_copies(numbers, grid.fold, grid.periodic)
    return numbers.swapaxes(1, grid.x_axis).ravel()


def without_copies(grid: Grid, index: Indices) -> Indices:
    """A flat `index` into layers of the grid, less the cells that repeat others along its fold."""
    if grid.fold is None:
        return index
    n_cells = grid.shape[0] * grid.shape[1]
    cells = np.arange(n_cells).reshape(grid.shape).swapaxes(1, grid.x_axis)
    original = np.arange(n_cells)
    copies, firsts = second_copies(cells, grid.fold, grid.periodic)
    original[copies] = firsts
    twin = index - index % n_cells + original[index % n_cells]
    copied = twin != index
    copied[copied] = np.isin(twin[copied], index)
    if copied.any():
        warn(f"left out {counted(np.count_nonzero(copied), 'cell')} repeated along the fold")
    return index[~copied]


def next_variable(grid: Grid, axis: int, direction: int) -> Indices:
    """The variable one cell further (+1) or back (-1); itself where land or an edge is there."""
    along_x = axis == grid.x_axis
    beside = np.roll(variable_map(grid), -direction, int(along_x))
    if not (grid.periodic and along_x):
        beside.swapaxes(0, int(along_x))[-1 if direction > 0 else 0] = -1
    found = beside[rows_and_columns(grid)]
    return np.where(found < 0, np.arange(grid.size), found)
