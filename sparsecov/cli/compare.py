"""`sparsecov compare`."""

from __future__ import annotations

import dataclasses
import math
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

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
    listed,
    output_option,
    plot_option,
    with_comm,
)
from sparsecov.cli.output import print_json, print_table
from sparsecov.parallel.ranks import Comm, is_root

if TYPE_CHECKING:
    from sparsecov.comparison.result import Comparison, Score
    from sparsecov.gaps.completion import Gaps


@click.command()
@field_options
@anomaly_options
@gaps_option
@click.option(
    "--estimators",
    metavar="NAME[,NAME...]",
    callback=listed(click.STRING),
    help="Compare only these, named as in the ranking.  [default: all]",
)
@click.option(
    "--neighbors",
    "--neighbours",
    metavar="K[,K...]",
    default="4,12",
    show_default=True,
    callback=listed(click.INT),
    help="The stencils of the sparse precisions, unless --estimators is given.",
)
@basis_option
@click.option(
    "--n-folds", type=int, default=5, show_default=True, help="Runs of samples held out in turn."
)
@judging_options
@output_option("Fit the best estimator to all samples and write it here.")
@plot_option("Draw the ranking here.")
@json_option
@with_comm
def command(
    source: FieldInput,
    deseason: bool,
    detrend: bool,
    gaps: Gaps,
    estimators: list[str] | None,
    neighbors: list[int],
    basis: str | list[str],
    n_folds: int,
    judging: Judging,
    output: Path | None,
    figure_path: Path | None,
    as_json: bool,
    comm: Comm,
) -> None:
    """Rank the estimators on held-out samples.

    A score is the mean log-density of samples that the estimator has not seen; higher is
    better. The same samples are analysed from noisy observations, which gives the analysis error
    and the coverage of its error bars. Under mpirun the ranks share the fits.
    """
    from sparsecov.comparison import compare, fit_estimator
    from sparsecov.covariance.base import copy_with
    from sparsecov.gaps.completion import observed_samples
    from sparsecov.io.model import save
    from sparsecov.parallel.tasks import together

    with together(comm):
        if is_root(comm):
            check_outputs([*source.inputs, judging.network], output, figure_path=figure_path)
    opened = source.open(comm, keep_gaps=gaps == "fill")
    field, _ = observed_samples(opened, gaps, comm=comm)  # the network needs the final cells
    with together(comm):
        judged = judging.arguments(field.layout)
    comparison = compare(
        field,
        estimators=estimators,
        neighbors=neighbors,
        basis=basis,
        n_folds=n_folds,
        deseason=deseason,
        detrend=detrend,
        gaps=gaps,
        comm=comm,
        **judged,
    )
    best = comparison.best
    if not is_root(comm):
        return
    if as_json:
        print_json({"selected": best.name, **dataclasses.asdict(comparison)})
    else:
        _print_ranking(comparison)
    if figure_path is not None:
        from sparsecov.plot.comparison import plot_comparison
        from sparsecov.plot.figures import new_figure, save_figure

        figure = new_figure(7.5, 1.2 + 0.25 * len(comparison.estimators))
        plot_comparison(comparison, ax=figure.subplots())
        save_figure(figure, figure_path)
    if output is not None:
        judged["rank_by"] = comparison.rank_by
        covariance = fit_estimator(
            field, best.name, basis=basis, deseason=deseason, detrend=detrend, gaps=gaps, **judged
        )
        save(copy_with(covariance, attrs=source.attrs()), output)


def _print_ranking(comparison: Comparison) -> None:
    by_density = comparison.rank_by == "density"
    title = "Mean log-density" if by_density else "Analysis error, in standard deviations,"
    click.echo(
        f"{title} of held-out samples: {comparison.n:,} variables, "
        f"{comparison.n_samples:,} samples, {len(comparison.fold_sizes)} folds\n"
    )
    scored = [each for each in comparison.estimators if each.reason is None]
    decimals = 1 if comparison.n >= 1000 else 2
    rows, close = [], []
    for place, each in enumerate(scored, start=1):
        density = each.score, each.standard_error, each.difference, each.difference_standard_error
        errors = each.analysis_error, each.analysis_error_standard_error
        behind = each.analysis_difference, each.analysis_difference_standard_error
        texts = _texts([*errors, *behind], 4) + _texts(density[:2], decimals)
        if by_density:
            texts, behind = _texts(density, decimals) + _texts(errors, 3), density[2:]
        coverage = _texts([each.coverage, each.coverage_standard_error], 3)
        sizes = f"{each.n_parameters:,}", f"{each.seconds:.2f}"
        rows.append([place, each.name, *texts, *coverage, *sizes, _typical_settings(each)])
        if place > 1 and abs(behind[0] or 0) <= 2 * (behind[1] or 0):
            close.append(each.name)
    first, second = ("score", "error") if by_density else ("error", "score")
    figures = [first, "±", "vs best", "±", second, "±", "coverage", "±"]
    print_table(["rank", "estimator", *figures, "parameters", "s/fold", "tuned"], rows)
    if close:
        click.echo(f"\nWithin two standard errors of the best: {', '.join(close)}")
    analyst = min(scored, key=lambda each: each.analysis_error or math.inf)
    if analyst is not scored[0]:
        click.echo(f"\nThe best analyses are those of {analyst.name}; see --rank-by analysis")
    if parts := [(e.name, name, of) for e in scored for name, of in e.quantities.items()]:
        click.echo()
        print_table(
            ["estimator", "quantity", "error", "±", "coverage", "±"],
            [[estimator, name, *_texts(of.values(), 3)] for estimator, name, of in parts],
        )
    if doubts := [[each.name, doubt] for each in scored for doubt in each.warnings]:
        click.echo()
        print_table(["estimator", "warning"], doubts)
    others = comparison.estimators[len(scored) :]
    for reason in dict.fromkeys(each.reason for each in others):
        names = ", ".join(each.name for each in others if each.reason == reason)
        click.echo(f"\nDoes not apply: {names}\n  {reason}")


def _texts(figures: Iterable[float | None], decimals: int) -> list[str]:
    return [
        "-" if x is None else f"{x:.{decimals}f}" if abs(x) < 1e9 else f"{x:.3g}" for x in figures
    ]


def _typical_settings(score: Score) -> str:
    """The median of each number over the folds, and the commonest of each choice."""
    return ", ".join(
        statistics.mode(map(str, values))
        if isinstance(values[0], str)
        else f"{name} {statistics.median_low(map(float, values)):.4g}"
        for name, values in score.settings.items()
    )
