"""`sparsecov spectral`."""

from __future__ import annotations

import logging
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecov.cli.options import (
    FieldInput,
    anomaly_options,
    basis_option,
    check_outputs,
    field_options,
    json_option,
    listed,
    output_option,
    plot_option,
)
from sparsecov.cli.output import print_json, print_pairs, print_table
from sparsecov.errors import EstimationError, SparsecovWarning, warn

if TYPE_CHECKING:
    from sparsecov.spectral.power import Power
    from sparsecov.spectral.result import SpectralFit

logger = logging.getLogger(__name__)


@click.command()
@field_options
@anomaly_options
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
    deseason: bool,
    detrend: bool,
    models: list[str],
    basis: str | list[str],
    spacing: list[float] | None,
    max_degree: int | None,
    output: Path | None,
    figure_path: Path | None,
    as_json: bool,
) -> None:
    """Estimate a covariance that is diagonal in a spectral basis.

    The field must fill a rectangle or the globe: land inside it is refused.
    """
    from sparsecov.covariance.base import copy_with
    from sparsecov.io.model import save
    from sparsecov.spectral.basis import basis_name, length_unit
    from sparsecov.spectral.choice import basis_for, require_basis
    from sparsecov.spectral.models import MODELS, require_model
    from sparsecov.spectral.power import Departures, Power
    from sparsecov.spectral.result import figures_of

    names = list(MODELS[1:]) if models == ["all"] else list(dict.fromkeys(models))
    for name in names:
        require_model(name)
    require_basis(basis)
    check_outputs(source.inputs, output, figure_path=figure_path)

    field = source.open()
    modes = basis_for(field, basis, spacing=spacing, max_degree=max_degree)
    logger.info("transforming %d samples with %s", field.n_samples, modes)
    power = Power.of(Departures.of(field, deseason=deseason, detrend=detrend), modes, checked=True)
    fits, failures = _fit_each(power, names)
    selected = _select(fits)

    if figure_path is not None:
        from sparsecov.plot.figures import new_figure, save_figure
        from sparsecov.plot.spectrum import plot_spectrum

        figure = new_figure(6.5, 4.5)
        plot_spectrum(fits, ax=figure.subplots())
        save_figure(figure, figure_path)
    if output is not None:
        options = {**source.attrs(), "deseason": deseason, "detrend": detrend}
        save(copy_with(selected.covariance, attrs=options), output)

    summary = {
        "n": field.size,
        "n_samples": field.n_samples,
        "dof": selected.dof,
        "basis": basis_name(modes),
        "n_modes": modes.n_modes,
        "length_unit": length_unit(modes),
        "selected": selected.model,
    }
    if as_json:
        failed = [{**dict.fromkeys(figures_of(selected)), **failure} for failure in failures]
        print_json({**summary, "models": [figures_of(fit) for fit in fits] + failed})
    else:
        _print_tables(summary, fits, failures)


def _select(fits: list[SpectralFit]) -> SpectralFit:
    """The lowest BIC, but never a wrong total variance where another model has it right."""
    from sparsecov.spectral.models import misses_variance

    ranked = sorted(fits, key=lambda fit: float("inf") if fit.bic is None else fit.bic)
    lowest = ranked[0]
    selected = next((fit for fit in ranked if not misses_variance(fit)), lowest)
    if selected is not lowest:
        warn(
            f"selected {selected.model}: {lowest.model} has the lowest BIC but misses the "
            f"variance; --model {lowest.model} takes it all the same"
        )
    return selected


def _fit_each(power: Power, names: list[str]) -> tuple[list[SpectralFit], list[dict[str, str]]]:
    """The fits, and why the other models have none. At least one must succeed."""
    from sparsecov.spectral.models import fit_model

    fits, errors = [], {}
    for name in names:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SparsecovWarning)
            try:
                fits.append(fit_model(power, name))
            except EstimationError as error:
                errors[name] = error
        for warning in caught:
            warn(f"{name}: {warning.message}")
    if not fits:
        raise errors[names[0]]
    return fits, [{"model": name, "reason": str(error)} for name, error in errors.items()]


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
