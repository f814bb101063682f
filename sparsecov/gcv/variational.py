"""Tuning the analysis of eq. 2.2 for a covariance or penalty that we can see into."""

import inspect
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsecov._arrays import Floats, Seed
from sparsecov.analysis.costs import choose_solver
from sparsecov.analysis.problem import ErrorLike, OperatorLike
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError, NoEstimateError, warn
from sparsecov.gcv.criteria import Criterion
from sparsecov.gcv.noise import presumed_sigma
from sparsecov.gcv.penalty import Penalty
from sparsecov.gcv.probes import ProbePlan
from sparsecov.gcv.result import Failure, Tuning, conclude, describe, surface_of
from sparsecov.gcv.search.curve import Curve, search_lambda
from sparsecov.gcv.search.space import Point, Space, checked_axis
from sparsecov.gcv.search.warning_signs import Profile, find_doubts, notices
from sparsecov.gcv.solvers.dense import DenseInfluence
from sparsecov.gcv.solvers.influence import Influence
from sparsecov.gcv.solvers.iterative import IterativeInfluence
from sparsecov.gcv.solvers.sparse import SparseInfluence, is_sparse
from sparsecov.gcv.solvers.whitened import WhitenedProblem
from sparsecov.geometry.transforms import from_transformed
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import share_out

log = logging.getLogger(__name__)

Model = Covariance | Penalty

_SOLVERS = {"precision": "sparse", "observation": "dense", "iterative": "iterative"}


def tune(
    model: Model | Callable[..., Model],
    operator: OperatorLike,
    values: ArrayLike,
    *,
    background: ArrayLike | None = None,
    error_variance: ErrorLike | None = None,
    sigma_o: float | None = None,
    lam: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    refine: bool = True,
    criterion: Literal["gcv", "gml", "unbiased_risk"] = "gcv",
    trace: Literal["exact", "random", "hutch++"] = "exact",
    n_probes: int = 8,
    distribution: Literal["signs", "gaussian"] = "signs",
    solver: Literal["auto", "dense", "sparse", "iterative"] = "auto",
    rng: Seed = None,
    comm: Comm = None,
) -> Tuning:
    """Choose λ, and other parameters, in (y - Kx)ᵀS⁻¹(y - Kx) + λ(x - x_b)ᵀΣ⁻¹(x - x_b).

    The tuned background covariance is Σ times `sigma_o**2 / lam` of the result.

    Args:
        model: Σ as a `Covariance`, Σ⁻¹ as a `Penalty`, or a function that returns one.
        operator: K as an `ObservationOperator`, a matrix (n, p) or a `LinearOperator`, or a
            function that returns one.
        values: the observations y (n,).
        background: x_b; by default the covariance's mean.
        error_variance: S as a number, n variances or a `Covariance`; by default I.
        sigma_o: the known σ in errors of covariance σ²S, which only the unbiased risk uses.
            It defaults to 1 if `error_variance` is given.
        lam: the values of λ to scan. By default the scan finds its own range.
        parameters: values to scan, by name. `model` and `operator` each get those that their
            signatures name. Every combination is tried.
        refine: whether to search between the scanned values, except between integers.
        criterion: the score to minimize.
        trace: how tr A is found. "hutch++" costs three solves for each probe.
        n_probes, distribution, rng: the number of random vectors, their kind and their seed.
        solver: "dense" gives exact traces, "iterative" randomized ones, and "sparse" either.
        comm: MPI ranks to share the combinations of `parameters`; all return the result.

    Returns:
        The best parameters, the estimate of σ and the criterion's surface.

    Raises:
        InputError: if the shapes disagree, or a value or an option cannot be used.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> values = rng.normal(0, 0.5, 200).repeat(4) + rng.normal(0, 0.5, 800)
        >>> operator = np.eye(200).repeat(4, axis=0)  # four observations of each variable
        >>> model = sparsecov.DiagonalCovariance(np.ones(200))
        >>> tuning = sparsecov.gcv.tune(model, operator, values)
        >>> print(f"{tuning.sigma_o:.1f}")
        0.5
    """
    score = Criterion(criterion, presumed_sigma(sigma_o, error_variance))
    plan = ProbePlan.of(trace, n_probes, distribution, rng, comm)
    _check_solver(solver, trace)
    space = Space({} if parameters is None else parameters, reserved="lam")
    model_at, operator_at = _builders(model, operator, list(space.axes))
    grid = None if lam is None else checked_axis(lam, "lam").astype(np.float64)
    if grid is not None and grid[0] <= 0:
        raise InputError(f"lam must be positive, not {grid[0]:g}")

    def problem_at(point: Point) -> WhitenedProblem:
        parts = model_at(point), operator_at(point)
        return WhitenedProblem(*parts, values, error_variance, background)

    trials = _Trials(problem_at, score, plan, solver, grid, refine, comm)
    points = space.points()
    best = points[0]
    if len(points) > 1:
        trials.run(points)
        best = min(points, key=trials.score)
        if math.isinf(trials.score(best)):
            raise NoEstimateError(f"every parameter value failed, the first {trials.failures[0]}")
        best = space.refine(trials.score, best) if refine else best
    tuning, doubts = _summarize(trials, space, best, trials.finish(best))
    for doubt in doubts:
        warn(doubt)
    return tuning


