"""`sparsecov tune`: the weight of a model against observations, and their error."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecov.cli.observations import as_arguments, input_paths, observation_options, sigma_option
from sparsecov.cli.options import (
    COUNT,
    check_outputs,
    json_option,
    output_option,
    plot_option,
    seed_option,
    with_comm,
)
from sparsecov.cli.output import print_json, print_pairs
from sparsecov.cli.tune_program import or_program
from sparsecov.cli.tune_values import renamed, scan, scan_rows
from sparsecov.errors import InputError
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together

if TYPE_CHECKING:
    from sparsecov.gcv import Tuning
    from sparsecov.geometry.grid import Grid


@or_program
@click.command()
@observation_options
@click.option(
    "--lambda",
    "lam",
    metavar="LOW:HIGH",
    callback=scan,
    help="Where to look for λ: a range, a list, or one value.  [default: found from the data]",
)
@click.option(
    "--length-km",
    metavar="LOW:HIGH",
    callback=scan,
    help="Also tune the length scale of an isotropic model, in this range or list.",
)
@click.option(
    "--share",
    metavar="LOW:HIGH",
    callback=scan,
    help="Also tune the first term's share of a sum's weights, in this range or list below 1.",
)
@click.option(
    "--criterion",
    type=click.Choice(["gcv", "gml", "unbiased_risk"]),
    default="gcv",
    show_default=True,
    help="The score to minimize.",
)
@sigma_option("Known error of the observations that have none in the table, for the unbiased risk.")
@click.option(
    "--trace",
    type=click.Choice(["exact", "random", "hutch++"]),
    default="exact",
    show_default=True,
    help="How to find the degrees of freedom.",
)
@click.option("--n-probes", type=COUNT, metavar="N", help="Random vectors.  [default: 8]")
@click.option(
    "--distribution",
    type=click.Choice(["signs", "gaussian"]),
    help="Of the probes' entries.  [default: signs]",
)
@seed_option
@click.option(
    "--solver",
    type=click.Choice(["auto", "dense", "sparse", "iterative"]),
    default="auto",
    show_default=True,
    help="dense gives exact traces, iterative random ones, and sparse either.",
)
@output_option("Write the tuned model here, with the observations' error, for analyze.")
@plot_option("Draw the criterion here.")
@json_option
@with_comm
def command(
    seed: int | None,
    output: Path | None,
    figure_path: Path | None,
    as_json: bool,
    comm: Comm,
    **options: Any,
) -> None:
    """Choose λ, which multiplies the precision in MODEL, for the observations in OBS.

    With --command and no MODEL, choose the settings of your own analysis program. Its trace is
    then random by default, from 4 probes, and under mpirun the ranks share its runs.
    """
    from sparsecov.assimilation.results import observations_of
    from sparsecov.assimilation.tuning import grid_of_tuning, tune
    from sparsecov.io.model import save

    with together(comm):
        check_outputs(input_paths(options), output, figure_path=figure_path)
        n_lambdas, *others = (
            len(set(options[name] or ())) for name in ("lam", "length_km", "share")
        )
        if figure_path is not None and n_lambdas == 1 and max(others) < 2:
            raise InputError("--plot has no curve to draw for one λ; give --lambda a range")
    tuning = tune(**as_arguments(options), rng=seed or 0, comm=comm)
    observations = observations_of(tuning)
    relative = observations.stated != "common"
    summary = _summary(tuning, len(observations), options["trace"], relative=relative)
    with together(comm):
        if output is not None and is_root(comm):
            save(tuning.covariance, output)
        if figure_path is not None and is_root(comm):
            _draw(tuning, None if relative else grid_of_tuning(tuning), figure_path)
    if as_json:
        print_json(summary | {"warnings": tuning.warnings, "scan": scan_rows(tuning)})
    else:
        print_pairs(summary)


def _draw(tuning: Tuning, grid: Grid | None, path: Path) -> None:
    from sparsecov.plot.figures import grid_units, new_figure, save_figure
    from sparsecov.plot.tuning import plot_tuning

    figure = new_figure(6.4, 4.2)
    plot_tuning(tuning, units=grid_units(grid), ax=figure.subplots())
    save_figure(figure, path)


def _summary(tuning: Tuning, count: int, trace: str, *, relative: bool) -> dict[str, Any]:
    errors = {
        "gcv_standard_error": tuning.gcv_standard_error,
        "effective_dof_standard_error": tuning.effective_dof_standard_error,
    }
    return {
        **renamed(tuning.parameters),
        "sigma_o": tuning.sigma_o,
        "sigma_o_is_factor": relative,
        "inflation": tuning.sigma_o**2 / tuning.lam,
        "effective_dof": tuning.effective_dof,
        "gcv": tuning.gcv,
        "gml": tuning.gml,
        "unbiased_risk": tuning.unbiased_risk,
        **({} if trace == "exact" else errors),
        "criterion": tuning.criterion,
        "trace": trace,
        "n_observations": count,
        "n_used": tuning.n_used,
    }
