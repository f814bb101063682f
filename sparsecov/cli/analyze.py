"""`sparsecov analyze`: a model and observations to an analysis with its error variance."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from sparsecov.cli.observations import (
    as_arguments,
    input_paths,
    observation_options,
    screening_options,
    sigma_option,
)
from sparsecov.cli.options import (
    COUNT,
    POSITIVE,
    check_outputs,
    json_option,
    output_option,
    plot_option,
    seed_option,
    seed_to_record,
    with_comm_for,
)
from sparsecov.cli.output import print_json, print_pairs, print_table
from sparsecov.errors import InputError
from sparsecov.parallel.ranks import Comm

# Figures that mean little over quantities of different units.
_IN_UNITS: tuple[str, ...] = ("innovation_mean", "innovation_rms", "residual_rms")
_IN_UNITS += ("withheld_background_rms", "withheld_rms")


@click.command()
@observation_options
@sigma_option("Error standard deviation of the observations that have none in the table.")
@click.option("--inflation", type=POSITIVE, metavar="F", help="Multiply the covariance by F.")
@screening_options
@click.option(
    "--superob-km",
    type=POSITIVE,
    metavar="KM",
    help="First merge observations in tiles this wide.",
)
@click.option(
    "--method",
    type=click.Choice(["exact", "local", "3dvar", "cressman", "barnes"]),
    default="exact",
    show_default=True,
    help="cressman and barnes are successive corrections. Unless this is given, a multiscale "
    "model too large for exact takes 3dvar with draws.",
)
@click.option(
    "--n-samples", type=COUNT, metavar="N", help="exact, 3dvar: also draw N posterior samples."
)
@seed_option
@click.option(
    "--max-observations",
    type=COUNT,
    metavar="N",
    help="local: the most that a cell selects.  [default: 30]",
)
@click.option(
    "--radius-km",
    type=POSITIVE,
    metavar="KM",
    multiple=True,
    help="local: how far a cell looks. cressman, barnes: repeat it for each pass.",
)
@click.option("--box", type=COUNT, metavar="CELLS", help="local: select by boxes of this side.")
@click.option(
    "--tolerance", type=POSITIVE, help="3dvar: the fall of the gradient.  [default: 1e-8]"
)
@click.option("--max-iterations", type=COUNT, metavar="N", help="3dvar: limit.  [default: 2000]")
@click.option(
    "--n-draws", type=COUNT, metavar="N", help="3dvar: give a variance, from N simulated analyses."
)
@click.option(
    "--each-time",
    is_flag=True,
    help="Make one analysis for each time or --time-window. Under mpirun the ranks share them.",
)
@click.option(
    "--checkpoint",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="--each-time: save finished dates here; the same command then resumes.",
)
@output_option("Write the analysis, its increment and its variance here.", required=True)
@click.option(
    "--state-output",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write a copy of the background file with the analysed values; of several, a folder.",
)
@plot_option("Draw the analysis and its error here.")
@json_option
@with_comm_for("each_time")
def command(
    method: str,
    n_samples: int | None,
    seed: int | None,
    output: Path,
    feedback: Path | None,
    figure_path: Path | None,
    as_json: bool,
    each_time: bool,
    checkpoint: Path | None,
    comm: Comm,
    **options: Any,
) -> None:
    """Analyze the observations in the tables OBS with the covariance in MODEL."""
    from sparsecov.analysis.result import layout_of_analysis, summary_of
    from sparsecov.assimilation.analyzing import analyze
    from sparsecov.assimilation.feedback import check_feedback_path
    from sparsecov.assimilation.results import (
        departures_by_quantity,
        observations_of,
        write_analysis,
    )
    from sparsecov.io.tables.writing import write_csv

    single = {"--n-samples": n_samples, "--plot": figure_path}
    single["--state-output"] = options["state_output"]
    if each_time and (stray := [name for name in single if single[name]]):
        raise InputError(f"{stray[0]} takes one date, not --each-time; choose it with --where")
    if n_samples and method not in ("exact", "3dvar"):
        raise InputError("--n-samples belongs to --method exact or 3dvar")
    if n_samples or options["n_draws"]:
        seed = seed if each_time else seed_to_record(seed)  # ranks and restarts must agree
    elif seed is not None and options["withhold"] is None:
        raise InputError("--seed is for the draw of --n-samples or --n-draws, or for --withhold")
    check_feedback_path(feedback)
    if (state := options["state_output"]) and any(
        path and path.resolve().is_relative_to(state.resolve())
        for path in (output, feedback, figure_path)
    ):
        raise InputError(f"another output is or lies in {state}; give --state-output its own name")
    check_outputs(input_paths(options), output, feedback, figure_path=figure_path)
    source = click.get_current_context().get_parameter_source("method")
    named = source is not click.core.ParameterSource.DEFAULT
    arguments = as_arguments(options)
    arguments.update(method=method if named else None, rng=seed)
    if each_time:
        from sparsecov.cli.analyze_dates import analyze_each_time

        del arguments["state_output"]
        analyze_each_time(arguments, output, feedback, checkpoint, as_json, comm)
        return
    result = analyze(**arguments, checkpoint=checkpoint)
    write_analysis(output, result, n_samples, seed)
    if feedback is not None:
        write_csv(feedback, result.feedback)
    observations = observations_of(result)
    if figure_path is not None:
        from sparsecov.plot.analysis import plot_analysis
        from sparsecov.plot.figures import save_figure

        lat, lon = (axis[observations.used] for axis in observations.places)
        save_figure(plot_analysis(result, lat=lat, lon=lon), figure_path)
    counts = {"n": layout_of_analysis(result).size, "n_observations": len(observations)}
    summary, rows = counts | summary_of(result), departures_by_quantity(result)
    if as_json:
        summary |= {"quantities": rows} if rows else {}
        print_json(summary if result.history is None else {**summary, "history": result.history})
    else:
        print_pairs({key: summary[key] for key in summary if not (rows and key in _IN_UNITS)})
        if rows:
            click.echo()
            print_table(list(rows[0]), [list(row.values()) for row in rows])