@dataclass(eq=False)
class _Trials:
    """The search for λ at each point of the other parameters. Its methods are collective."""

    problem_at: Callable[[Point], WhitenedProblem]
    criterion: Criterion
    plan: ProbePlan
    solver: str
    grid: Floats | None
    refine: bool
    comm: Comm

    def __post_init__(self) -> None:
        self.failures: list[Failure] = []
        self._curves: dict[tuple[Any, ...], Curve | None] = {}

    def run(self, points: list[Point]) -> None:
        for point, outcome in zip(
            points, share_out(self._try, points, comm=self.comm, what="settings tried"), strict=True
        ):
            self._record(point, outcome)

    def curve(self, point: Point) -> Curve | None:
        if tuple(point.values()) not in self._curves:
            self.run([point])
        return self._curves[tuple(point.values())]

    def score(self, point: Point) -> float:
        curve = self.curve(point)
        return math.inf if curve is None else self.criterion(curve.sums[curve.best])

    def finish(self, point: Point) -> Any:
        """Return the analysis at `point`. Errors pass, since no other point is left to try."""
        known = self._curves.get(tuple(point.values()))

        def analyze(point: Point) -> tuple[Curve, Any]:
            problem = self.problem_at(point)
            influence = self._influence(problem)
            curve = known or search_lambda(influence, self.criterion, self.grid, self.refine)
            state = problem.original.background + influence.increment(curve.best)
            state = from_transformed(problem.original.layout, state)
            return curve, problem.original.laid_out("analysis", state)

        curve, analysis = share_out(analyze, [point], comm=self.comm)[0]
        if known is None:
            self._record(point, curve)
        return analysis

    def _try(self, point: Point) -> Curve | Failure:
        try:
            influence = self._influence(self.problem_at(point))
            curve = search_lambda(influence, self.criterion, self.grid, self.refine)
        except Exception as error:
            return Failure(point, f"{type(error).__name__}: {error}")
        log.info("%s: GCV %.7g", describe({"lam": curve.best} | point), curve.sums[curve.best].gcv)
        return curve

    def _record(self, point: Point, outcome: Curve | Failure) -> None:
        if isinstance(outcome, Failure):
            self._curves[tuple(point.values())] = None
            self.failures.append(outcome)
        else:
            self._curves[tuple(point.values())] = outcome
            for lam, cause in outcome.failures.items():
                self.failures.append(Failure({"lam": lam} | point, cause))

    def _influence(self, problem: WhitenedProblem) -> Influence:
        exact = self.plan.trace == "exact"
        solver = _choose_solver(problem, exact) if self.solver == "auto" else self.solver
        if problem.penalty is not None and solver != "sparse":
            problem.penalty._require_known_null_space(f"the {solver} solver")
        if problem.penalty is not None and self.criterion.name == "gml":
            problem.penalty._require_known_null_space("GML")
        if solver == "dense":
            return DenseInfluence(problem)
        if solver == "iterative":
            return IterativeInfluence(problem, self.plan.draw(problem.size))
        if not is_sparse(problem):
            raise InputError(
                "the sparse solver needs a sparse precision or a penalty, an operator given as a "
                "matrix, and errors that are independent or have a sparse precision"
            )
        return SparseInfluence(problem, None if exact else self.plan.draw(problem.size))


