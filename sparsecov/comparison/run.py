"""Cross-validation of the estimators on contiguous folds."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from sparsecov._arrays import Indices, whole_number
from sparsecov.comparison.estimators import choose
from sparsecov.comparison.experiment import Experiment
from sparsecov.comparison.networks import Observing
from sparsecov.comparison.result import Comparison, ranked
from sparsecov.comparison.training import Training
from sparsecov.comparison.trial import Trial, attempt, gathered
from sparsecov.covariance.base import Covariance, copy_with
from sparsecov.errors import (
    InputError,
    NoEstimateError,
    SparsecovError,
    counted,
    warn,
)
from sparsecov.gaps.completion import Gaps, complete_samples, completed, observed_samples
from sparsecov.linalg.memory import require_memory
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import share_out, together
from sparsecov.samples.ensembles import Center
from sparsecov.samples.field import Field
from sparsecov.samples.folds import field_folds
from sparsecov.samples.intake.stages import Periodic
from sparsecov.samples.intake.transforming import Transforms
from sparsecov.spectral.choice import BasisChoice

logger = logging.getLogger(__name__)

# The samples, two levels of anomalies, and the work space of a singular value decomposition.
_COPIES = 8
# With fewer degrees of freedom, 95% bars hold less than 90%.
_FEWEST_DOF = 8


RankBy = Literal["density", "analysis"]


def compare(
    field: Any,
    *,
    estimators: Sequence[str] | None = None,
    neighbors: int | Sequence[int] = (4, 12),
    basis: BasisChoice = "auto",
    n_folds: int = 5,
    deseason: bool = False,
    detrend: bool = False,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
    transform: Transforms = None,
    gaps: Gaps = "drop",
    rank_by: RankBy = "density",
    network: Any = None,
    sigma_o: ArrayLike | None = None,
    comm: Comm = None,
) -> Comparison:
    """Rank estimators of a field's covariance by their density or analyses of held-out samples.

    Each fold holds out a run of consecutive samples. Means, seasons, trends and tuning come from
    the other samples alone, and every score is a density of the same variables.

    Args:
        field: a DataArray, an array (N, ny, nx) that may be masked, or samples (N, n).
        estimators: their names; all unless given.
        neighbors: the stencils of the sparse precisions, when `estimators` is not given.
        basis: of the spectral models, as for `spectral.fit_spectrum`.
        n_folds: from 2 to N.
        deseason, detrend: whether to remove each calendar month's mean, and a linear trend.
        periodic: whether longitude wraps.
        sample_dims: the dimensions that count samples; time and members by default.
        center: "ensemble" removes from the members of each time their own mean. "all", the
            default, removes one mean of all samples.
        transform: "log" or "log:OFFSET" to model logarithms, or such as {"rain": "log"}.
        gaps: "drop" leaves out each cell that is ever missing; "fill" completes it by a draw.
            Each training part is completed from itself alone. Held-out samples with gaps have no
            density, so they rank by analysis, of the values that were seen.
        rank_by: "density" or "analysis": what ranks, and what tunes ranks and cutoffs.
        network: what is observed, as an `ObservationOperator` or a matrix (p, n) on the field's
            variables; by default one variable in 17, at random.
        sigma_o: the observations' error in the data's units, one or one for each; by default half
            the rms standard deviation of the layer.
        comm: ranks that share the fits. Collective; every rank gets the result.

    Returns:
        The ranking, with scores in nats a sample. An estimator that fails or does not apply has a
        `reason` and no score.

    Raises:
        InputError: if the field, a name or an option cannot be used.

    Examples:
        >>> field = np.random.default_rng(0).standard_normal((40, 4, 5)).cumsum(axis=2)
        >>> ranking = sparsecov.compare(field, estimators=["diagonal", "precision-4"], n_folds=2)
        >>> ranking.best.name
        'precision-4'
    """
    chosen, by_analysis = choose(estimators, neighbors, basis), _is_by_analysis(rank_by)
    n_folds = whole_number(n_folds, "n_folds", minimum=2)
    samples, gappy = observed_samples(
        field,
        gaps,
        periodic=periodic,
        sample_dims=sample_dims,
        center=center,
        transform=transform,
        comm=comm,
    )
    if n_folds > samples.n_samples:
        raise InputError(f"{samples.n_samples} samples cannot make {n_folds} folds; ask for fewer")
    splits = field_folds(samples, n_folds)
    if len(splits) < n_folds:
        warn(f"made {len(splits)} folds, not {n_folds}, since a fold holds out whole times")
        n_folds = len(splits)
    if gappy and not by_analysis:
        warn("samples with gaps have no density, so analyses rank them, as with --rank-by analysis")
        rank_by, by_analysis = "analysis", True
    with together(comm):
        observing = Observing.of(network, sigma_o, samples.layout)
        samples = _loaded(samples, _COPIES + gappy * n_folds)
    parts = [samples.take(kept) for kept, _ in splits]
    if gappy:
        parts = [completed(part, comm=comm) for part in parts]
    with together(comm):
        withheld = [samples.take(held_out) for _, held_out in splits]
        varying = _varying_in_every_fold(parts, withheld, deseason, detrend)
        observing, samples = observing.restricted(varying), samples.restrict(varying)

    @lru_cache(maxsize=1)
    def prepare(fold: int) -> tuple[Training, Experiment]:
        training = Training(
            parts[fold].restrict(varying), deseason, detrend, observing if by_analysis else None
        )
        truth = training.climate.anomalies(withheld[fold].restrict(varying))
        # Tuning draws its networks with the seed 0.
        return training, training.experiment(truth, observing, seed=fold + 1)

    def run(number: int) -> Trial:
        fold, index = divmod(number, len(chosen))
        trial = attempt(chosen[index], *prepare(fold), rank_by, with_density=not gappy)
        progress = {"progress": (number + 1, n_folds * len(chosen))}
        logger.info("fold %d of %d: %s", fold + 1, n_folds, chosen[index].name, extra=progress)
        return trial

    costs = [estimator.cost for estimator in chosen] * n_folds
    trials = share_out(run, range(len(costs)), comm=comm, costs=costs)
    sizes = tuple(len(held_out) for _, held_out in splits)
    names = [quantity.name for quantity in samples.layout.quantities]
    scores = [
        gathered(each.name, trials[index :: len(chosen)], sizes, names)
        for index, each in enumerate(chosen)
    ]
    ranking = ranked(scores, sizes, rank_by)
    for doubt in ranking[0].warnings:
        warn(f"{ranking[0].name}: {doubt}")
    return Comparison(ranking, samples.size, samples.n_samples, sizes, rank_by)


def fit_estimator(
    field: Any,
    name: str,
    *,
    basis: BasisChoice = "auto",
    deseason: bool = False,
    detrend: bool = False,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
    transform: Transforms = None,
    gaps: Gaps = "drop",
    rank_by: RankBy = "density",
    network: Any = None,
    sigma_o: ArrayLike | None = None,
) -> Covariance:
    """Tune and fit one of the estimators of `compare` on all samples; arguments are the same.

    The result has the field's mean and grid, and in `attrs` what was tuned.

    Returns:
        The covariance of the field's n variables, in the square of its units.

    Raises:
        InputError: if the name is unknown, or the estimator does not apply to the field.
        EstimationError: if it has no estimate for these samples.

    Examples:
        >>> field = np.random.default_rng(0).standard_normal((40, 4, 5)).cumsum(axis=2)
        >>> sparsecov.comparison.fit_estimator(field, "ledoit-wolf").diagonal().shape
        (20,)
    """
    (estimator,), by_analysis = choose([name], (), basis), _is_by_analysis(rank_by)
    samples = complete_samples(
        field, gaps, periodic=periodic, sample_dims=sample_dims, center=center, transform=transform
    )
    observing = Observing.of(network, sigma_o, samples.layout)
    training = Training(_loaded(samples), deseason, detrend, observing if by_analysis else None)
    try:
        fitted = estimator.fit(training)
    except InputError as error:
        raise InputError(f"{name} does not apply: {error}") from None
    if not estimator.pools:
        _warn_of_few_samples(name, training)
    attrs = {"estimator": name, "n_parameters": fitted.n_parameters, **fitted.settings}
    attrs.update(n_samples=training.field.n_samples, deseason=deseason, detrend=detrend)
    attrs.update(samples.record_of_draws())
    if by_analysis:
        attrs["rank_by"] = rank_by
    if samples.ensemble is not None:
        attrs["center"] = "ensemble"
    return copy_with(
        fitted.covariance,
        mean=training.climate.mean,
        seasons=training.climate.seasons,
        layout=training.field.layout,
        attrs=attrs,
    )


def _warn_of_few_samples(name: str, training: Training) -> None:
    """A new value's departure, over the samples' deviation, is Student's t times √(1 + rank/N)."""
    if training.dof < _FEWEST_DOF:
        count = training.field.n_samples
        cover = 2 * stdtr(training.dof, 1.96 / math.sqrt(2 - training.dof / count)) - 1
        warn(
            f"{name} takes its variances from only {count} samples, and 95% bars from such "
            f"variances hold about {cover:.0%} of new values; give more samples, or use "
            "multiscale, which allows for few"
        )


