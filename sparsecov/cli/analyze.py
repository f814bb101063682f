"""`sparsecov analyze`: a model and observations to an analysis with its error variance."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecov.cli.observation_errors import fitted_sigma_o, tuned_factor
from sparsecov.cli.observations import Inputs, input_paths, observation_options, read_inputs
from sparsecov.cli.options import (
    COUNT,
    POSITIVE,
    check_outputs,
    json_option,
    output_option,
    plot_option,
    seed_option,
    seed_to_record,
)
from sparsecov.cli.output import print_json, print_pairs, print_table
from sparsecov.cli.state_observations import by_quantity, merged_by_layer, sigma_option
from sparsecov.errors import InputError, warn

if TYPE_CHECKING:
    from sparsecov._arrays import Floats
    from sparsecov.analysis import Analysis
    from sparsecov.covariance.base import Covariance

_log = logging.getLogger(__name__)

# The options that each method takes; the others are refused with it.
_METHODS = {
    "exact": ("sigma_o", "inflation", "n_samples"),
    "local": ("sigma_o", "inflation", "max_observations", "radius_km", "box"),
    "3dvar": ("sigma_o", "inflation", "tolerance", "max_iterations", "n_draws"),
    "cressman": ("radius_km",),
    "barnes": ("radius_km",),
}
_USUAL_DRAWS = 64
# Figures that mean little over quantities of different units.
_IN_UNITS = ("innovation_mean", "innovation_rms", "residual_rms")


@click.command()
@observation_options
@sigma_option("Error standard deviation of the observations that have none in the table.")
@click.option("--inflation", type=POSITIVE, metavar="F", help="Multiply the covariance by F.")
@click.option(
    "--superob-km",
    type=POSITIVE,
    metavar="KM",
    help="First merge observations in tiles this wide.",
)
@click.option(
    "--method",
    type=click.Choice(list(_METHODS)),
    default="exact",
    show_default=True,
    help="cressman and barnes are successive corrections. Unless this is given, a multiscale "
    "model too large for exact takes 3dvar with draws.",
)
@click.option("--n-samples", type=COUNT, metavar="N", help="exact: also draw N posterior samples.")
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
@output_option("Write the analysis, its increment and its variance here.", required=True)
@plot_option("Draw the analysis and its error here.")
@json_option
def command(
    method: str,
    superob_km: float | None,
    seed: int | None,
    output: Path,
    figure_path: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Analyze the observations in the table OBS with the covariance in MODEL."""
    from sparsecov.analysis.costs import obstacle_to_exact
    from sparsecov.analysis.result import summary_of

    settings = _take_settings(options, method)
    if seed is not None and not settings.keys() & {"n_samples", "n_draws"}:
        raise InputError("--seed is for the draw of --n-samples or --n-draws; give that too")
    if options["error_model"] is not None and "sigma_o" not in _METHODS[method]:
        raise InputError("--error-model belongs to --method exact or local or 3dvar")
    check_outputs(input_paths(options), output, figure_path=figure_path)
    inputs = read_inputs(**options, sigma_o=settings.get("sigma_o"))
    source = click.get_current_context().get_parameter_source("method")
    may_choose = source is click.core.ParameterSource.DEFAULT and "n_samples" not in settings
    n_used = int(inputs.operator.used.sum())
    if may_choose and (obstacle := obstacle_to_exact(inputs.covariance, n_used)):
        warn(
            f"the exact analysis {obstacle}, so this is 3D-Var, with the same increment and "
            f"variances from {_USUAL_DRAWS} draws, each ±{(2 / _USUAL_DRAWS) ** 0.5:.0%}; "
            "--method 3dvar leaves them out, and with --n-draws sets their number"
        )
        method, settings["n_draws"], seed = "3dvar", _USUAL_DRAWS, 0
    if settings.keys() & {"n_samples", "n_draws"}:
        seed = seed_to_record(seed)
    draws = {"rng": seed} if "n_draws" in settings else {}
    result, operator = _analyze(inputs, method, superob_km, settings | draws)
    if result.chi_square is not None and result.chi_square > 10 + 10 / result.n_used:
        warn(
            f"the innovations are {result.chi_square**0.5:.3g} times as large as the covariances "
            "predict, so the variance is too small; check the units, the errors and the "
            "background (a deseasoned model's mean has no seasons)"
        )
    record = {"model": options["model"].name, "observations": options["observations"].name}
    if options["error_model"] is not None:
        record["error_model"] = options["error_model"].name
    if superob_km is not None:
        record["superob_km"] = superob_km
    if seed is not None:
        record["seed"] = seed
    _write(output, result, inputs, {**record, **settings})
    if figure_path is not None:
        from sparsecov.plot.analysis import plot_analysis
        from sparsecov.plot.figures import save_figure

        used = inputs.operator.used
        save_figure(plot_analysis(result, lat=inputs.lat[used], lon=inputs.lon[used]), figure_path)
    summary = {"n": inputs.layout.size, "n_observations": len(inputs.values), **summary_of(result)}
    rows = by_quantity(inputs.layout, operator, result) if len(inputs.layout.state) > 1 else []
    if as_json:
        summary |= {"quantities": rows} if rows else {}
        print_json(summary if result.history is None else {**summary, "history": result.history})
    else:
        print_pairs({key: summary[key] for key in summary if not (rows and key in _IN_UNITS)})
        if rows:
            click.echo()
            print_table(list(rows[0]), [list(row.values()) for row in rows])


