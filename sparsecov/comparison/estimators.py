"""The estimators by name."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from sparsecov.comparison import baselines, operators
from sparsecov.comparison.isotropic import isotropic
from sparsecov.comparison.localized import tapered
from sparsecov.comparison.training import Fitted, Training
from sparsecov.errors import InputError, NoEstimateError
from sparsecov.geometry.graph import STENCILS, require_stencil
from sparsecov.geometry.state_graphs import Coupling, graphs_on
from sparsecov.multiscale_fit import fit_multiscale
from sparsecov.samples.averaging import averaged_covariance
from sparsecov.selection.fit import fit_precision, fit_precision_to_covariance
from sparsecov.spectral.basis import Basis
from sparsecov.spectral.choice import BasisChoice, basis_for, require_basis
from sparsecov.spectral.models import MODELS, fit_model
from sparsecov.spectral.power import Departures, Power

# A spectrum whose total is off the samples' by this factor is no estimate of their covariance.
_MOST_MISFIT = 10.0


@dataclass(frozen=True)
class Estimator:
    """A way to fit a covariance.

    Attributes:
        cost: a rough relative time, by which the fits are shared among ranks.
        pools: whether each variance draws on many variables, and so holds with few samples.
    """

    name: str
    fit: Callable[[Training], Fitted]
    cost: float = 1.0
    pools: bool = False


def choose(
    names: str | Sequence[str] | None, neighbors: int | Sequence[int], basis: BasisChoice
) -> list[Estimator]:
    """The estimators that are named, or else all, with a precision for each of `neighbors`."""
    require_basis(basis)
    general = [
        Estimator("diagonal", baselines.diagonal),
        Estimator("sample", baselines.sample),
        Estimator("ledoit-wolf", baselines.ledoit_wolf),
        Estimator("truncated-svd", baselines.truncated_svd, 5),
        Estimator("tapered", tapered, 20),
        Estimator("multiscale", _multiscale, 5, pools=True),
        Estimator("isotropic", isotropic, 20, pools=True),
        Estimator("diffusion", operators.diffusion, 10),
        Estimator("recursive-filter", operators.recursive_filter, 3),
        Estimator("wavelet", operators.wavelet, 3),
        *(
            Estimator(f"spectral-{model}", partial(_spectral, model, basis), pools=True)
            for model in MODELS
            if model != "sample"
        ),
    ]
    if names is None:
        counts = list(neighbors) if isinstance(neighbors, Sequence) else [neighbors]
        for count in counts:
            require_stencil(count)
        return general + [each for count in sorted(set(counts)) for each in _precisions(count)]
    precisions = [each for count in STENCILS for each in _precisions(count)]
    known = {estimator.name: estimator for estimator in general + precisions}
    wanted = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not wanted or any(name not in known for name in wanted):
        raise InputError(
            f"cannot compare {[name for name in wanted if name not in known]}; choose from "
            f"{', '.join(estimator.name for estimator in general)}, and precision-K or "
            f"precision-K-averaged for K among {', '.join(map(str, STENCILS))}"
        )
    return [known[name] for name in wanted]


def _precisions(neighbors: int) -> list[Estimator]:
    return [
        Estimator(
            f"precision-{neighbors}{suffix}",
            partial(_precision, neighbors, radius),
            2 * neighbors + 1,
        )
        for suffix, radius in (("", 0), ("-averaged", 1))
    ]


def _precision(neighbors: int, radius: int, training: Training) -> Fitted:
    if radius:
        baselines.require_grid(training)
    (graph,) = graphs_on(baselines.require_places(training), [neighbors], Coupling())
    count = training.field.n_samples
    if radius:
        matrix = averaged_covariance(training.anomalies, graph, radius=radius, divisor=training.dof)
        fit = fit_precision_to_covariance(matrix, graph, n_samples=count * (2 * radius + 1) ** 2)
    else:
        # That fit divides by N.
        fit = fit_precision(training.anomalies * math.sqrt(count / training.dof), graph)
    return Fitted(fit.covariance, fit.n_parameters)


def _multiscale(training: Training) -> Fitted:
    baselines.require_places(training)
    fit = fit_multiscale(training.field, deseason=training.deseason, detrend=training.detrend)
    chosen = {name: fit.settings[name] for name in ("stretch", "persistence")}
    return Fitted(fit.covariance, fit.n_parameters, {**chosen})


def _spectral(model: str, choice: BasisChoice, training: Training) -> Fitted:
    if not isinstance(choice, Basis):
        baselines.require_grid(training)
    field = training.field
    departures = Departures(
        field, training.climate.mean, training.dof, lambda: iter([training.anomalies.copy()])
    )
    fit = fit_model(Power.of(departures, basis_for(field, choice)), model)
    if not 1 / _MOST_MISFIT < fit.variance_ratio < _MOST_MISFIT:
        raise NoEstimateError(
            f"the {model} decay does not suit these samples, and would give "
            f"{fit.variance_ratio:.3g} times their variance; use another estimator, such as "
            "multiscale"
        )
    shape = {
        name: estimate.value
        for name, estimate in fit.parameters.items()
        if name in ("alpha", "floor", "length")
    }
    return Fitted(fit.covariance, fit.n_parameters, {**shape})
