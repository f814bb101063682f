from sparsecov._arrays import Floats, Indices

def collect(
    pointers: Indices, rows: Indices, bounds: Indices, weights: Floats, values: Floats
) -> Floats: ...
def spread(
    pointers: Indices,
    rows: Indices,
    bounds: Indices,
    weights: Floats,
    scales: Floats,
    values: Floats,
) -> Floats: ...
