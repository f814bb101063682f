"""Fitting the rows of this rank's pieces."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32
from sparsecov._core import regression
from sparsecov.errors import NoEstimateError
from sparsecov.linalg.threads import thread_count
from sparsecov.multiscale.departures import Centering, Scaling
from sparsecov.multiscale.ordering import Ordering
from sparsecov.multiscale.parents import Families
from sparsecov.multiscale.prior import FLOOR, Prior
from sparsecov.multiscale.share import Rows
from sparsecov.parallel.checkpoint import Checkpoint
from sparsecov.parallel.progress import report_count
from sparsecov.parallel.tasks import heartbeat

logger = logging.getLogger(__name__)

# Up to so many variables, the rows take too little time to report progress.
_QUIET_SIZE = 1 << 15


@dataclass(frozen=True, eq=False)
class Regressors:
    """The variables that a rank holds, each in the `slot` of its step.

    Attributes:
        restoring: the factors of `Scaling.regressors`.
        variance: the samples', in units of the squared scale.
    """

    ordering: Ordering
    slot: Indices32
    samples: Floats
    sites: np.ndarray
    mean: Floats
    scale: Floats
    restoring: Floats
    variance: Floats
    seasonal: Floats

    @classmethod
    def of(
        cls,
        samples: Floats,
        steps: Indices32,
        slot: Indices32,
        ordering: Ordering,
        centering: Centering,
        scaling: Scaling,
    ) -> Regressors:
        """Take over and overwrite the raw `samples` of these `steps`."""
        mean, scale, restoring, variance = np.empty((4, len(steps)))
        seasonal = centering.empty_seasonal(len(steps))
        for place, part in centering.blocks(samples):
            mean[place], seasonal[place] = part.mean, part.seasonal
            scale[place] = scaling.scale(part, ordering.layer[steps[place]])
            samples[place], restoring[place] = scaling.regressors(part, scale[place])
            variance[place] = part.variance / scale[place] ** 2
        sites = ordering.sites(steps)
        return cls(ordering, slot, samples, sites, mean, scale, restoring, variance, seasonal)

    def rows(
        self, pieces: list[Indices], families: Families, prior: Prior, checkpoint: Checkpoint | None
    ) -> Rows:
        """Fit the adjacent `pieces`, which make up `families`, or take them from the checkpoint."""
        weight, noise = np.empty(len(families.parents)), np.empty(len(families.steps))
        for done, piece in enumerate(pieces, start=1):
            heartbeat()
            rows = families.rows_of(piece)
            task = f"rows-{families.steps[rows[0]]}"
            if checkpoint is None:
                self._regress(families, rows, prior, weight, noise)
            elif (saved := checkpoint.load(task)) is None:
                self._regress(families, rows, prior, weight, noise)
                checkpoint.save(
                    task, {"weight": weight[families.entries_of(rows)], "noise": noise[rows]}
                )
            else:
                entries = families.entries_of(rows)
                shapes = {name: values.shape for name, values in saved.items()}
                if shapes != {"weight": entries.shape, "noise": rows.shape}:
                    raise checkpoint.damaged(task)
                weight[entries], noise[rows] = saved["weight"], saved["noise"]
            if self.ordering.size > _QUIET_SIZE:
                report_count(logger, "fitting the rows", done, len(pieces))
        own = self.slot[families.steps]
        of_variables = self.scale[own], self.mean[own], self.variance[own], self.seasonal[own]
        return Rows(families.steps, families.start, families.parents, weight, noise, *of_variables)

    def _regress(
        self, families: Families, rows: Indices, prior: Prior, weight: Floats, noise: Floats
    ) -> None:
        """Fill in the `weight` and the `noise` of some rows."""
        ordering = self.ordering
        # Along the curve, each row finds most of its parents' samples in cache.
        rows = rows[np.argsort(ordering.column[families.steps[rows]], kind="stable")]
        steps, variance = families.steps[rows], np.empty(len(rows))
        priors, own = prior.values(ordering.scale(steps), ordering.layer[steps]), self.slot[steps]
        regression.regress(
            self.samples,
            self.sites,
            self.slot,
            families.steps,
            families.start,
            families.parents,
            rows,
            ordering.spacing(steps),
            priors,
            weight,
            variance,
            thread_count(),
        )
        if not (variance >= 0).all():
            raise NoEstimateError(
                "some variables' parents are collinear to working precision; ask for fewer parents"
            )
        variance *= priors[:, -1] * self.restoring[own]
        # A row without parents has too few trials for an inflation of its own, and needs none.
        first = families.start[rows] == families.start[rows + 1]
        variance[first] = np.maximum(variance[first], self.variance[own[first]])
        noise[rows] = np.sqrt(variance + FLOOR)
