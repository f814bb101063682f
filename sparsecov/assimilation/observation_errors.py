"""R: from the table, `sigma_o` and an error model, and from what a fit or a tuning found."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats, finite_array, positive_number
from sparsecov._atomic import PathLike
from sparsecov.analysis.correlated_errors import errors_of
from sparsecov.analysis.state_operator import is_projected, quantity_numbers
from sparsecov.assimilation.observations import OUTSIDE, Observations
from sparsecov.assimilation.placing import (
    observed_quantities,
    operator_for,
    unlike_quantities,
    warn_of_unusable,
)
from sparsecov.covariance.base import Covariance, layout_of
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.covariance.scaled import inflated
from sparsecov.errors import InputError, warn
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.transforms import logged
from sparsecov.io.model import load

_log = logging.getLogger(__name__)

# How the errors were stated when a model was tuned, as its file records it.
_STATED = {
    "common": "one error for all observations",
    "table": "the errors in the table or of each quantity",
    "model": "an --error-model",
}
# One error for all, or one for each name; "" stands for the quantities that are not named.
Sigma = float | Mapping[str, float] | None


def with_stated_errors(
    observations: Observations,
    layout: Layout,
    sigma_o: Sigma,
    error_model: Covariance | PathLike | None,
) -> Observations:
    """R as the user states it. `sigma_o` serves the rows that have no error of their own."""
    frame = observations.table
    for sigma in sigma_o.values() if isinstance(sigma_o, Mapping) else [sigma_o]:
        if sigma is not None:
            positive_number(finite_array(sigma, "sigma_o").tolist(), "sigma_o")
    variance = stated_variance(frame, sigma_of_each(layout, frame, sigma_o))
    own = isinstance(sigma_o, Mapping) or ("error" in frame and (frame["error"] > 0).any())
    if not own and sigma_o and (unlike := unlike_quantities(layout, observations.operator)):
        warn(
            f"one --sigma-o serves {', '.join(unlike)}, whose units differ; give each its own, as "
            f"in --sigma-o {unlike[0]}={sigma_o:g}"
        )
    # Among logarithms one error in the user's units is no longer common to all.
    own = own or (variance is not None and bool(logged(layout)))
    observations = replace(observations, variance=variance, stated="table" if own else "common")
    if error_model is None:
        return observations
    return with_error_model(observations, layout, error_model)


def with_tuned_errors(observations: Observations, covariance: Covariance) -> Observations:
    """R times a tuned model's factor; or the model's own estimate, if no errors were stated."""
    factor = _tuned_factor(covariance, observations.stated)
    if observations.correlated is not None:
        return replace(observations, correlated=inflated(observations.correlated, factor**2))
    if observations.variance is not None:
        return replace(observations, variance=factor**2 * observations.variance)
    if (sigma_o := _fitted_sigma_o(covariance)) is None:
        raise InputError("the table has no error column; give the error with --sigma-o")
    _log.info("using the model's observation error, %.4g", sigma_o)
    return replace(observations, variance=np.full(len(observations), sigma_o**2))


def sigma_of_each(layout: Layout, frame: pd.DataFrame, sigma_o: Sigma) -> float | Floats | None:
    """The error of each row by its quantity, with NaN where --sigma-o gives none."""
    if not isinstance(sigma_o, Mapping):
        return sigma_o
    table = np.full(len(layout.quantities), sigma_o.get("", np.nan))
    for name in filter(None, sigma_o):
        try:
            table[quantity_numbers(layout, name, 1)] = sigma_o[name]
        except InputError:
            listing = ", ".join(quantity.name for quantity in layout.quantities)
            raise InputError(f"--sigma-o names {name}, but the model has {listing}") from None
    numbers = observed_quantities(layout, frame) if layout.state else np.zeros(len(frame), int)
    stated = (frame["error"] > 0).to_numpy() if "error" in frame else np.zeros(len(frame), bool)
    if (lacking := np.isnan(table[numbers]) & ~stated).any():
        name = layout.quantities[numbers[lacking][0]].name
        raise InputError(f"observations of {name} have no error; add --sigma-o {name}=S")
    return table[numbers]


def stated_variance(frame: pd.DataFrame, sigma_o: float | Floats | None) -> Floats | None:
    """The square of each row's own error, or of `sigma_o` where it has none."""
    if "error" not in frame:
        return None if sigma_o is None else np.full(len(frame), sigma_o**2)
    own = frame["error"].to_numpy(dtype=float)
    lacking = ~(own > 0)
    if sigma_o is None:
        if lacking.any():
            raise InputError(
                f"{lacking.sum()} observations have a missing or zero error; mend them, give "
                "them one with --sigma-o, or set the column aside with --column error="
            )
        return own**2
    if not lacking.any():
        warn("the table's own errors were used, not --sigma-o; --column error= sets them aside")
    return np.where(lacking, sigma_o, own) ** 2


