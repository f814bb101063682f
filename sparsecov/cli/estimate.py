"""`sparsecov estimate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from sparsecov.cli.judging import Judging, judging_options
from sparsecov.cli.options import (
    FieldInput,
    anomaly_options,
    basis_option,
    check_outputs,
    field_options,
    gaps_option,
    json_option,
    output_option,
)
from sparsecov.cli.output import print_result


@click.command()
@field_options
@anomaly_options
@gaps_option
@click.option(
    "--estimator",
    metavar="NAME",
    required=True,
    help="Any name in the ranking of compare, such as diffusion, wavelet or precision-12.",
)
@basis_option
@judging_options
@output_option("Write the model here.")
@json_option
def command(
    source: FieldInput,
    estimator: str,
    judging: Judging,
    output: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Tune and fit one estimator of compare on all samples."""
    from sparsecov.comparison.estimators import choose
    from sparsecov.comparison.run import fit_estimator
    from sparsecov.covariance.base import copy_with
    from sparsecov.gaps.completion import observed_samples
    from sparsecov.io.model import save

    choose([estimator], (), options["basis"])  # refuses a wrong name before the files are read
    check_outputs([*source.inputs, judging.network], output)
    opened = source.open(keep_gaps=options["gaps"] == "fill")
    field, _ = observed_samples(opened, options["gaps"])  # the network needs the final cells
    covariance = fit_estimator(field, estimator, **options, **judging.arguments(field.layout))
    if output is not None:
        save(copy_with(covariance, attrs=source.attrs()), output)
    result = {"estimator": estimator, "n": covariance.size, **covariance.attrs}
    if not as_json:
        result.pop("prior", None)  # a table, which would fill one line
    print_result(result, as_json)