def _take_settings(options: dict[str, Any], method: str) -> dict[str, Any]:
    """Remove the methods' options from `options`, and return those that were given."""
    names = dict.fromkeys(name for taken in _METHODS.values() for name in taken)
    settings = {name: value for name in names if (value := options.pop(name))}
    if stray := [name for name in settings if name not in _METHODS[method]]:
        owners = " or ".join(other for other, taken in _METHODS.items() if stray[0] in taken)
        raise InputError(f"--{stray[0].replace('_', '-')} belongs to --method {owners}")
    if method == "local" and "radius_km" in settings:
        if len(settings["radius_km"]) > 1:
            raise InputError("--method local takes one --radius-km")
        settings["radius_km"] = settings["radius_km"][0]
    if method in ("cressman", "barnes") and not settings:
        raise InputError(f"--method {method} needs a --radius-km for each pass")
    return settings


def _analyze(
    inputs: Inputs, method: Any, superob_km: float | None, settings: dict[str, Any]
) -> tuple[Analysis, Any]:
    """The analysis, and the H that it used."""
    import numpy as np

    from sparsecov import analysis
    from sparsecov.analysis.problem import usable
    from sparsecov.covariance.scaled import inflated

    used = usable(inputs.operator)
    operator, values = inputs.operator.matrix, inputs.values[used]
    corrections = method in ("cressman", "barnes")
    errors: Any = np.ones(len(values))
    if not corrections:
        errors = _errors(inputs)
    elif inputs.error_variance is not None:
        errors = inputs.error_variance[used]
    if superob_km is not None:
        places = inputs.lat[used], inputs.lon[used]
        operator, values, errors = merged_by_layer(
            inputs.layout, operator, *places, values, error_variance=errors, spacing_km=superob_km
        )
    if corrections:
        if inputs.grid is None:
            raise InputError(
                f"--method {method} takes one layer on a grid; use exact, local or 3dvar"
            )
        result = analysis.successive_corrections(
            inputs.grid,
            operator,
            values,
            background=inputs.background,
            radii_km=settings["radius_km"],
            weights=method,
        )
    else:
        solver: Any = {
            "exact": analysis.optimal_interpolation,
            "local": analysis.local_interpolation,
            "3dvar": analysis.variational_analysis,
        }[method]
        result = solver(
            inflated(inputs.covariance, settings.get("inflation", 1.0)),
            operator,
            values,
            error_variance=errors,
            background=inputs.background,
            **{name: value for name, value in settings.items() if name not in _METHODS["exact"]},
        )
    outside, on_land = inputs.operator.n_outside, inputs.operator.n_on_land
    return replace(result, n_outside=outside, n_on_land=on_land), operator


def _errors(inputs: Inputs) -> Floats | Covariance:
    """R for the used observations, with what the model knows of it."""
    import numpy as np

    from sparsecov.covariance.scaled import inflated

    factor, used = tuned_factor(inputs.covariance, inputs.stated), inputs.operator.used
    if inputs.correlated_errors is not None:
        return inflated(inputs.correlated_errors, factor**2)
    if inputs.error_variance is not None:
        return factor**2 * inputs.error_variance[used]
    sigma_o = fitted_sigma_o(inputs.covariance)
    if sigma_o is None:
        raise InputError("the table has no error column; give the error with --sigma-o")
    _log.info("using the model's observation error, %.4g", sigma_o)
    return np.full(np.count_nonzero(used), sigma_o**2)


def _write(path: Path, result: Analysis, inputs: Inputs, record: dict[str, Any]) -> None:
    from sparsecov.analysis.result import field_attrs, fields_of, summary_of
    from sparsecov.io.gridded import fields_file
    from sparsecov.linalg.memory import require_memory

    fields = fields_of(result)
    if count := record.get("n_samples"):
        require_memory(40.0 * count * inputs.layout.size, f"{count} samples", "draw fewer")
        fields["samples"] = result.sample(count, rng=record["seed"])
    with fields_file(path, inputs.layout, record | summary_of(result), fields=fields) as writer:
        for name, values in fields.items():
            writer.add(name, field_attrs, len(values) if values.ndim == 2 else None)
            writer.write(name, values)
