"""What an estimator may see of a fold, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.comparison.experiment import Experiment
from sparsecov.comparison.networks import Observing
from sparsecov.covariance.base import Covariance, transformed_score
from sparsecov.errors import NoEstimateError
from sparsecov.samples.anomalies import Climatology, freedom_left
from sparsecov.samples.field import Field
from sparsecov.samples.folds import last_part

# The share of the training samples, at their end, on which ranks and cutoffs are chosen.
_VALIDATION_SHARE = 0.2
# With less than this share of its variance, a variable is constant in a part but for round-off.
_STILL = 1e-10


@dataclass(frozen=True, eq=False)
class Fitted:
    """A covariance about zero, and what was tuned or fitted on the way to it."""

    covariance: Covariance
    n_parameters: int
    settings: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Training:
    """Training samples, and the mean, seasons and trend that they alone give.

    Settings are tuned by the analyses from `observing`, or by density if that is None.
    """

    field: Field
    deseason: bool
    detrend: bool
    observing: Observing | None = None

    @cached_property
    def climate(self) -> Climatology:
        climate = Climatology.fit(self.field, deseason=self.deseason, detrend=self.detrend)
        freedom_left(self.field.n_samples, climate.rank)
        return climate

    @property
    def dof(self) -> int:
        """The divisor of every estimator, so that none gains by its scaling."""
        return self.field.n_samples - self.climate.rank

    @cached_property
    def anomalies(self) -> Floats:
        return self.climate.anomalies(self.field)

    @cached_property
    def variance(self) -> Floats:
        return np.einsum("ki,ki->i", self.anomalies, self.anomalies) / self.dof

    def earlier(self) -> Training:
        """The part on which each setting is tried."""
        return replace(self, field=self.field.take(last_part(self.field, _VALIDATION_SHARE)[0]))

    def split(self) -> tuple[Training, Floats]:
        """The earlier part, and the later samples' departures from that part's mean.

        Both lack the variables that vary only later, as rain may: no setting could predict them.
        """
        inner, later = self.earlier(), self.field.take(last_part(self.field, _VALIDATION_SHARE)[1])
        varying = np.flatnonzero(inner.variance > _STILL * self.variance)
        if not len(varying):
            raise NoEstimateError(
                "nothing varies before the last fifth of the samples, so no setting can be tuned; "
                "give more samples"
            )
        if len(varying) < self.field.size:
            observing = self.observing and self.observing.restricted(varying, quietly=True)
            inner = replace(inner, field=inner.field.restrict(varying), observing=observing)
            later = later.restrict(varying)
        return inner, inner.climate.anomalies(later)

    def judge(self) -> tuple[Training, Callable[[Covariance], float]]:
        """The earlier part, and the merit on the later one of a covariance fitted to it."""
        inner, validation = self.split()
        if self.observing is None:
            return inner, lambda covariance: transformed_score(covariance, validation)
        experiment = inner.experiment(validation)
        return inner, lambda covariance: -experiment.error(covariance)

    def experiment(
        self, truth: Floats, observing: Observing | None = None, seed: int = 0
    ) -> Experiment:
        """The analysis of withheld departures, in units of these samples' spread."""
        networks = (observing or self.observing or Observing()).networks(self.field.layout, seed)
        return Experiment.of(truth, networks, self.variance, self.field.layout)
