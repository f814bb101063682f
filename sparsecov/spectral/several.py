"""Fitting several spectral models to the same samples, and selecting one."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from sparsecov.errors import EstimationError, InputError, SparsecovWarning, warn
from sparsecov.spectral.models import MODELS, fit_model, misses_variance, require_model
from sparsecov.spectral.power import Power
from sparsecov.spectral.result import SpectralFit


def model_names(models: Sequence[str]) -> list[str]:
    """The distinct names, checked. ["all"] is every model but "sample"."""
    if not models or not all(isinstance(name, str) for name in models):
        raise InputError("a list of models must hold one name or more; fit a Decay alone")
    names = list(MODELS[1:] if list(models) == ["all"] else dict.fromkeys(models))
    for name in names:
        require_model(name)
    return names


def best_of(power: Power, names: list[str]) -> SpectralFit:
    """The selected fit, with all the `fits` and `failures`."""
    fits, failures = _fit_each(power, names)
    return replace(_select(fits), fits={fit.model: fit for fit in fits}, failures=failures)


def _select(fits: list[SpectralFit]) -> SpectralFit:
    """The lowest BIC, but never a wrong total variance where another model has it right."""

    ranked = sorted(fits, key=lambda fit: float("inf") if fit.bic is None else fit.bic)
    lowest = ranked[0]
    selected = next((fit for fit in ranked if not misses_variance(fit)), lowest)
    if selected is not lowest:
        warn(
            f"selected {selected.model}: {lowest.model} has the lowest BIC but misses the "
            f"variance; --model {lowest.model} takes it all the same"
        )
    return selected


def _fit_each(power: Power, names: list[str]) -> tuple[list[SpectralFit], dict[str, str]]:
    """The fits, and why the other models have none. At least one must succeed."""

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
    return fits, {name: str(error) for name, error in errors.items()}
