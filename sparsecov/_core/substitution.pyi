import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32

def is_strictly_lower(start: Indices, parent: Indices32) -> bool: ...
def solve(
    start: Indices,
    parent: Indices32,
    weight: Floats,
    sequence: Indices32,
    gain: Floats,
    lanes: Floats,
    transposed: bool,
) -> None: ...
def solve_by_depth(
    start: Indices,
    parent: Indices32,
    weight: Floats,
    sequence: Indices32,
    bounds: Indices,
    gain: Floats,
    vector: Floats,
    transposed: bool,
    threads: int,
) -> None: ...
def to_lanes(vectors: Floats, place: Indices32, factor: Floats, lanes: Floats) -> None: ...
def from_lanes(lanes: Floats, place: Indices32, factor: Floats, vectors: Floats) -> None: ...
def depths(start: Indices, parent: Indices32, block: int) -> Indices32: ...
def local_sequence(start: Indices, parent: Indices32) -> Indices32: ...
def sweep(
    first: int,
    start: Indices,
    parent: Indices32,
    weight: Floats,
    vectors: np.ndarray,
    transposed: bool,
) -> None: ...
def variances(
    start: Indices,
    parent: Indices32,
    weight: Floats,
    noise: Floats,
    rows: Indices32,
    negligible: float,
    variance: Floats,
    threads: int,
) -> None: ...
def descent_order(start: Indices, parent: Indices32) -> Indices32: ...
