"""`sparsecov sample`."""

from pathlib import Path

import click

from sparsecov.cli.options import (
    COUNT,
    INPUT_FILE,
    json_option,
    output_option,
    seed_option,
    seed_to_record,
)
from sparsecov.cli.output import print_result
from sparsecov.errors import InputError


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.option(
    "-n",
    "--n-samples",
    type=COUNT,
    metavar="N",
    default=1,
    show_default=True,
    help="How many fields to draw.",
)
@click.option("--anomalies", is_flag=True, help="Draw about zero instead of the model's mean.")
@click.option(
    "--date",
    metavar="DATE",
    help="Put back the seasons and the trend of this date, as in 2016-01.",
)
@seed_option
@output_option("Write the samples to this NetCDF file.", required=True)
@json_option
def command(
    model: Path,
    n_samples: int,
    anomalies: bool,
    date: str | None,
    seed: int | None,
    output: Path,
    as_json: bool,
) -> None:
    """Draw Gaussian random fields from MODEL, on its grid or mesh.

    The seed is recorded in the output, so that any draw can be repeated.
    """
    from sparsecov._atomic import check_output
    from sparsecov.covariance.base import on_date
    from sparsecov.io.draws import write_draws
    from sparsecov.io.model import load

    if anomalies and date is not None:
        raise InputError("--anomalies draws about zero, and --date about a mean; give only one")
    check_output(output, [model])
    covariance, seed = load(model), seed_to_record(seed)
    if date is not None:
        covariance = on_date(covariance, date)
    source = model.name if date is None else f"{model.name} on {date}"
    name = write_draws(output, covariance, n_samples, seed, anomalies=anomalies, source=source)
    result = {"output": output, "variable": name, "n": covariance.size, "n_samples": n_samples}
    print_result({**result, "seed": seed}, as_json)
