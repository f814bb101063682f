"""What a spectral fit returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, index_array
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.parameter import (
    VARIANCE_POWER,
    Parameter,
    parameter_figures,
    student_quantile,
)
from sparsecov.linalg.memory import require_memory
from sparsecov.spectral.accuracy import Spread
from sparsecov.spectral.basis import Basis


@dataclass(frozen=True, eq=False, repr=False)
class SpectralFit:
    """A fitted spectrum and its accuracy, for samples whose covariance obeys the model.

    Attributes:
        model: the model's name; "custom" for a `Decay`.
        covariance: the estimate on the grid.
        basis: the modes, whose `eigenvalues` are in the order of the spectra.
        spectrum, sample_spectrum: each mode's fitted variance and its mean square, shape (p,).
        parameters: each `Parameter` by name. The sample and diagonal models name none of their
            variances; see `spectrum_standard_error`.
        fisher_information: of all the samples together, in the order of `parameters`. The
            diagonal model's is a sparse matrix, with its distinct variances first; the sample
            model's is None.
        n_samples, dof: N, and ν: N less what the mean, seasons and trend used up.
        log_likelihood: of the ν independent departures; None if the estimate is singular.
        n_parameters: those of the covariance; the mean's are not counted.
        fits, failures: if a list of models was given, each one's fit by name, or why it has none.
    """

    model: str
    covariance: Covariance
    basis: Basis
    spectrum: Floats
    sample_spectrum: Floats
    parameters: dict[str, Parameter]
    fisher_information: Any
    n_samples: int
    dof: int
    log_likelihood: float | None
    n_parameters: int
    _spread: Spread
    _widened: tuple[Floats, float] | None = None
    fits: dict[str, SpectralFit] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def aic(self) -> float | None:
        return self._penalized(2.0)

    @property
    def bic(self) -> float | None:
        """With log ν a parameter."""
        return self._penalized(math.log(self.dof))

    @property
    def variance_ratio(self) -> float:
        """The total variance of `spectrum` over that of `sample_spectrum`; near 1 if it fits."""
        return float(self.spectrum.sum() / self.sample_spectrum.sum())

    @property
    def spectrum_standard_error(self) -> Floats:
        """The asymptotic standard error (p,) of `spectrum`, for independent Gaussian samples."""
        return self.spectrum * np.sqrt(2 / self.dof * self._spread.diagonal())

    def spectrum_interval(self, *, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends (p,) of each variance's interval, skewed as a χ² is.

        Unlike the standard error, it allows for heavy tails and for correlation in time.
        """
        variances, dof = self._widened or (2 / self.dof * self._spread.diagonal(), math.inf)
        change = -VARIANCE_POWER * student_quantile(confidence, dof) * np.sqrt(variances)
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.maximum([1 + change, 1 - change], 0) ** (1 / VARIANCE_POWER)
            return self.spectrum * factors[0], self.spectrum * factors[1]

    def spectrum_covariance(self, modes: ArrayLike | None = None) -> Floats:
        """Return the asymptotic covariance matrix of `spectrum[modes]`, or of all of it."""
        count = len(self.spectrum)
        chosen = np.arange(count) if modes is None else index_array(modes, "modes", count).ravel()
        require_memory(
            24.0 * len(chosen) ** 2, f"the covariance of {len(chosen)} modes", "name fewer modes"
        )
        spectrum = self.spectrum[chosen]
        return 2 / self.dof * spectrum[:, None] * self._spread.block(chosen) * spectrum

    def _figures(self) -> dict[str, Any]:
        """What the command prints and the model file records."""
        names = ("model", "n_parameters", "log_likelihood", "aic", "bic", "variance_ratio")
        parameters = {
            name: parameter_figures(estimate) for name, estimate in self.parameters.items()
        }
        return {**{name: getattr(self, name) for name in names}, "parameters": parameters}

    def _penalized(self, penalty: float) -> float | None:
        if self.log_likelihood is None:
            return None
        return penalty * self.n_parameters - 2 * self.log_likelihood

    def __repr__(self) -> str:
        parts = [repr(self.model), f"{self.n_samples} samples of {self.basis.n_modes} modes"]
        parts += [f"{name}={estimate}" for name, estimate in self.parameters.items()]
        return f"SpectralFit({', '.join(parts)})"


figures_of = SpectralFit._figures