def _choose_solver(problem: WhitenedProblem, exact: bool) -> str:
    original, penalty = problem.original, problem.penalty
    if penalty is not None and math.isnan(penalty._logdet) and is_sparse(problem):
        return "sparse"  # the others need its null space
    wanted = "exact-scan" if exact else "random-scan"
    parts = problem.covariance, original.operator, original.errors
    return _SOLVERS[choose_solver(*parts, wanted)]


def _check_solver(solver: str, trace: str) -> None:
    if solver not in ("auto", "dense", "sparse", "iterative"):
        raise InputError(f"solver must be auto, dense, sparse or iterative, not {solver!r}")
    if solver == ("iterative" if trace == "exact" else "dense"):
        raise InputError(f"the {solver} solver has no {trace} trace; change one of the two")


def _builders(model: Any, operator: Any, names: list[str]) -> list[Callable[[Point], Any]]:
    """Turn both into functions of a point, and check that each parameter reaches one."""
    builders: list[Callable[[Point], Any]] = []
    unused = set(names)
    for part in model, operator:
        taken = None
        if callable(part) and not isinstance(part, LinearOperator):
            accepted = inspect.signature(part).parameters
            takes_all = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
            taken = [name for name in names if takes_all or name in accepted]
            unused -= set(taken)
        builders.append(_builder(part, taken))
    if unused:
        raise InputError(
            f"neither the model nor the operator takes {', '.join(sorted(unused))}; give one of "
            "them as a function with that argument"
        )
    return builders


def _builder(part: Any, taken: list[str] | None) -> Callable[[Point], Any]:
    if taken is None:
        return lambda point: part
    return lambda point: part(**{name: point[name] for name in taken})


def _summarize(
    trials: _Trials, space: Space, best: Point, analysis: Any
) -> tuple[Tuning, list[str]]:
    criterion, points, chosen = trials.criterion, space.points(), trials.curve(best)
    assert chosen is not None
    curves = [trials.curve(point) for point in points]
    lambdas = sorted({lam for curve in curves if curve for lam in curve.grid})
    if len(points) == 1 and trials.grid is None:
        lambdas = sorted({*lambdas, *chosen.sums})
    cells = (curve.sums.get(lam) if curve else None for lam in lambdas for curve in curves)
    surface = surface_of({"lam": lambdas} | space.axes, cells, criterion)

    profiles: dict[str, Profile] = {
        "lam": {lam: criterion(chosen.sums.get(lam)) for lam in chosen.grid}
    }
    scores = [trials.score(point) for point in points]
    profiles |= {name: space.profile(name, scores) for name in space.axes}
    best, sums = {"lam": chosen.best} | best, chosen.sums[chosen.best]
    doubts = find_doubts(best, sums, criterion, profiles, trials.failures)
    if chosen.passed_over is not None:
        doubts.append(
            f"a lower minimum at lam = {chosen.passed_over:.4g} was passed over, since it nearly "
            "interpolates the data; give the values of λ to scan if the data are that exact"
        )
    said = doubts + notices(sums)
    return conclude(best, sums, criterion, surface, trials.failures, said, analysis), doubts
