import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32

def regress(
    samples: Floats,
    sites: np.ndarray,
    slot: Indices32,
    steps: Indices32,
    start: Indices,
    parents: Indices32,
    rows: Indices,
    spacing: Floats,
    priors: Floats,
    coefficients: Floats,
    variance: Floats,
    threads: int,
) -> None: ...
def prepare_trials(
    kept: Floats,
    held_out: Floats,
    sites: np.ndarray,
    rows: Indices32,
    start: Indices,
    parents: Indices32,
    spacing: Floats,
    at: Indices,
    trials: Floats,
    threads: int,
) -> None: ...
def score_trials(
    trials: Floats,
    at: Indices,
    sizes: Indices,
    priors: Floats,
    tails: float,
    least: float,
    scores: Floats,
    threads: int,
) -> None: ...
