from sparsecov._arrays import Floats, Indices

def distances(
    first_positions: Floats,
    first: Indices,
    second_positions: Floats,
    second: Indices,
    result: Floats,
) -> None: ...
def analyse_groups(
    variable_starts: Indices,
    chosen_starts: Indices,
    chosen: Indices,
    pair_starts: Indices,
    pair_columns: Indices,
    pair_values: Floats,
    cross_starts: Indices,
    cross: Floats,
    innovation: Floats,
    workspace: Floats,
    increment: Floats,
    explained: Floats,
) -> int: ...
