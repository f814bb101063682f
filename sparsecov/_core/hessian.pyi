from sparsecov._arrays import Floats, Indices

def fill(
    sigma: Floats,
    column_first: Indices,
    column_second: Indices,
    row_first: Indices,
    row_second: Indices,
    tile: Floats,
    row_start: int,
    column_start: int,
    threads: int,
) -> None: ...
def factor(matrix: Floats) -> bool: ...
