import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices

def sweep_cost(width: float, height: float) -> float: ...
def merge(parent: Indices, width: Indices, height: Indices) -> tuple[Indices, Floats]: ...
def first_descendants(parent: Indices) -> Indices: ...
def locate(
    nodes: Indices,
    rows: Indices,
    owner: Indices,
    place: Indices,
    width: NDArray[np.int32],
    below_start: Indices,
    below: Indices,
) -> NDArray[np.int32]: ...
def stack_slots(
    parent: Indices, shared: NDArray[np.uint8], slot_size: Indices, update_size: Indices
) -> Indices: ...
def column_counts(pointers: Indices, rows: Indices, order: Indices) -> Indices: ...
