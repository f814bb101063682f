"""`sparsecov export`."""

from pathlib import Path

import click

from sparsecov.cli.options import INPUT_FILE, json_option, output_option
from sparsecov.cli.output import print_result


@click.command()
@click.argument("model", type=INPUT_FILE)
@output_option("A name ending in .mtx (Matrix Market) or .npz (SciPy).", required=True)
@json_option
def command(model: Path, output: Path, as_json: bool) -> None:
    """Write the precision matrix of MODEL as Matrix Market or SciPy .npz.

    Rows and columns follow the model's variables, which `cell` in MODEL places on the grid. In a
    model of several layers they run by quantity, then level, as its group `layout` lists.
    """
    from sparsecov._atomic import check_output
    from sparsecov.io.export import export_precision, export_suffix
    from sparsecov.io.model import load

    check_output(output, [model])
    export_suffix(output)
    covariance = load(model)
    n_nonzeros = export_precision(covariance, output)
    print_result({"output": output, "n": covariance.size, "n_nonzeros": n_nonzeros}, as_json)
