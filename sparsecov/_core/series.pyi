import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32

def multiply(
    start: Indices,
    parent: Indices32,
    weight: Floats,
    sequence: Indices32,
    x: Floats,
    transposed: bool,
) -> None: ...
def find_damping(
    start: Indices,
    parent: Indices32,
    squares: Floats,
    sequence: Indices32,
    variance: Floats,
    told: Floats,
) -> None: ...
def damped_covariance(
    start: Indices,
    parent: Indices32,
    weight: Floats,
    sequence: Indices32,
    variance: np.ndarray,
    damping: np.ndarray,
    x: Floats,
) -> None: ...