def with_error_model(
    observations: Observations, layout: Layout, source: Covariance | PathLike
) -> Observations:
    """Add correlated errors to the independent ones. Rows that they do not cover are outside."""
    model, path = (
        (source, "given") if isinstance(source, Covariance) else (load(source), str(source))
    )
    frame, white, count = observations.table, observations.variance, len(observations)
    own = layout_of(model)
    if logged(own):
        raise InputError(f"the error model {path} holds logarithms; fit it without --transform")
    _require_placeable(path, model, frame, layout)
    if white is None and (sigma_o := _fitted_sigma_o(model)) is not None:
        _log.info("adding the error model's independent error, %.4g", sigma_o)
        white = np.full(count, sigma_o**2)
    if not observations.used.any():
        warn_of_unusable(observations)
    variables = np.arange(count)
    if isinstance(model, IsotropicCovariance) and np.ptp(model.sigma) == 0:
        rho, sigma = model.correlation, model.sigma[0]
        lat, lon = (frame[name].to_numpy(dtype=float) for name in ("lat", "lon"))
        model = IsotropicCovariance(rho, sigma, nugget=model.nugget, lat=lat, lon=lon)
    elif own.quantities:
        # Interpolating between cells would average part of the error away.
        placed = frame if own.grid is None else frame[["lat", "lon"]]
        nearest = operator_for(model, placed, "nearest")
        if nearest.used.any():
            variables[nearest.used] = nearest.matrix.argmax(axis=1)
        lacking = observations.used & ~nearest.used
        if lacking.sum() == observations.used.sum():
            raise InputError(f"the error model {path} covers no observation; check its region")
        if lacking.any():
            name = "the error model" if model is source else path
            warn(f"{lacking.sum()} observations have no cell in {name}, and count as outside")
            observations = observations.leaving_out(lacking, OUTSIDE)
    elif model.size != count:
        raise InputError(
            f"the error model {path} has no grid, so it needs one variable for each of the "
            f"table's {count} rows, not {model.size}"
        )
    used = observations.used
    errors = errors_of(model, variables[used], None if white is None else white[used])
    return replace(observations, variance=None, correlated=errors, stated="model")


def _require_placeable(path: str, model: Covariance, frame: pd.DataFrame, layout: Layout) -> None:
    by_degrees = model.grid is not None or isinstance(model, IsotropicCovariance)
    one_layer = by_degrees or len(layout_of(model).layers) == 1
    mixed = any(frame[name].nunique() > 1 for name in ("variable", "level") if name in frame)
    if one_layer and mixed and len(layout.layers) > 1:
        raise InputError(
            f"the error model {path} has one layer, and the observations have several variables "
            "or levels; give a model of those, or choose some with --where"
        )
    wanted = "x" if is_projected(layout_of(model)) else "lat"
    if (one_layer or layout_of(model).state) and wanted not in frame:
        raise InputError(
            f"the error model {path} and the model have different kinds of coordinates; give an "
            "error model on the same mesh"
        )


def _fitted_sigma_o(covariance: Covariance) -> float | None:
    """A fit to residuals, and a tuning, estimate the observations' error too."""
    return _recorded(covariance, "parameters", "sigma_o", "value", kind=float)


def _tuned_factor(covariance: Covariance, stated: str) -> float:
    """The factor on the errors' standard deviations that belongs with a tuned model."""
    tuned_with = _recorded(covariance, "tuning", "errors", kind=str)
    if tuned_with in _STATED and tuned_with != stated:
        warn(
            f"the model was tuned with {_STATED[tuned_with]}, and is now given "
            f"{_STATED[stated]}, so its weight may be wrong; state the errors alike, or tune again"
        )
        return 1.0
    factor = _recorded(covariance, "tuning", "error_factor", kind=float) or 1.0
    if not 0 < factor < 1e100:
        raise InputError(f"the model's error_factor is {factor}; tune it again")
    if factor != 1:
        _log.info("multiplying the errors by the model's tuned factor, %.4g", factor)
    return factor


def _recorded(covariance: Covariance, *keys: str, kind: type) -> Any:
    value: Any = covariance.attrs
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, kind) else None
