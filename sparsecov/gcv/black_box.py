"""Tuning an assimilation that can only be run (Wahba et al., eqs. 3.19, 4.3, 4.8 and 4.10).

With the residuals r(y) = y - fitted(y), ξᵀ[r(y + δξ) - r(y)] / δ estimates tr(I - A). That is
linear in the two runs, so each is reduced to a few numbers where it ran, and none waits for
another.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Seed, positive_number, whole_number
from sparsecov.analysis.problem import ErrorLike
from sparsecov.errors import InputError, NoEstimateError, warn
from sparsecov.gcv.criteria import Criterion, ResidualSums
from sparsecov.gcv.noise import presumed_sigma
from sparsecov.gcv.probes import ProbePlan, Probes
from sparsecov.gcv.response import Digest, erratic_error
from sparsecov.gcv.result import Failure, Tuning, conclude, surface_of
from sparsecov.gcv.runs import BlackBox, Run
from sparsecov.gcv.search.space import Point, Space
from sparsecov.gcv.search.warning_signs import find_doubts, notices, passed_over
from sparsecov.linalg.memory import require_memory
from sparsecov.parallel.ranks import Comm, rank_count
from sparsecov.parallel.tasks import share_out, together


def tune_black_box(
    function: Callable[..., Any],
    values: ArrayLike,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    iterations: int | None = None,
    error_variance: ErrorLike | None = None,
    sigma_o: float | None = None,
    perturbation: float | None = None,
    subset: ArrayLike | None = None,
    refine: bool = False,
    criterion: Literal["gcv", "unbiased_risk"] = "gcv",
    trace: Literal["exact", "random", "hutch++"] = "random",
    n_probes: int = 1,
    distribution: Literal["signs", "gaussian"] = "signs",
    rng: Seed = None,
    comm: Comm = None,
) -> Tuning:
    """Choose the parameters of any assimilation, from runs on the data and on perturbed data.

    Each combination of parameters takes 1 + `n_probes` runs. One that raises, or gives values
    that are not finite, is listed in the result's `failures`, and the search goes on.

    Args:
        function: `function(data, **parameters)` returns the fitted observations, shaped like
            `data`. It may be nonlinear, but must give the same result for the same arguments.
        values: the observations, in any shape. A `DataArray` reaches `function` as one.
        parameters: values to try, by name. Every combination is run.
        iterations: the most iterations to consider. `function` then yields the fitted
            observations after each iteration, and the best count is chosen too.
        error_variance: S as a number, variances, or a `Covariance` of the flattened values.
        sigma_o: the presumed σ in errors of covariance σ²S. It defaults to 1 if
            `error_variance` is given.
        perturbation: the size δ of the perturbations δS^(1/2)ξ; by default σ / 3.
        subset: a mask of the data to perturb and score (partial GCV); others may be NaN.
        refine: whether to search between the given values, except between integers.
        criterion: the score to minimize.
        trace: "exact" takes one run for each datum, and "hutch++" three for each probe.
        n_probes, distribution, rng: the number of random vectors ξ, their kind and their seed.
        comm: MPI ranks to share the runs. All pass the same arguments and return the result.

    Returns:
        The best parameters, the criterion's surface and the runs that failed.

    Raises:
        InputError: if the values or an option cannot be used.
        EstimationError: if no combination gives a score.

    Examples:
        >>> from scipy.ndimage import gaussian_filter1d
        >>> data = np.sin(np.arange(200) / 10) + np.random.default_rng(0).normal(0, 0.3, 200)
        >>> tuning = sparsecov.gcv.tune_black_box(
        ...     gaussian_filter1d, data, parameters={"sigma": [0.5, 3.0, 20.0]}, sigma_o=0.3, rng=0
        ... )
        >>> float(tuning.parameters["sigma"])
        3.0
    """
    plan = ProbePlan.of(trace, n_probes, distribution, rng, comm)
    with together(comm):
        score = Criterion(criterion, presumed_sigma(sigma_o, error_variance))
        if score.name == "gml":
            raise InputError("GML needs a determinant, which a black box hides; use gcv")
        if iterations is not None:
            iterations = whole_number(iterations, "iterations", minimum=1)
        reserved = None if iterations is None else "iterations"
        space = Space({} if parameters is None else parameters, reserved=reserved)
        if not space.axes and iterations is None:
            raise InputError("there is nothing to tune; give parameters or iterations")
        box = BlackBox(function, values, error_variance, subset, iterations)
        if trace == "exact":
            require_memory(8.0 * box.size**2, "an exact trace", "use a randomized one")
        runs = _Runs(box, plan.draw(box.size), _step(perturbation, score.sigma_o), comm)

    def least(point: Point) -> float:
        return min(map(score, runs.history(point)))

    points = space.points()
    runs.evaluate(points)
    best = min(points, key=least)
    if math.isinf(least(best)):
        raise NoEstimateError(_why_no_estimate(runs, points))
    best = space.refine(least, best) if refine else best

    by_iteration = [score(sums) for sums in runs.history(best)]
    index = int(np.argmin(by_iteration))
    sums, axes = runs.history(best)[index], dict(space.axes)
    assert sums is not None
    if iterations is not None:
        axes["iterations"] = np.arange(1, iterations + 1)
        best = best | {"iterations": index + 1}
    surface = surface_of(axes, (cell for point in points for cell in runs.history(point)), score)
    scores = [least(point) for point in points]
    profiles = {name: space.profile(name, scores) for name in space.axes}
    doubts = find_doubts(best, sums, score, profiles, runs.failures, by_iteration)
    cells = (
        (point if iterations is None else point | {"iterations": count}, cell)
        for point in points
        for count, cell in enumerate(runs.history(point), 1)
    )
    doubts += passed_over(sums, score, cells)
    for doubt in doubts:
        warn(doubt)
    return conclude(best, sums, score, surface, runs.failures, doubts + notices(sums))


def _why_no_estimate(runs: "_Runs", points: list[Point]) -> str:
    found = [sums for point in points for sums in runs.history(point) if sums]
    if runs.failures and not found:
        return f"every parameter value failed, the first {runs.failures[0]}"
    if any(sums.trace for sums in found):
        cause = (
            "no parameter value gives degrees of freedom that are surely between 0 and the number "
            "of data; check that the assimilation returns the fitted observations, in their order, "
            "with all their digits and alike in every run, or use more probes"
        )
    else:
        cause = (
            "the fit follows the data exactly for every parameter value, which leaves nothing "
            "to validate; try values that smooth more"
        )
    return cause + (f". Some runs failed, the first {runs.failures[0]}" if runs.failures else "")


def _step(perturbation: float | None, sigma: float | None) -> float:
    if perturbation is not None:
        return positive_number(perturbation, "perturbation")
    if sigma is None:
        raise InputError(
            "the perturbation is a third of the noise, which is not known; give sigma_o, "
            "error_variance or perturbation"
        )
    return sigma / 3


class _Runs:
    """The sums after each iteration at each point, None where a run failed. Collective."""

    def __init__(self, box: BlackBox, probes: Probes, step: float, comm: Comm) -> None:
        self._box, self._probes, self._step, self._comm = box, probes, step, comm
        self._digest = Digest(box.size)
        self._histories: dict[tuple[Any, ...], list[ResidualSums | None]] = {}
        self.failures: list[Failure] = []

    def history(self, point: Point) -> list[ResidualSums | None]:
        if tuple(point.values()) not in self._histories:
            self.evaluate([point])
        return self._histories[tuple(point.values())]

    def evaluate(self, points: list[Point]) -> None:
        if self._probes.sketch is None:
            self._evaluate(points, [self._probes] * len(points))
            return
        # Each point has a basis of its own, so only a few are held at a time.
        batch = rank_count(self._comm)
        for start in range(0, len(points), batch):
            some = points[start : start + batch]
            self._evaluate(some, self._deflated(some, self._probes.sketch))

    def _deflated(self, points: list[Point], sketch: Floats) -> list[Probes]:
        """Any basis leaves the estimate valid, so a sketch that fails is only left out of it."""
        changes = [None, *(self._step * sketch)]
        tasks = [(point, change) for point in points for change in changes]
        found = iter(share_out(lambda task: self._box.last_residual(*task), tasks, comm=self._comm))
        deflated = []
        for _ in points:
            base, images = next(found), []
            for vector in sketch:
                residual = next(found)
                if base is not None and residual is not None:
                    images.append(vector - (residual - base) / self._step)
            deflated.append(self._probes.deflated(np.array(images)) if images else self._probes)
        return deflated

    def _evaluate(self, points: list[Point], probe_sets: list[Probes]) -> None:
        tasks = [
            (point, probes, index)
            for point, probes in zip(points, probe_sets, strict=True)
            for index in [None, *range(len(probes.vectors))]
        ]
        results = share_out(lambda task: self._run(*task), tasks, comm=self._comm, what="runs")
        for (point, _, index), run in zip(tasks, results, strict=True):
            if run.failure is not None:
                self.failures.append(Failure(point, run.failure, index))
        found = iter(results)
        for point, probes in zip(points, probe_sets, strict=True):
            base, perturbed = next(found).rows, [next(found).rows for _ in probes.vectors]
            self._histories[tuple(point.values())] = self._history(probes, base, perturbed)

    def _history(
        self, probes: Probes, base: Floats, perturbed: list[Floats]
    ) -> list[ResidualSums | None]:
        count, step = len(probes.vectors), self._step
        steps = [self._step_along(probes, index) for index in range(count)]
        forms = (np.transpose([rows[:, 0] for rows in perturbed]) - base[:, 1 : count + 1]) / steps
        erratic = np.zeros(len(base))
        if random := range(probes.n_basis, count):
            vectors, digest = probes.vectors[probes.n_basis :], base[:, count + 1 :]
            responses = [
                self._digest(probes.vectors[i]) - (perturbed[i][:, 1:] - digest) / step
                for i in random
            ]
            signal = np.vecdot(vectors, vectors) - forms[:, probes.n_basis :]
            erratic = erratic_error(np.array(responses), signal.T)
        return [self._sums(probes, *row) for row in zip(base[:, 0], forms, erratic, strict=True)]

    def _run(self, point: Point, probes: Probes, index: int | None) -> Run:
        """Keep ‖r‖² of the plain run, and ξᵀr and a digest of r where they will be compared."""
        vectors, digest = probes.vectors, self._digest
        if index is None:
            width = 1 + len(vectors) + digest.length
            return self._box.run(
                point, None, lambda r: np.hstack([r @ r, vectors @ r, digest(r)]), width
            )
        probe = vectors[index]
        change = self._step_along(probes, index) * probe
        if index < probes.n_basis:
            return self._box.run(point, change, probe.dot, 1)
        width = 1 + digest.length
        return self._box.run(point, change, lambda r: np.append(probe @ r, digest(r)), width)

    def _step_along(self, probes: Probes, index: int) -> float:
        """Random probes have entries near 1; a basis vector is scaled until its largest is."""
        scale = np.abs(probes.vectors[index]).max() if index < probes.n_basis else 1.0
        return self._step / scale

    def _sums(
        self, probes: Probes, squares: float, forms: Floats, erratic: float
    ) -> ResidualSums | None:
        # Dropping only the failed probe would compare points on different probes.
        if not (math.isfinite(squares) and np.isfinite(forms).all()):
            return None
        trace, error = probes.estimate(forms)
        # For a fit that copies the data, both sums are rounding errors and their ratio is noise.
        trace = trace if abs(trace) > 1e-9 * self._box.size else 0.0
        return ResidualSums(
            self._box.size, float(squares), trace, trace_error=error, erratic_error=float(erratic)
        )
