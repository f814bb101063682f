"""`sparsecov spectral`."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecov.cli.options import (
    Callback,
    FieldInput,
    anomaly_options,
    field_options,
    json_option,
    output_option,
)
from sparsecov.cli.output import print_json, print_pairs, print_table
from sparsecov.errors import EstimationError, InputError, SparsecovWarning, warn

if TYPE_CHECKING:
    from sparsecov.spectral.power import Power
    from sparsecov.spectral.result import SpectralFit

logger = logging.getLogger(__name__)


def listed(kind: Any) -> Callable[[click.Context, click.Parameter, str | None], Any]:
    """A callback that splits an option at its commas and converts the parts."""

    def split(context: click.Context, option: click.Parameter, text: str | None) -> Any:
        if text is None:
            return None
        return [kind.convert(word.strip(), option, context) for word in text.split(",")]

    return split


def basis_option(callback: Callback) -> Callback:
    return click.option(
        "--basis",
        metavar="NAME[,NAME]",
        default="auto",
        show_default=True,
        callback=lambda context, option, text: text.split(",") if "," in text else text,
        help="The spectral basis: sphere; or sine, cosine or fourier, for both axes or for each "
        "in the file's order.",
    )(callback)


def plot_option(text: str) -> Callable[[Callback], Callback]:
    kind = click.Path(dir_okay=False, readable=False, path_type=Path)
    return click.option("--plot", "figure_path", type=kind, metavar="FIG.png", help=text)


def check_outputs(source: FieldInput, output: Path | None, figure_path: Path | None) -> None:
    from sparsecov._atomic import check_output

    check_output(output, source.inputs)
    if figure_path is not None:
        from sparsecov.plot.figures import check_figure_path

        check_figure_path(figure_path)
        check_output(figure_path, source.inputs)
        if output is not None and output.resolve() == figure_path.resolve():
            raise InputError("--output and --plot name the same file; give each its own")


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
    "but sample. Of several, the lowest BIC is selected.",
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
    from sparsecov.io.model import save
    from sparsecov.spectral.layout import basis_for, require_basis
    from sparsecov.spectral.models import MODELS, require_model
    from sparsecov.spectral.power import Departures, Power

    names = list(MODELS[1:]) if models == ["all"] else list(dict.fromkeys(models))
    for name in names:
        require_model(name)
    require_basis(basis)
    check_outputs(source, output, figure_path)

    field = source.open()
    modes = basis_for(field, basis, spacing=spacing, max_degree=max_degree)
    logger.info("transforming %d samples with %s", field.n_samples, modes)
    power = Power.of(Departures.of(field, deseason=deseason, detrend=detrend), modes)
    fits, failures = _fit_each(power, names)
    selected = min(fits, key=lambda fit: float("inf") if fit.bic is None else fit.bic)

    if figure_path is not None:
        from sparsecov.plot.figures import new_figure, save_figure
        from sparsecov.plot.spectrum import plot_spectrum

        figure = new_figure(6.5, 4.5)
        plot_spectrum(fits, ax=figure.subplots())
        save_figure(figure, figure_path)
    if output is not None:
        options = {**source.attrs(), "deseason": deseason, "detrend": detrend}
        save(selected.covariance._with(attrs=options), output)

    summary = {
        "n": field.size,
        "n_samples": field.n_samples,
        "dof": selected.dof,
        "basis": modes._state()["basis"],
        "n_modes": modes.n_modes,
        "length_unit": modes._unit,
        "selected": selected.model,
    }
    if as_json:
        failed = [{**dict.fromkeys(selected._figures()), **failure} for failure in failures]
        print_json({**summary, "models": [fit._figures() for fit in fits] + failed})
    else:
        _print_tables(summary, fits, failures)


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
        [fit.model, name, value, f"{fit.standard_errors[name]:.2g}"]
        for fit in fits
        for name, value in fit.parameters.items()
    ]
    if rows:
        click.echo()
        print_table(["model", "parameter", "value", "standard error"], rows)
    if failures:
        click.echo()
        print_table(["no estimate", "reason"], [list(failure.values()) for failure in failures])
