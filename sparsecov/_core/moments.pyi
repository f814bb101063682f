from sparsecov._arrays import Floats, Indices

def add_products(
    samples: Floats, first: Indices, second: Indices, sums: Floats, threads: int
) -> None: ...
