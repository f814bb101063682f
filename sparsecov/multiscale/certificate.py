"""The model's variances beside the samples', over the whole state, and their repair.

Each row is tuned alone, and nothing in the fit holds their sum to the samples' variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsecov._arrays import Floats, Indices32, offsets
from sparsecov.covariance.multiscale import LARGEST_VARIANCE_RATIO
from sparsecov.errors import NoEstimateError, warn
from sparsecov.geometry.layout import Layout
from sparsecov.linalg.probing import probed_variances
from sparsecov.multiscale.share import Fetch, Rows, Share
from sparsecov.parallel.collectives import broadcast
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import interruptible, together

# Few or persistent samples rightly give a layer up to some three times their own variance.
_LEAST, _USUAL_MOST, _MOST = 0.5, 3.0, 4.0
_BLOWN_UP = 1000.0
_LEAST_NUGGETS = (0.0, 1e-4, 1e-2)
_ADVICE = "look for a wild sample, a drift or cells that repeat each other, or give more samples"


@dataclass(frozen=True, eq=False)
class Certificate:
    """Ratios of the model's variances to the samples'.

    Attributes:
        by_layer: of the means over each layer, with each variable in units of its scale.
        largest: the highest of one variable, over the square of its scale.
    """

    by_layer: Floats
    largest: float

    @classmethod
    def of(cls, share: Share) -> Certificate:
        """Collective. The root makes the draws, with one block of rows at a time."""
        size = len(share.order)

        def measure(fetch: Fetch) -> Certificate:
            modelled, largest = probed_variances(
                fetch("noise", 0, size),
                offsets(fetch("n_parents", 0, size)),
                lambda low, high: (fetch("parent", low, high), fetch("weight", low, high)),
            )
            of_steps = share.layout.layer_numbers()[share.order]
            sampled = np.bincount(of_steps, fetch("sample_variance", 0, size))
            found = np.bincount(of_steps, modelled)
            # A layer that lost all its variance with the seasons has nothing to be compared with.
            ratios = np.divide(
                found, sampled, out=np.ones(len(found)), where=sampled > 1e-9 * found
            )
            return cls(np.where(np.isfinite(found), ratios, np.inf), largest)

        return broadcast(share.read(measure), share.comm)

    @property
    def farthest(self) -> float:
        """The layers' ratio that is farthest from 1."""
        return float(self.by_layer[np.argmax(abs(np.log(self.by_layer)))])

    @property
    def holds(self) -> bool:
        within = np.all((self.by_layer >= _LEAST) & (self.by_layer <= _MOST))
        return bool(within) and self.largest <= LARGEST_VARIANCE_RATIO

    def mending_factors(self) -> Floats | None:
        """A factor on each layer's variances that should make it hold; None if it has blown up."""
        ratios = self.by_layer
        if not max(self.largest, ratios.max()) < _BLOWN_UP:
            return None
        factors = np.where(ratios < _LEAST, 1.0, np.minimum(ratios, _USUAL_MOST)) / ratios
        if np.all(factors == 1):
            factors *= 0.8 * LARGEST_VARIANCE_RATIO / self.largest
        return factors

    def __str__(self) -> str:
        return (
            f"the model's variances were {self.farthest:.3g} times the samples' on a layer, and "
            f"{self.largest:.3g} times at most"
        )


def certified_rows(
    fit_rows: Callable[[float], Rows],
    order: Indices32,
    layout: Layout,
    comm: Comm,
    *,
    rescaled_anyway: bool = False,
) -> tuple[Rows, dict[str, Any], Floats]:
    """Return this rank's rows of a model that holds, its certificate as attrs, and each layer's
    ratio. Collective.

    `fit_rows` takes the least nugget. Variances that are a few times off are scaled back, and rows
    that blow up are damped. The first is no news if the caller has the layers `rescaled_anyway`.
    """
    failed = None
    for nugget in _LEAST_NUGGETS:
        with interruptible(comm):
            rows = fit_rows(nugget)
        certificate = Certificate.of(Share(order, layout, {}, [rows], comm))
        repairs = [f"a nugget of at least {nugget:g}"] if nugget else []
        if not certificate.holds:
            failed = failed or certificate
            repairs.append("scaling them back")
        for _ in "the layers", "the largest":
            if certificate.holds or (factors := certificate.mending_factors()) is None:
                break
            with together(comm):
                rows = rows.rescaled(np.sqrt(factors)[layout.layer_numbers()[order]])
            certificate = Certificate.of(Share(order, layout, {}, [rows], comm))
        if certificate.holds:
            attrs: dict[str, Any] = {"variance_ratio": certificate.farthest}
            attrs["largest_variance_ratio"] = certificate.largest
            if failed and (nugget or not rescaled_anyway):
                attrs["repaired_by"] = " and ".join(repairs)
                warn(f"{failed}; it was repaired by {attrs['repaired_by']}, but {_ADVICE}")
            return rows, attrs, certificate.by_layer
    raise NoEstimateError(f"{failed}, and no repair mended that; {_ADVICE}")
