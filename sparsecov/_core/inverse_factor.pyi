import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32

def fill(
    draws: np.ndarray,
    white: Floats,
    variance: Floats,
    start: Indices,
    candidates: Indices32,
    rows: Indices32,
    columns: Indices32,
    values: Floats,
    threads: int,
) -> None: ...
