"""The nested estimators: any covariance, a diagonal spectrum, a spectrum that decays by a law."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sparsecov._arrays import Floats
from sparsecov.covariance.base import copy_with
from sparsecov.covariance.lowrank import LowRankCovariance
from sparsecov.covariance.parameter import VARIANCE_POWER, Parameter, estimated
from sparsecov.errors import InputError, NoEstimateError, warn
from sparsecov.linalg.memory import require_memory
from sparsecov.spectral import accuracy
from sparsecov.spectral.covariance import SpectralCovariance
from sparsecov.spectral.decay import LAWS, Decay, Law, UserLaw
from sparsecov.spectral.power import Departures, Power
from sparsecov.spectral.profile import maximize
from sparsecov.spectral.result import SpectralFit
from sparsecov.spectral.sandwich import decay_errors, remainder_of

MODELS = ("sample", "diagonal", *LAWS)

# A parameter whose logarithm has a larger standard error than this has run off to a limit.
_UNDETERMINED = 10.0


@dataclass(frozen=True, eq=False)
class _Estimate:
    """A diagonal D.

    Where samples are not independent Gaussians, `widened` holds the variances of log D in place of
    those of `spread`, and their degrees of freedom.
    """

    log_spectrum: Floats
    parameters: dict[str, Parameter]
    information: Any
    spread: accuracy.Spread
    widened: tuple[Floats, float] | None


def require_model(model: Any) -> None:
    if not isinstance(model, Decay) and not (isinstance(model, str) and model in MODELS):
        raise InputError(f"model must be one of {', '.join(MODELS)}, or a Decay, not {model!r}")


def fit_model(power: Power, model: str | Decay) -> SpectralFit:
    """Fit one model. Several can share the same `power`."""
    if isinstance(model, Decay):
        fit = _finish("custom", power, _decay(power, UserLaw(model)))
    elif model == "sample":
        fit = _sample(power)
    elif model == "diagonal":
        fit = _finish(model, power, _diagonal(power))
    else:
        fit = _finish(model, power, _decay(power, LAWS[model]))
    _warn_of_misfit(fit)
    fit.covariance.attrs.update(fit._figures(), n_samples=fit.n_samples, dof=fit.dof)
    fit.covariance.attrs.update(power.departures.field.record_of_draws())
    return fit


def misses_variance(fit: SpectralFit) -> bool:
    """The likelihood weighs all modes alike, so it can give up the few that hold the variance."""
    shares = fit.spectrum / fit.spectrum.sum()
    chance = math.sqrt(2 / fit.dof * (shares @ shares))
    return abs(math.log(fit.variance_ratio)) > max(math.log(2), 5 * chance)


def _warn_of_misfit(fit: SpectralFit) -> None:
    if misses_variance(fit):
        warn(
            f"the fitted spectrum holds {fit.variance_ratio:.3g} times the samples' variance, "
            "because the decay does not suit the largest scales; prefer the diagonal model"
        )


def _sample(power: Power) -> SpectralFit:
    departures, basis = power.departures, power.basis
    field, dof = departures.field, departures.dof
    require_memory(32.0 * field.n_samples * field.size, "the sample model", "choose another")
    patterns = departures.to_array() / math.sqrt(dof)
    covariance = LowRankCovariance(patterns, mean=departures.mean, grid=field.grid)
    covariance = copy_with(covariance, seasons=departures.seasons)
    coefficients = basis._analyze(patterns)
    spectrum = np.einsum("ki,ki->i", coefficients, coefficients)
    spread = accuracy.SampleSpread(coefficients)
    try:
        log_likelihood = _log_likelihood(departures, covariance.logdet())
    except InputError:  # singular
        log_likelihood = None
    return SpectralFit(
        model="sample",
        covariance=covariance,
        basis=basis,
        spectrum=spectrum,
        sample_spectrum=spectrum,
        parameters={},
        fisher_information=None,
        n_samples=field.n_samples,
        dof=dof,
        log_likelihood=log_likelihood,
        n_parameters=field.size * (field.size + 1) // 2,
        _spread=spread,
        _widened=_widened(spread, power),
    )


def _diagonal(power: Power) -> _Estimate:
    if count := np.count_nonzero(power.modes <= power.rounding):
        raise NoEstimateError(
            f"{count} modes have no variance beyond rounding, as when fields are filtered or "
            "their spatial mean is removed, so the diagonal model is singular; use a decay "
            "model, or on the sphere a lower max_degree"
        )
    partner = power.basis._partner
    spread = accuracy.DiagonalSpread(partner)
    distinct = partner >= np.arange(len(partner))
    with np.errstate(all="ignore"):
        information = power.departures.dof / (2 * spread.diagonal() * power.modes**2)
    return _Estimate(
        np.log(power.modes),
        {},
        sp.diags_array(information[distinct]),
        spread,
        _widened(spread, power),
    )


def _widened(spread: accuracy.Spread, power: Power) -> tuple[Floats, float] | None:
    if power.doubts is None:
        return None
    return 2 * power.doubts.inflation / power.departures.dof * spread.diagonal(), math.inf


def _decay(power: Power, law: Law) -> _Estimate:
    dof, eigenvalues = power.departures.dof, power.basis.eigenvalues
    # A power law is infinite at wavenumber zero, which only the first mode can have.
    first = int(law is LAWS["powerlaw"] and eigenvalues[0] == 0)
    if first and (len(eigenvalues) == 1 or power.modes[0] <= power.rounding):
        raise NoEstimateError(
            "the power law needs variance in the spatial mean and in other modes; use the "
            "matern model"
        )
    eigenvalues, squares = eigenvalues[first:], power.modes[first:]
    if (count := np.count_nonzero(squares <= power.rounding)) > 1:
        warn(
            f"{count} of {len(squares)} modes hold only rounding error, which the decay is "
            "fitted to as if it were signal; the exponential-floor model allows for it"
        )
    point = maximize(law, eigenvalues, squares, dof)

    slopes = law.slopes(eigenvalues, point.theta, point.log_f)
    center = slopes.mean(axis=1)
    slopes -= center[:, None]
    gram = slopes @ slopes.T
    inverse, undetermined = accuracy.pseudo_inverse(gram)
    variances = [1 / len(squares) + center @ inverse @ center, *inverse.diagonal()]
    errors = np.sqrt(2 / dof * np.array(variances))
    constant = np.concatenate([[1.0], center])
    information = len(squares) * np.outer(constant, constant) + scipy.linalg.block_diag(0, gram)

    names, logarithmic = ("c", *law.names), np.array([True, *law.logarithmic])
    undetermined = np.concatenate([[undetermined.any()], undetermined])
    vague = undetermined | (logarithmic & (errors > _UNDETERMINED))
    if vague[1:].any():
        listed = ", ".join(name for name, flag in zip(names, vague, strict=True) if flag)
        warn(
            f"the data do not determine {listed}: the spectrum is the most likely one, but a "
            "model with fewer parameters gives it too"
        )
    log_spectrum = np.concatenate([np.log(power.modes[:first]), -point.log_c - point.log_f])
    spread = accuracy.DecaySpread(slopes, inverse, bool(first))
    widened, error_dof = None, math.inf
    if power.doubts:
        of_modes, errors, error_dof = decay_errors(power, log_spectrum, slopes, center, inverse)
        widened = of_modes, error_dof
    with np.errstate(all="ignore"):
        theta = np.concatenate([[point.log_c], point.theta])
        values = np.where(logarithmic, np.exp(theta), theta)
        stretch = np.where(logarithmic, values, 1.0)
        information = dof / 2 * information / stretch / stretch[:, None]
        errors = np.where(undetermined, np.inf, errors * stretch)
    parameters = {}
    for name, value, error, positive in zip(names, values, errors, logarithmic, strict=True):
        # A floor may well be zero, which no interval in its logarithm would reach.
        scale = 0 if positive and name != "floor" else 1
        limits = (0 if positive else -math.inf), math.inf
        parameters[name] = estimated(value, error, dof=error_dof, power=scale, limits=limits)
    estimate = _Estimate(log_spectrum, parameters, information, spread, widened)
    if not first:
        return estimate
    inflation = power.doubts.inflation if power.doubts else 1.0
    error = power.modes[0] * math.sqrt(2 * inflation / dof)
    mode = estimated(power.modes[0], error, power=VARIANCE_POWER)
    return _with_variance(estimate, "constant_mode", mode, dof)


def _with_variance(estimate: _Estimate, name: str, variance: Parameter, count: int) -> _Estimate:
    """Add a parameter that is the mean of `count` squares, and independent of the others."""
    with np.errstate(all="ignore"):
        blocks = estimate.information, count / 2 * np.array([[variance.value]]) ** -2.0
    sparse = sp.issparse(estimate.information)
    information = sp.block_diag(blocks, "csr") if sparse else scipy.linalg.block_diag(*blocks)
    parameters = {**estimate.parameters, name: variance}
    return replace(estimate, parameters=parameters, information=information)


def _finish(model: str, power: Power, estimate: _Estimate) -> SpectralFit:
    departures, basis = power.departures, power.basis
    field, dof = departures.field, departures.dof
    if unresolved := basis.size - basis.n_modes:
        rounding = power.rounding / basis._white_power
        if power.unresolved <= 1e6 * rounding:
            warn(
                f"the fields hold no degree above the basis's highest, so the {unresolved} other "
                "directions have only the variance of rounding, and scores mean little"
            )
        remainder = max(power.unresolved, rounding)
        count = dof * unresolved
        estimate = _with_variance(
            estimate, "remainder", remainder_of(power, remainder, count), count
        )
    covariance = SpectralCovariance(
        basis,
        log_spectrum=estimate.log_spectrum,
        remainder=remainder if unresolved else 0.0,
        mean=departures.mean,
        grid=field.grid,
    )
    return SpectralFit(
        model=model,
        covariance=copy_with(covariance, seasons=departures.seasons),
        basis=basis,
        spectrum=covariance.spectrum,
        sample_spectrum=power.modes,
        parameters=estimate.parameters,
        fisher_information=estimate.information,
        n_samples=field.n_samples,
        dof=dof,
        log_likelihood=_log_likelihood(departures, covariance.logdet()),
        n_parameters=estimate.information.shape[0],
        _spread=estimate.spread,
        _widened=estimate.widened,
    )


def _log_likelihood(departures: Departures, logdet: float) -> float:
    """Every model has a free scale, so at its maximum tr(Σ⁻¹S) = n."""
    return -departures.dof / 2 * (departures.field.size * (math.log(2 * math.pi) + 1) + logdet)
