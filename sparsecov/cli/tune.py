"""`sparsecov tune`: the weight of a model against observations, and their error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecov.cli.observations import Inputs, input_paths, observation_options, read_inputs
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
from sparsecov.cli.state_observations import sigma_option, unlike_quantities
from sparsecov.cli.tune_program import or_program
from sparsecov.cli.tune_values import renamed, scan, scan_rows
from sparsecov.errors import InputError
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together

if TYPE_CHECKING:
    from sparsecov.covariance.base import Covariance
    from sparsecov.gcv import Tuning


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
    lam: list[float] | None,
    length_km: list[float] | None,
    criterion: Any,
    trace: Any,
    seed: int | None,
    solver: Any,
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
    from sparsecov.analysis.problem import usable
    from sparsecov.gcv import tune

    probing = {name: value for name in ("n_probes", "distribution") if (value := options.pop(name))}
    if probing and trace == "exact":
        flag = next(iter(probing)).replace("_", "-")
        raise InputError(f"--{flag} needs --trace random or --trace hutch++")
    with together(comm):
        check_outputs(input_paths(options), output, figure_path=figure_path)
        if figure_path is not None and len(set(lam or ())) == 1 and len(set(length_km or ())) < 2:
            raise InputError("--plot has no curve to draw for one λ; give --lambda a range")
        inputs = read_inputs(**options)
        used = usable(inputs.operator)
        unlike = unlike_quantities(inputs.layout, inputs.operator.matrix)
        if unlike and inputs.stated == "common":
            raise InputError(
                f"one error cannot serve {', '.join(unlike)}, whose units differ; give each its "
                f"own, as in --sigma-o {unlike[0]}=S, and tune finds a factor on them all"
            )
    # A common error stays out of S, so that λ means the same with --sigma-o and without.
    sigma_o = options["sigma_o"] if inputs.stated == "common" else None
    error_variance: Any = inputs.correlated_errors
    if inputs.stated == "table" and inputs.error_variance is not None:
        error_variance = inputs.error_variance[used]
    if sigma_o is None and error_variance is None and criterion == "unbiased_risk":
        raise InputError("the unbiased risk needs the observations' error; give --sigma-o")
    tuning = tune(
        inputs.covariance if length_km is None else _with_length(inputs.covariance),
        inputs.operator.matrix,
        inputs.values[used],
        background=inputs.background,
        error_variance=error_variance,
        sigma_o=sigma_o,
        lam=lam,
        parameters=None if length_km is None else {"length_km": length_km},
        criterion=criterion,
        trace=trace,
        solver=solver,
        rng=seed or 0,
        comm=comm,
        **probing,
    )
    summary = _summary(tuning, inputs, trace, relative=error_variance is not None)
    with together(comm):
        if output is not None and is_root(comm):
            _write(output, tuning, inputs, options)
        if figure_path is not None and is_root(comm):
            _draw(tuning, inputs, figure_path, in_data_units=error_variance is None)
    if as_json:
        print_json(summary | {"warnings": tuning.warnings, "scan": scan_rows(tuning)})
    else:
        print_pairs(summary)


def _with_length(covariance: Covariance) -> Callable[..., Covariance]:
    from sparsecov.covariance.isotropic import IsotropicCovariance, on_grid

    if not isinstance(covariance, IsotropicCovariance):
        raise InputError("--length-km needs an isotropic model; this one has no length scale")

    def model(length_km: float) -> Covariance:
        correlation = replace(covariance.correlation, length_km=length_km)
        return on_grid(covariance, covariance.grid, covariance.sigma, correlation)

    return model


def _write(path: Path, tuning: Tuning, inputs: Inputs, options: dict[str, Any]) -> None:
    """Save (σ²/λ)Σ, with σ, so that `analyze` gives the tuned analysis and its variance."""
    from sparsecov.covariance.base import copy_with
    from sparsecov.covariance.scaled import inflated, placed_like
    from sparsecov.io.model import save

    common, model, sigma = inputs.stated == "common", inputs.covariance, tuning.sigma_o
    # An error that the user calls known is kept, since `analyze` may be given it again.
    if common and options["sigma_o"] is not None:
        sigma = options["sigma_o"]
    elif tuning.criterion == "unbiased_risk":
        sigma = 1.0
    if "length_km" in tuning.parameters:
        model = placed_like(_with_length(model)(tuning.parameters["length_km"]), model)
    record = {
        **renamed(tuning.parameters),
        "inflation": sigma**2 / tuning.lam,
        "errors": inputs.stated,
        "error_factor": 1.0 if common else sigma,
        "criterion": tuning.criterion,
        "effective_dof": tuning.effective_dof,
        "n_used": tuning.n_used,
        "warnings": list(tuning.warnings),
    }
    model = copy_with(inflated(model, sigma**2 / tuning.lam))
    # The figures of the first fit, such as its likelihood, do not hold for this matrix.
    files = ", ".join(path.name for path in input_paths(options) if path)
    model.attrs = {"estimator": "tune", "input_files": files, "tuning": record}
    if common:
        model.attrs["parameters"] = {"sigma_o": {"value": sigma}}
    save(model, path)


def _draw(tuning: Tuning, inputs: Inputs, path: Path, *, in_data_units: bool) -> None:
    from sparsecov.plot.figures import grid_units, new_figure, save_figure
    from sparsecov.plot.tuning import plot_tuning

    figure = new_figure(6.4, 4.2)
    units = grid_units(inputs.grid) if in_data_units else None
    plot_tuning(tuning, units=units, ax=figure.subplots())
    save_figure(figure, path)


def _summary(tuning: Tuning, inputs: Inputs, trace: str, *, relative: bool) -> dict[str, Any]:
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
        "n_observations": len(inputs.values),
        "n_used": tuning.n_used,
    }
