"""The methods of analysis: the settings that each takes, the choice among them, and the call."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsecov import analysis
from sparsecov._arrays import Seed, positive_number
from sparsecov.analysis import costs
from sparsecov.assimilation.observations import Observations
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError, warn

_WEIGHTS = ("sigma_o", "inflation", "error_model", "check")
_SETTINGS = {
    "exact": _WEIGHTS,
    "local": (*_WEIGHTS, "max_observations", "radius_km", "box"),
    "3dvar": (*_WEIGHTS, "tolerance", "max_iterations", "n_draws"),
    "cressman": ("radius_km",),
    "barnes": ("radius_km",),
}
CORRECTIONS = ("cressman", "barnes")
_USUAL_DRAWS = 64


def checked_settings(method: str, **options: Any) -> dict[str, Any]:
    """The options that were given, all of which `method` must take."""
    if method not in _SETTINGS:
        raise InputError(f"method must be one of {', '.join(_SETTINGS)}, not {method!r}")
    settings = {name: value for name, value in options.items() if value is not None}
    if stray := [name for name in settings if name not in _SETTINGS[method]]:
        owners = " or ".join(other for other, taken in _SETTINGS.items() if stray[0] in taken)
        raise InputError(f"--{stray[0].replace('_', '-')} belongs to --method {owners}")
    if "inflation" in settings:
        positive_number(settings["inflation"], "inflation")
    if method == "local" and "radius_km" in settings:
        if np.size(settings["radius_km"]) != 1:
            raise InputError("--method local takes one --radius-km")
        settings["radius_km"] = np.ravel(settings["radius_km"]).item()
    if method in CORRECTIONS and not settings:
        raise InputError(f"--method {method} needs a --radius-km for each pass")
    return settings


def choose_method(covariance: Covariance, n_used: int) -> tuple[str, dict[str, Any]]:
    """The exact analysis, or with a warning 3D-Var where that costs too much; and its settings."""
    if not (obstacle := costs.obstacle_to_exact(covariance, n_used)):
        return "exact", {}
    warn(
        f"the exact analysis {obstacle}, so this is 3D-Var, with the same increment and "
        f"variances from {_USUAL_DRAWS} draws, each ±{(2 / _USUAL_DRAWS) ** 0.5:.0%}; "
        "--method 3dvar leaves them out, and with --n-draws sets their number"
    )
    return "3dvar", {"n_draws": _USUAL_DRAWS}


def solve(
    covariance: Covariance,
    background: Any,
    observations: Observations,
    method: Any,
    settings: Mapping[str, Any],
    rng: Seed,
) -> analysis.Analysis:
    """Analyse the used observations, with a warning if they lie far beyond what B and R allow.

    B is inflated already.
    """
    operator, values = observations.operator, observations.values[observations.used]
    if method in CORRECTIONS:
        if (grid := covariance.grid) is None:
            raise InputError(
                f"--method {method} takes one layer on a grid; use exact, local or 3dvar"
            )
        radii = settings["radius_km"]
        return analysis.successive_corrections(
            grid, operator, values, background=background, radii_km=radii, weights=method
        )
    solver: Any = {
        "exact": analysis.optimal_interpolation,
        "local": analysis.local_interpolation,
        "3dvar": analysis.variational_analysis,
    }[method]
    result = solver(
        covariance,
        operator,
        values,
        error_variance=observations.errors,
        background=background,
        **{name: value for name, value in settings.items() if name not in _WEIGHTS},
        **({"rng": rng} if "n_draws" in settings else {}),
    )
    if result.chi_square is not None and result.chi_square > 10 + 10 / result.n_used:
        warn(
            f"the innovations are {result.chi_square**0.5:.3g} times as large as the covariances "
            "predict, so the variance is too small; check the units, the errors and the "
            "background (a model's seasons need reports with dates)"
        )
    return result
