"""`sparsecov multiscale`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from sparsecov.cli.ending import stopping_on_sigterm
from sparsecov.cli.options import (
    COUNT,
    FieldInput,
    anomaly_options,
    field_options,
    gaps_option,
    json_option,
    output_option,
    with_comm,
)
from sparsecov.cli.output import print_json, print_pairs, print_table, print_text
from sparsecov.parallel.ranks import Comm, is_root

if TYPE_CHECKING:
    from sparsecov.gaps.completion import Gaps


@click.command()
@field_options
@anomaly_options
@gaps_option
@click.option(
    "--n-parents",
    type=COUNT,
    metavar="M",
    default=30,
    show_default=True,
    help="The mean number of earlier variables that each is regressed on.",
)
@click.option(
    "--checkpoint",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Save finished work here; the same command then resumes.",
)
@output_option("Write the model here.")
@json_option
@with_comm
def command(
    source: FieldInput,
    deseason: bool,
    detrend: bool,
    gaps: Gaps,
    n_parents: int,
    checkpoint: Path | None,
    output: Path | None,
    as_json: bool,
    comm: Comm,
) -> None:
    """Fit a sparse precision matrix with edges at every scale: the model to analyse with.

    Its prior is tuned on held-out runs of the samples. Under mpirun the ranks share the samples
    and the rows, and none holds the whole model.
    """
    with stopping_on_sigterm(checkpoint, comm):
        from sparsecov._atomic import check_output
        from sparsecov.covariance.base import copy_with
        from sparsecov.gaps.completion import complete_samples
        from sparsecov.io.model import save
        from sparsecov.multiscale.stages import CERTIFICATE, SETTINGS, fit_share
        from sparsecov.parallel.tasks import together

        with together(comm):
            if is_root(comm):
                check_output(output, source.inputs)
        opened = source.open(comm, keep_gaps=gaps == "fill")
        field = complete_samples(opened, gaps, checkpoint=checkpoint, comm=comm)
        share = fit_share(field, n_parents, deseason, detrend, folder=checkpoint, comm=comm)
        if output is not None:
            share.stream(lambda model: save(copy_with(model, attrs=source.attrs()), output))
    if not is_root(comm):
        return
    attrs = share.attrs
    if as_json:
        print_json({"n": field.size, "periodic": field.layout.periodic, **attrs})
        return
    print_text(f"{field.n_samples:,} samples of {field.layout}\n")
    names = (*field.record_of_draws(), "n_parameters", *SETTINGS, *CERTIFICATE)
    print_pairs({name: attrs[name] for name in names})
    print_text(f"\nThe prior that held-out folds chose, by spacing in {attrs['spacing_unit']}:")
    rows = [[f"{value:.3g}" for value in row.values()] for row in attrs["prior"]]
    print_table(list(attrs["prior"][0]), rows)
