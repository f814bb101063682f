"""Fitting a spectral model to samples of a field."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from sparsecov.gaps.completion import Gaps, complete_samples, keeps_gaps
from sparsecov.samples.ensembles import Center
from sparsecov.samples.intake.stages import Periodic
from sparsecov.samples.intake.transforming import Transforms
from sparsecov.spectral.choice import BasisChoice, basis_for
from sparsecov.spectral.decay import Decay
from sparsecov.spectral.models import fit_model, require_model
from sparsecov.spectral.power import Departures, Power, read_field
from sparsecov.spectral.result import SpectralFit
from sparsecov.spectral.several import best_of, model_names

logger = logging.getLogger(__name__)


def fit_spectrum(
    field: Any,
    model: str | Decay | list[str] = "matern",
    *,
    basis: BasisChoice = "auto",
    spacing: ArrayLike | None = None,
    max_degree: int | None = None,
    mean: ArrayLike | None = None,
    deseason: bool = False,
    detrend: bool = False,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
    transform: Transforms = None,
    gaps: Gaps = "drop",
) -> SpectralFit:
    """Estimate a covariance in spectral space by maximum likelihood.

    Args:
        field: a DataArray, an array (N, ny, nx), or samples (N, n) along a line or at the points
            of a given basis. Land inside the domain is refused.
        model: "sample"; "diagonal"; a decay, which is "exponential", "powerlaw",
            "exponential-floor" or "matern"; or your own `Decay`. Of a list of names the lowest BIC
            is selected, among those that hold the samples' variance; ["all"] is all but "sample".
        basis: "sine", "cosine", "fourier", one of these for each axis in the field's order,
            "sphere", or a basis. "auto" is the sphere for a global grid, and else cosines, with
            Fourier modes along a longitude that wraps.
        spacing: the step along each axis of a rectangle. By default it is in km from latitude
            and longitude, or else from the coordinates, or else 1.
        max_degree: the highest degree of spherical harmonics.
        mean: the mean, if it is known; then the divisor is N. Otherwise the mean is estimated,
            and the divisor is N less the degrees of freedom that this uses.
        deseason, detrend: whether to remove each calendar month's mean, and a linear trend.
        periodic: whether longitude wraps.
        sample_dims: the dimensions that count samples; time and members by default.
        center: "ensemble" removes from the members of each time their own mean. "all", the
            default, removes one mean of all samples.
        transform: "log" or "log:OFFSET" to model logarithms, or such as {"rain": "log"}.
        gaps: "drop" leaves out each cell that is ever missing; "fill" completes it by a draw.

    Returns:
        The fit, with the variance of each mode and the `covariance`, in the square of the data's
        units.

    Raises:
        InputError: if the field has land inside it, or an option cannot be used.
        NoEstimateError: if the likelihood has no maximum.
        ConvergenceError: if the search for a decay's parameters did not end.

    Examples:
        >>> field = np.random.default_rng(0).standard_normal((40, 4, 5)).cumsum(axis=2)
        >>> sparsecov.spectral.fit_spectrum(field, "diagonal").covariance.sample(3, rng=0).shape
        (3, 20)
    """
    if isinstance(model, list):
        model = model_names(model)
    else:
        require_model(model)
    intake: dict[str, Any] = {
        "periodic": periodic,
        "sample_dims": sample_dims,
        "center": center,
        "transform": transform,
    }
    samples = (
        complete_samples(field, gaps, **intake) if keeps_gaps(gaps) else read_field(field, **intake)
    )
    modes = basis_for(samples, basis, spacing=spacing, max_degree=max_degree)
    logger.info("transforming %d samples with %s", samples.n_samples, modes)
    departures = Departures.of(samples, mean=mean, deseason=deseason, detrend=detrend)
    power = Power.of(departures, modes, checked=True)
    return best_of(power, model) if isinstance(model, list) else fit_model(power, model)
