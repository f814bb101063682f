import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32

def is_strictly_lower(start: Indices, parent: Indices32) -> bool: ...
def solve(
    start: Indices,
    parent: Indices32,
    weight: Floats,
    vectors: Floats,
    transposed: bool,
    threads: int,
) -> None: ...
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
