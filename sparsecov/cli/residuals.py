"""`sparsecov residuals`: error covariances from observation-minus-forecast residuals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from sparsecov.cli.options import (
    GRIDDED_FILE,
    INPUT_FILE,
    OUTPUT_FILE,
    POSITIVE,
    json_option,
    output_option,
    plot_option,
    seed_option,
    with_comm,
)
from sparsecov.cli.table_options import TableOptions, table_options
from sparsecov.errors import InputError
from sparsecov.parallel.ranks import Comm, is_root

_CORRELATIONS = ["powerlaw", "gaspari-cohn", "windowed-powerlaw", "gaussian", "soar", "matern"]
_MODEL_OPTIONS: tuple[str, ...] = (
    "support_km",
    "smoothness",
    "kind",
    "cross_covariance",
    "use_errors",
)
_MODEL_OPTIONS += ("sigma_degree", "anisotropic", "between_levels", "lognormal")
_TARGET_OPTIONS = ("grid", "var", "sel", "region", "resolution", "level", "component", "units")


def _range(text: str) -> tuple[float | None, float | None]:
    low, high = text.split(":")
    return float(low) if low.strip() else None, float(high) if high.strip() else None


def _by_name(convert: Callable[[str], Any]) -> Callable[..., dict[str, Any]]:
    def parse(_: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[str, Any]:
        parsed = {}
        for text in texts:
            name, _equals, value = text.rpartition("=")
            try:
                if not name:
                    raise ValueError
                parsed[name.strip()] = convert(value)
            except ValueError:
                raise click.BadParameter(f"write it as {option.metavar}, not {text!r}") from None
        return parsed

    return parse


def _region(_: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    if text == "global":
        return -90.0, 90.0, 0.0, 360.0
    try:
        (south, north), (west, east) = (map(float, part.split(":")) for part in text.split(","))
    except ValueError:
        raise click.BadParameter(f"write it as {option.metavar}, not {text!r}") from None
    return south, north, west, east + 360 * (east < west)


def _named_option(*names: str, metavar: str, convert: Any, text: str) -> Any:
    return click.option(
        *names,
        metavar=metavar,
        multiple=True,
        callback=_by_name(convert),
        help=f"{text} Repeatable.",
    )


@click.command()
@click.argument("paths", metavar="TABLE...", nargs=-1, required=True, type=INPUT_FILE)
@click.option(
    "--method",
    type=click.Choice(["ml", "pairwise", "gcv", "hl", "desroziers", "all"]),
    default="ml",
    show_default=True,
    help="Maximum likelihood, the same on the pairwise covariance, cross-validation, "
    "Hollingsworth-Lönnberg, Desroziers' diagnostic, or the methods side by side.",
)
@click.option(
    "--correlation",
    type=click.Choice(_CORRELATIONS),
    default="powerlaw",
    show_default=True,
    help="The forecast errors' correlation function.",
)
@click.option("--support-km", type=POSITIVE, metavar="R", help="Where the window reaches zero.")
@click.option("--smoothness", type=POSITIVE, metavar="NU", help="Matérn's ν.  [default: 2.5]")
@click.option(
    "--kind",
    type=click.Choice(["omf", "omo"]),
    default="omf",
    show_default=True,
    help="Observed minus forecast, or one instrument minus another.",
)
@click.option("--winds", is_flag=True, help="Fit the columns u and v, though there is a value.")
@click.option("--cross-covariance", is_flag=True, help="Let the two errors be correlated.")
@click.option("--use-errors", is_flag=True, help="Take sigma_o as a factor on the column error.")
@click.option(
    "--sigma-degree",
    type=click.IntRange(0, 4),
    default=0,
    metavar="N",
    help="Let log sigma_f be a polynomial of this degree in position.",
)
@click.option("--anisotropic", is_flag=True, help="Let the length scale depend on direction.")
@click.option(
    "--between-levels",
    type=click.Choice(["average", "valid"]),
    default="average",
    show_default=True,
    help="Average two levels' correlations, or blend them so that the covariance is always valid.",
)
@click.option("--lognormal", is_flag=True, help="Model log(observation / forecast).")
@click.option(
    "--bias",
    type=click.Choice(["none", "constant", "station", "linear", "successive"]),
    default="none",
    show_default=True,
    help="How the residuals' mean is estimated.",
)
@click.option(
    "--predictor",
    "predictors",
    metavar="COLUMN",
    multiple=True,
    help="A predictor of the linear bias. Repeatable.  [default: lat and lon]",
)
@click.option(
    "--bias-radius-km", type=POSITIVE, metavar="R", help="First radius of successive corrections."
)
@click.option(
    "--gross-error",
    type=float,
    metavar="K",
    help="Remove reports more than K robust standard deviations from the median.",
)
@click.option("--thin-km", type=POSITIVE, metavar="R", help="Keep only reports this far apart.")
@_named_option("--fix", "fixed", metavar="NAME=VALUE", convert=float, text="Hold a parameter.")
@_named_option(
    "--bound", "bounds", metavar="NAME=LOW:HIGH", convert=_range, text="Either end may be left out."
)
@_named_option("--start", metavar="NAME=VALUE", convert=float, text="A starting value.")
@click.option("--n-bins", default=25, show_default=True, help="Distance bins, for hl and --plot.")
@click.option("--max-distance-km", type=POSITIVE, metavar="R", help="Where the bins end.")
@click.option(
    "--monte-carlo",
    "replicates",
    type=click.IntRange(min=2),
    metavar="N",
    help="Check the standard errors on N synthetic data sets.",
)
@click.option(
    "--robustness",
    is_flag=True,
    help="Also fit the other correlation functions, and halves of the data.",
)
@seed_option
@output_option("Write the forecast-error covariance here, on a grid.")
@click.option("--bias-output", type=OUTPUT_FILE, help="Write the bias here, on the grid of -o.")
@click.option("--grid", type=GRIDDED_FILE, help="For -o: take the grid and land of this field.")
@click.option("--var", metavar="NAME", help="The variable of --grid, if it holds several.")
@click.option("--sel", metavar="NAME=LOW:HIGH", multiple=True, help="A part of --grid. Repeatable.")
@click.option(
    "--region",
    metavar="S:N,W:E|global",
    callback=_region,
    help="For -o: the extent of a regular grid.  [default: that of the reports]",
)
@click.option(
    "--resolution",
    type=POSITIVE,
    metavar="DEGREES",
    help="For -o: the step of a regular grid.  [default: about L/3]",
)
@click.option("--level", type=float, help="For -o and --plot: which of several levels.")
@click.option(
    "--component",
    type=click.Choice(["rotational", "divergent"]),
    help="For -o with winds: the stream function or the velocity potential.",
)
@click.option("--units", metavar="TEXT", help="The residuals' units, for -o and --plot.")
@plot_option("Draw covariance against distance here; for several levels, the vertical.")
@click.option("--removed", type=OUTPUT_FILE, help="List the gross errors in this CSV file.")
@table_options
@json_option
@with_comm
def command(
    paths: tuple[Path, ...],
    method: str,
    correlation: str,
    winds: bool,
    replicates: int | None,
    robustness: bool,
    seed: int | None,
    output: Path | None,
    bias_output: Path | None,
    figure_path: Path | None,
    removed: Path | None,
    table: TableOptions,
    as_json: bool,
    comm: Comm,
    **options: Any,
) -> None:
    """Estimate observation and forecast errors from residuals.

    TABLE holds time, lat, lon and value (observed minus forecast), and perhaps station, level,
    u and v. It is CSV, NetCDF, or a file of DART, GSI, JEDI, NEMOVAR or ODB. Under mpirun the
    ranks share the times.
    """
    from sparsecov import residuals
    from sparsecov.cli import residuals_report as report
    from sparsecov.cli.residuals_files import Files
    from sparsecov.io.residual_outputs import with_observation
    from sparsecov.parallel.tasks import together
    from sparsecov.residuals.data.bias import Bias
    from sparsecov.residuals.robustness import robustness_of
    from sparsecov.residuals.side_by_side import desroziers_with

    with together(comm):
        chosen = {name: options.pop(name) for name in _MODEL_OPTIONS}
        model = residuals.ErrorModel(correlation, winds=winds or None, **chosen)
        target = {name: options.pop(name) for name in _TARGET_OPTIONS}
        files = Files(
            paths,
            output=output,
            bias_output=bias_output,
            plot=figure_path,
            removed=removed,
            **target,
        )
        options["predictors"] = options["predictors"] or None
        if removed and options["gross_error"] is None:
            raise InputError("--removed lists what --gross-error takes out; give that too")
        if method == "desroziers" and (
            output
            or bias_output
            or figure_path
            or removed
            or replicates
            or robustness
            or options["fixed"]
        ):
            raise InputError("Desroziers' diagnostic fits no model; use --method all or ml")
        if bias_output:
            Bias(options["bias"], options["predictors"]).require_field()
        frame = table.read(list(paths), kind="residuals", required=("lat", "lon", "value"))
        if model.lognormal:
            frame = with_observation(frame, table.columns)
        files.check(frame, model)

    if method == "desroziers":
        with together(comm):
            estimates = desroziers_with(frame, model, options)
        report.show_desroziers(estimates, as_json)
        return

    comparison = None
    if method == "all":
        comparison = residuals.compare_methods(frame, model, comm=comm, **options)
        if not comparison.fits:
            raise InputError(f"no method could fit the model: {comparison.failures['ml']}")
        fit = next(iter(comparison.fits.values()))
    else:
        fit = residuals.fit_residuals(frame, model, method=method, comm=comm, **options)
    check = residuals.monte_carlo(fit, replicates, rng=seed, comm=comm) if replicates else None
    again = {**options, "method": fit.method, "comm": comm}
    variants = robustness_of(fit, frame, None, again) if robustness else None
    with together(comm):
        if is_root(comm):
            files.write(fit, model, comparison)
    report.show(fit, model, comparison, check, variants, as_json)
