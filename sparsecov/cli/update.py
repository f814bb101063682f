"""`sparsecov update`: members and observations to the members of the next forecast."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from sparsecov.cli.observations import as_arguments, report_options, screening_options, sigma_option
from sparsecov.cli.options import (
    INPUT_FILE,
    OUTPUT_FILE,
    POSITIVE,
    FieldInput,
    check_outputs,
    field_options,
    json_option,
    seed_option,
)
from sparsecov.cli.output import print_json, print_pairs, print_table
from sparsecov.errors import InputError

_SHARE = click.FloatRange(0, 1)


@click.command()
@field_options
@click.option(
    "--observations",
    metavar="OBS",
    type=INPUT_FILE,
    multiple=True,
    required=True,
    help="The table of reports. May be repeated.",
)
@report_options
@sigma_option("Error standard deviation of the observations that have none in the table.")
@click.option(
    "--memory",
    type=OUTPUT_FILE,
    help="Carries what the cycles learn. It is read if it exists, and then written.",
)
@click.option(
    "--static", type=INPUT_FILE, help="Add this climatological model to the members' own."
)
@click.option("--static-weight", type=_SHARE, metavar="W", help="Its share.  [default: estimated]")
@click.option(
    "--inflation",
    type=POSITIVE,
    metavar="F",
    help="Multiply the variance by F.  [default: estimated]",
)
@click.option(
    "--relaxation",
    type=_SHARE,
    metavar="A",
    help="Give back this share of the lost spread instead.",
)
@screening_options
@seed_option
@click.option(
    "-o",
    "--output",
    type=click.Path(readable=False, path_type=Path),
    metavar="FILE|FOLDER",
    required=True,
    help="A copy of the members' file, or a folder with a copy of each.",
)
@json_option
def command(
    source: FieldInput,
    memory: Path | None,
    feedback: Path | None,
    seed: int | None,
    output: Path,
    as_json: bool,
    **options: Any,
) -> None:
    """Update the members in FIELD... by observations, for the next forecast.

    There is no radius to choose, and the inflation follows the innovations.
    """
    import pandas as pd

    from sparsecov.assimilation.feedback import check_feedback_path
    from sparsecov.assimilation.members import check_members_output
    from sparsecov.assimilation.updating import update_ensemble
    from sparsecov.io.tables.writing import write_csv

    if source.center or source.coarsen:
        raise InputError("members go back as they came, so update takes no --center or --coarsen")
    if seed is not None and options["withhold"] is None:
        raise InputError("--seed is for --withhold; nothing else in an update is random")
    inputs = [*source.inputs, *options["observations"], options["static"], options["error_model"]]
    check_feedback_path(feedback)
    if any(path and path.resolve().is_relative_to(output.resolve()) for path in (memory, feedback)):
        raise InputError(
            f"{output} is for the members alone; put --memory and --feedback elsewhere"
        )
    check_outputs(inputs, memory, feedback, None if output.is_dir() else output)
    check_members_output(output, source.paths)
    reading = {name: value for name, value in vars(source).items() if value not in (None, ())}
    step = update_ensemble(
        reading.pop("paths"),
        previous=memory if memory and memory.exists() else None,
        rng=seed or 0,
        **reading,
        **as_arguments(options),
    )
    step.save(output)
    if feedback is not None:  # even with no rows, or the last cycle's would pass for this one's
        write_csv(
            feedback, pd.DataFrame({"status": []}) if step.feedback is None else step.feedback
        )
    if memory is not None:
        step.save_memory(memory)
    if as_json:
        print_json(step.summary)
        return
    print_pairs({name: value for name, value in step.summary.items() if name != "quantities"})
    if rows := step.summary["quantities"]:
        click.echo()
        print_table(list(rows[0]), [list(row.values()) for row in rows])