def _is_by_analysis(rank_by: str) -> bool:
    if rank_by not in ("density", "analysis"):
        raise InputError(f'rank_by must be "density" or "analysis", not {rank_by!r}')
    return rank_by == "analysis"


def _loaded(samples: Field, copies: int = _COPIES) -> Field:
    needed = 8.0 * copies * samples.n_samples * samples.size
    require_memory(needed, f"holding {samples}", "take a region or a shorter period")
    values = samples.to_array()
    if np.abs(values).max(where=np.isfinite(values), initial=0) > 1e145:
        raise InputError("the squares of the samples overflow; give them in larger units")
    return samples.holding(values)


def _varying_in_every_fold(
    kept: list[Field], held_out: list[Field], deseason: bool, detrend: bool
) -> Indices:
    """The variables that no fit would find constant; all estimators lose the others alike."""
    varying = np.ones(kept[0].size, dtype=bool)
    for training, withheld in zip(kept, held_out, strict=True):
        parts = [Training(training, deseason, detrend)]
        parts[0].climate.anomalies(withheld)  # refuses months without a mean
        with suppress(SparsecovError):  # then the estimators that tune will give the reason
            parts.append(parts[0].earlier())
        for part in parts:
            varying &= np.sqrt(part.variance) > 1e-13 * np.abs(part.climate.mean)
    if not varying.any():
        raise NoEstimateError("no variable varies within every fold; give more samples")
    if not varying.all():
        count = np.count_nonzero(~varying)
        warn(f"left out {counted(count, 'variable')} with no variance in some training part")
    return np.flatnonzero(varying)
