"""Exact tuning of λ with a sparse precision, in factorizations' time and against dense GCV."""

import numpy as np
import scipy.sparse as sp
from harness import Figure, arguments, best_time, peak_gb, report

from sparsecov import Grid, SparsePrecision, gcv
from sparsecov.analysis.operator import ObservationOperator
from sparsecov.analysis.posterior import PosteriorPrecision

NOISE = 0.5


def problem(shape, n_observations, order):
    """A field of unit variance with 4 (order 1) or 12 (order 2) neighbors, seen at random."""
    rng = np.random.default_rng(0)
    steps = [sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n) for n in shape[::-1]]
    root = sp.kronsum(*(step.T @ step for step in steps)) + 0.01 * sp.eye_array(np.prod(shape))
    precision = root if order == 1 else root @ root
    truth = SparsePrecision(precision).sample(rng=rng)[0]
    lat, lon = np.linspace(-60, 60, shape[0]), np.linspace(0, 200, shape[1])
    grid = Grid.from_mask(np.ones(shape, dtype=bool), lat=lat, lon=lon)
    places = rng.uniform(-60, 60, n_observations), rng.uniform(0, 200, n_observations)
    operator = ObservationOperator.from_grid(grid, *places).matrix
    values = operator @ truth / truth.std() + NOISE * rng.standard_normal(n_observations)
    return precision * truth.var(), operator, values


def timed_tuning(precision, operator, values, repeats, **options):
    """Everything from the bare matrix on: the checks, the ordering, the search, the analysis."""
    results = []

    def run():
        results.append(gcv.tune(SparsePrecision(precision), operator, values, **options))

    return best_time(run, repeats), results[-1]


def large(shape, n_observations, order, repeats):
    precision, operator, values = problem(shape, n_observations, order)
    posterior = PosteriorPrecision(precision, operator, sp.eye_array(n_observations))
    factorization = best_time(posterior.factor, 5)
    seconds, tuning = timed_tuning(precision, operator, values, repeats)
    name = f"{precision.shape[0]} cells, {n_observations} observations, {8 * order - 4} neighbors"
    return [
        Figure(f"{name}: one numeric factorization", factorization, "s"),
        Figure(f"{name}: exact tuning", seconds, "s"),
        Figure(f"{name}: exact tuning", seconds / factorization, "factorizations", at_most=100),
        Figure(f"{name}: lambda (true {NOISE**2})", tuning.lam),
    ]


def against_dense(shape, n_observations, repeats):
    parts = problem(shape, n_observations, 2)
    sparse_seconds, sparse = timed_tuning(*parts, repeats, solver="sparse")
    dense_seconds, dense = timed_tuning(*parts, 1, solver="dense")
    name = f"{parts[0].shape[0]} cells, {n_observations} observations, 12 neighbors"
    return [
        Figure(f"{name}: sparse", sparse_seconds, "s"),
        Figure(f"{name}: dense", dense_seconds, "s"),
        Figure(f"{name}: dense / sparse", dense_seconds / sparse_seconds, "times"),
        Figure(f"{name}: relative gap in lambda", abs(sparse.lam / dense.lam - 1), at_most=2e-3),
    ]


def main():
    options = arguments(__doc__).parse_args()
    big, small = ((250, 400), 10_000), ((80, 125), 4000)
    if options.quick:
        big, small = ((50, 80), 400), ((30, 40), 400)
    repeats = 1 if options.quick else 2
    figures = [*large(*big, 1, repeats), *large(*big, 2, repeats)]
    figures.append(Figure("peak memory so far", peak_gb(), "GB"))
    report([*figures, *against_dense(*small, repeats)], options)


if __name__ == "__main__":
    main()
