"""`sparsecov fill`: a record with gaps to one without, and its error."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecov.cli.ending import stopping_on_sigterm
from sparsecov.cli.observations import parse_sigma
from sparsecov.cli.options import (
    OUTPUT_FILE,
    POSITIVE,
    FieldInput,
    check_outputs,
    field_options,
    json_option,
    output_option,
    plot_option,
    seed_option,
    with_comm,
)
from sparsecov.cli.output import print_json, print_pairs, print_table, print_text
from sparsecov.errors import InputError
from sparsecov.parallel.ranks import Comm, is_root

if TYPE_CHECKING:
    from sparsecov.assimilation.filled_record import Window


@click.command()
@field_options
@click.option(
    "--noise",
    metavar="[NAME=]S|auto",
    multiple=True,
    callback=lambda *given: "auto" if given[2] == ("auto",) else parse_sigma(*given),
    help="The observed values' standard deviation.  [default: they stay as they are]",
)
@click.option(
    "--check",
    type=POSITIVE,
    metavar="K",
    help="Reject values over K deviations from what the others predict.",
)
@seed_option
@click.option(
    "--checkpoint",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Save finished work here; the same command then resumes.",
)
@output_option("Write each quantity and its NAME_error here.", required=True)
@click.option("--model-output", type=OUTPUT_FILE, help="Write the record's multiscale model here.")
@plot_option("Draw one step as seen, as filled, and its error.")
@json_option
@with_comm
def command(
    source: FieldInput,
    seed: int | None,
    output: Path,
    model_output: Path | None,
    figure_path: Path | None,
    as_json: bool,
    comm: Comm,
    **options: Any,
) -> None:
    """Fill the gaps of the record in FIELD..., with error bars.

    Land is what is never seen, unless --mask says otherwise. The error and the cover that are
    printed are those at observed values that were hidden from the fit.
    """
    with stopping_on_sigterm(options["checkpoint"], comm):
        from sparsecov.assimilation import filled_record
        from sparsecov.assimilation.filling import fill_gaps
        from sparsecov.covariance.base import copy_with
        from sparsecov.io.fields.opening import open_field
        from sparsecov.io.model import save
        from sparsecov.parallel.tasks import together

        if source.center or source.coarsen:
            raise InputError(
                "a record goes back as it came, so fill takes no --center or --coarsen"
            )
        with together(comm):
            if is_root(comm):
                check_outputs(source.inputs, output, model_output, figure_path=figure_path)
        reading = {name: value for name, value in vars(source).items() if value not in (None, ())}
        field = open_field(**reading, keep_gaps=True, comm=comm)
        if model_output is not None:
            filled_record.require_steps_for_covariance(field)
        record, shown = fill_gaps(field, rng=seed or 0, comm=comm, **options), _HalfSeenStep()
        rejected = filled_record.write_record(output, record, comm, shown.consider)
        with together(comm):
            if figure_path is not None and is_root(comm):
                from sparsecov.cf.axes import label
                from sparsecov.plot.figures import save_figure
                from sparsecov.plot.filled import filled_figure

                times = filled_record.times_of(field)
                when = "" if times is None else f"{times.dims[0]} {label(times.values[shown.step])}"
                save_figure(filled_figure(field.layout, *shown.fields, when), figure_path)
        if model_output is not None:
            model = filled_record.covariance_of(record, comm)
            if is_root(comm):
                save(copy_with(model, attrs=source.attrs()), model_output)
    summary = record.summary | {"n_rejected": rejected}
    if as_json:
        print_json(summary | {"held_out": record.held_out})
        return
    print_pairs(summary)
    if rows := record.held_out:
        print_text("\nAt observed values that were hidden, the error and the cover of 95% bars:")
        print_table(list(rows[0]), [list(row.values()) for row in rows])


class _HalfSeenStep:
    """Of the windows that pass, the step of which the share seen is nearest to a half."""

    step, distance = 0, 1.0
    fields: tuple[Any, Any, Any]

    def consider(self, window: Window) -> None:
        import numpy as np

        share = np.isfinite(window.seen).mean(axis=1)
        distance = abs(share - 0.5) + 0.1 * (share == 1)
        if distance[best := int(distance.argmin())] < self.distance:
            self.step, self.distance = window.steps.start + best, distance[best]
            self.fields = tuple(
                np.array([window.seen[best], window.values[best], window.error[best]])
            )
