import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32

def summarize(nodes: np.ndarray, first: Indices32, earliest: Indices32) -> None: ...
def mark_shores(nodes: np.ndarray, beside_land: np.ndarray, shore: np.ndarray) -> None: ...
def find(
    whole: tuple[np.ndarray, ...],
    early: tuple[np.ndarray, ...],
    earliest: Indices32,
    shore: np.ndarray,
    column: Indices32,
    link_start: Indices,
    links: Indices32,
    view_start: Indices,
    views: Floats,
    steps: Indices32,
    layers: Indices32,
    spacing: Floats,
    wade: np.ndarray,
    start: Indices,
    parents: Indices32,
    threads: int,
) -> None: ...
