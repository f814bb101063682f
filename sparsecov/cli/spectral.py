"""`sparsecov spectral`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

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
)
from sparsecov.cli.output import print_json, print_pairs, print_table

if TYPE_CHECKING:
    from sparsecov.spectral.result import SpectralFit


@click.command()
@field_options
@anomaly_options
@gaps_option
@click.option(
    "--model",
    "models",
    metavar="NAME[,NAME...]",
    default="all",
    show_default=True,
    callback=listed(click.STRING),
    help="sample, diagonal, exponential, powerlaw, exponential-floor or matern; all is every one "
    "but sample. Of several, the lowest BIC is selected, among those that hold the samples' "
    "variance.",
)
@basis_option
@click.option(
    "--spacing",
    metavar="H[,H]",
    callback=listed(click.FLOAT),
    help="The step along both axes, or each.  [default: from the coordinates]",
)
@click.option("--max-degree", type=int, metavar="L", help="The highest spherical harmonic.")
@output_option("Write the selected model here.")
@plot_option("Draw the spectra here.")
@json_option
def command(
    source: FieldInput,
    models: list[str],
    output: Path | None,
    figure_path: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Estimate a covariance that is diagonal in a spectral basis.

    The field must fill a rectangle or the globe: land inside it is refused.
    """
    from sparsecov.covariance.base import copy_with
    from sparsecov.io.model import save
    from sparsecov.spectral.basis import basis_name, length_unit
    from sparsecov.spectral.choice import require_basis
    from sparsecov.spectral.fit import fit_spectrum
    from sparsecov.spectral.result import figures_of
    from sparsecov.spectral.several import model_names

    model_names(models)
    require_basis(options["basis"])
    check_outputs(source.inputs, output, figure_path=figure_path)

    field = source.open(keep_gaps=options["gaps"] == "fill")
    selected = fit_spectrum(field, models, **options)
    fits, modes = list(selected.fits.values()), selected.basis
    failures = [{"model": name, "reason": reason} for name, reason in selected.failures.items()]

    if figure_path is not None:
        from sparsecov.plot.figures import new_figure, save_figure
        from sparsecov.plot.spectrum import plot_spectrum

        figure = new_figure(6.5, 4.5)
        plot_spectrum(fits, ax=figure.subplots())
        save_figure(figure, figure_path)
    if output is not None:
        record = source.attrs() | {name: options[name] for name in ("deseason", "detrend")}
        save(copy_with(selected.covariance, attrs=record), output)

    summary = {
        "n": selected.covariance.size,
        "n_samples": selected.n_samples,
        "dof": selected.dof,
        "basis": basis_name(modes),
        "n_modes": modes.n_modes,
        "length_unit": length_unit(modes),
        "selected": selected.model,
    }
    if "share_drawn" in selected.covariance.attrs:
        summary["share_drawn"] = selected.covariance.attrs["share_drawn"]
    if as_json:
        failed = [{**dict.fromkeys(figures_of(selected)), **failure} for failure in failures]
        print_json({**summary, "models": [figures_of(fit) for fit in fits] + failed})
    else:
        _print_tables(summary, fits, failures)


def _print_tables(
    summary: dict[str, Any], fits: list[SpectralFit], failures: list[dict[str, str]]
) -> None:
    def fixed(value: float | None) -> str | None:
        return None if value is None else f"{value:.1f}"

    print_pairs(summary)
    click.echo()
    print_table(
        ["model", "parameters", "log-likelihood", "AIC", "BIC", "variance ratio"],
        [
            [
                fit.model,
                fit.n_parameters,
                *map(fixed, (fit.log_likelihood, fit.aic, fit.bic)),
                f"{fit.variance_ratio:.3g}",
            ]
            for fit in fits
        ],
    )
    rows = [
        [fit.model, name, estimate.value, f"{estimate.standard_error:.2g}", *estimate.interval()]
        for fit in fits
        for name, estimate in fit.parameters.items()
    ]
    if rows:
        click.echo()
        print_table(["model", "parameter", "value", "standard error", "95% from", "to"], rows)
    if failures:
        click.echo()
        print_table(["no estimate", "reason"], [list(failure.values()) for failure in failures])
