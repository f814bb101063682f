"""The multiscale fit as users call it. It stands above `gaps`, which builds on `multiscale`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from sparsecov._arrays import whole_number
from sparsecov.gaps.completion import Gaps, complete_samples
from sparsecov.multiscale.result import MultiscaleFit
from sparsecov.multiscale.stages import SETTINGS, fit_share
from sparsecov.parallel.collectives import broadcast
from sparsecov.parallel.node import shared_node
from sparsecov.parallel.ranks import Comm
from sparsecov.samples.ensembles import Center
from sparsecov.samples.intake.stages import Periodic
from sparsecov.samples.intake.transforming import Transforms


def fit_multiscale(
    field: Any,
    *,
    n_parents: int = 30,
    positions: ArrayLike | None = None,
    deseason: bool = False,
    detrend: bool = False,
    center: Center = None,
    transform: Transforms = None,
    gaps: Gaps = "drop",
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Comm = None,
) -> MultiscaleFit:
    """Fit a sparse precision with edges at every scale, in time proportional to its size.

    Variables are ordered from coarse to fine, and each is regressed on its nearest earlier ones
    under a prior that is tuned on held-out runs of the samples.

    Args:
        field: a DataArray or a Dataset, on a grid, a mesh or points with coordinates; an array
            (N, ny, nx) that may be masked; or samples (N, n) with `positions`.
        n_parents: the mean number of parents. Coarse variables get up to three times as many.
        positions: Cartesian coordinates (n, 1 to 3) in any one unit, in place of the field's own.
        deseason, detrend: whether to remove each calendar month's mean, and a linear trend.
        center: "ensemble" removes each time's own mean from its members.
        transform: "log" or "log:OFFSET" to model logarithms, or such as {"rain": "log"}.
        gaps: "drop" leaves out each cell that is ever missing; "fill" completes it by a draw.
        periodic: whether the grid wraps east-west.
        sample_dims: the dimensions that count samples; time and members by default.
        checkpoint: a folder in which finished work is saved, and from which the call resumes.
        comm: ranks that share the samples and the rows. Collective; every rank gets the result.

    Returns:
        The fit, whose `covariance` is in the data's units. Its `attrs` hold the certificate:
        `variance_ratio` and `largest_variance_ratio`, of the model's variances to the samples'.

    Raises:
        InputError: if the variables have no places, or the work cannot fit in memory.
        NoEstimateError: if the samples are too few to hold any out, or the model's variances
            stray from theirs beyond repair.

    Examples:
        >>> samples = np.random.default_rng(0).standard_normal((20, 8, 9)).cumsum(1).cumsum(2)
        >>> sparsecov.fit_multiscale(samples).covariance.sample(3, rng=0).shape
        (3, 72)
    """
    n_parents = whole_number(n_parents, "n_parents", minimum=1)
    samples = complete_samples(
        field,
        gaps,
        periodic=periodic,
        sample_dims=sample_dims,
        center=center,
        transform=transform,
        checkpoint=checkpoint,
        comm=comm,
    )
    with shared_node(comm):
        share = fit_share(samples, n_parents, deseason, detrend, positions, checkpoint, comm)
        covariance = broadcast(share.gather(), comm)
    attrs = covariance.attrs
    settings = {name: attrs[name] for name in SETTINGS}
    return MultiscaleFit(
        covariance, attrs["n_samples"], attrs["n_parameters"], settings, tuple(attrs["prior"])
    )
