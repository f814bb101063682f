"""Local interpolation beside gridpp, and the exact analysis in units of its own factorization."""

import time
from unittest import mock

import gridpp
import numpy as np
import scipy.sparse as sp
from harness import Figure, arguments, best_time, peak_gb, report
from scipy.spatial import KDTree

from sparsecov import Grid, SparsePrecision
from sparsecov.analysis import ObservationOperator, local_interpolation, optimal_interpolation
from sparsecov.analysis.posterior import PosteriorPrecision
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.geometry.sphere import EARTH_RADIUS_KM, cartesian_km
from sparsecov.linalg.cholesky import SymbolicCholesky
from sparsecov.linalg.threads import thread_count

LENGTH_KM, ERROR_VARIANCE, SELECTED = 30.0, 0.25, 20
TIE_KM = 0.005
# gridpp's sphere has the Earth's equatorial radius.
GRIDPP_METERS_PER_KM = 6378137.0 / EARTH_RADIUS_KM


def square_grid(side: int) -> Grid:
    """Cells of about 2.5 km around 50°N."""
    steps = np.arange(side) - side / 2
    return Grid.from_mask(np.ones((side, side)), lat=50 + steps / 44, lon=10 + steps / 28)


def scattered(grid: Grid, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    return [rng.uniform(axis.min(), axis.max(), count) for axis in grid.lat_lon()]


def local_figures(side: int, count: int, radius_km: float, centered: bool) -> list[Figure]:
    """gridpp takes correlations at the observations, and we interpolate them from the cells.

    The two are the same problem only for observations at cell centers, and for a radius at
    which the correlation has died away.
    """
    rng = np.random.default_rng(0)
    grid = square_grid(side)
    grid_lat, grid_lon = (np.array(degrees) for degrees in grid.lat_lon())
    lat, lon = scattered(grid, count, rng)
    if centered:
        cells = rng.choice(grid.size, count, replace=False)
        lat, lon = grid_lat.flat[cells], grid_lon.flat[cells]
    values = np.sin(4 * lat) * np.cos(3 * lon) + ERROR_VARIANCE**0.5 * rng.standard_normal(count)
    results = {}

    def ours() -> None:
        results["ours"] = local_interpolation(
            IsotropicCovariance(Correlation("gaussian", LENGTH_KM), grid=grid),
            ObservationOperator.from_grid(grid, lat, lon, method="nearest" if centered else "auto"),
            values,
            error_variance=ERROR_VARIANCE,
            max_observations=SELECTED,
            radius_km=radius_km,
        ).analysis

    # gridpp's search trees are built outside its time, and it is not asked for variances.
    gridpp.set_omp_threads(thread_count())
    scales = LENGTH_KM * GRIDPP_METERS_PER_KM, 0, 0, radius_km * GRIDPP_METERS_PER_KM
    problem = (
        gridpp.Grid(grid_lat, grid_lon),
        np.zeros(grid.shape),
        gridpp.Points(lat, lon),
        values,
        np.full(count, ERROR_VARIANCE),
        np.zeros(count),
        gridpp.BarnesStructure(*scales),
        SELECTED,
    )

    def theirs() -> None:
        results["theirs"] = gridpp.optimal_interpolation(*problem).ravel()

    our_time, their_time = best_time(ours, 2), best_time(theirs, 2)
    difference = np.abs(results["ours"] - results["theirs"])
    # gridpp works in single precision, and so may select otherwise where distances nearly tie.
    cells = cartesian_km(grid_lat, grid_lon).reshape(-1, 3)
    distance = KDTree(cartesian_km(lat, lon)).query(cells, SELECTED + 1)[0]
    gaps = np.minimum(distance[:, -1] - distance[:, -2], np.abs(distance - radius_km).min(axis=1))
    clear = gaps > TIE_KM
    name = f"local, {count} observations {'at centers' if centered else 'anywhere'}"
    return [
        Figure(f"{name}: sparsecov", our_time, "s"),
        Figure(f"{name}: gridpp", their_time, "s"),
        Figure(f"{name}: speed-up", their_time / our_time, "times", at_least=2),
        Figure(f"{name}: cells without a tie", 100 * clear.mean(), "%"),
        Figure(
            f"{name}: their largest difference",
            difference[clear].max(),
            "sigma_b",
            at_most=1e-3 if centered else None,
        ),
    ]


def exact_figures(side: int) -> list[Figure]:
    rng = np.random.default_rng(1)
    grid = square_grid(side)
    line = sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    prior = SparsePrecision(sp.kronsum(line, line), grid=grid)
    count = grid.size // 10
    operator = ObservationOperator.from_grid(grid, *scattered(grid, count, rng))
    values = rng.standard_normal(count)
    orderings = []

    def timed_ordering(*given: object, **options: object) -> SymbolicCholesky:
        start = time.perf_counter()
        symbolic = SymbolicCholesky(*given, **options)
        orderings.append(time.perf_counter() - start)
        return symbolic

    with mock.patch("sparsecov.analysis.posterior.SymbolicCholesky", timed_ordering):
        start = time.perf_counter()
        result = optimal_interpolation(prior, operator, values, error_variance=ERROR_VARIANCE)
        after_ordering = time.perf_counter() - start - sum(orderings)
    peak = peak_gb()
    unit = np.eye(1, grid.size, grid.size // 2 + side // 2)[0]
    mismatch = abs(result.covariance.matvec(unit) @ unit / (result.variance @ unit) - 1)
    del result
    errors = sp.eye_array(count) / ERROR_VARIANCE
    system = PosteriorPrecision(prior.precision, operator.matrix, errors)
    factorization = best_time(system.factor)
    name = f"exact, {grid.size} cells, {count} observations"
    return [
        Figure(f"{name}: ordering", sum(orderings), "s"),
        Figure(f"{name}: one factorization", factorization, "s"),
        Figure(f"{name}: all but the ordering", after_ordering, "s"),
        Figure(f"{name}: ratio", after_ordering / factorization, "factorizations", at_most=10),
        Figure(f"{name}: a variance against a solve", mismatch, "relative", at_most=1e-10),
        Figure(f"{name}: peak memory", peak, "GB"),
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["local", "exact"], help="run one of the two parts")
    options = parser.parse_args()
    figures = [Figure("threads", thread_count())]
    if options.only != "local":
        figures += exact_figures(200 if options.quick else 1000)
    if options.only != "exact":
        side = 120 if options.quick else 400
        figures += local_figures(120, 300, 200.0, centered=True)
        for share in 50, 500:
            figures += local_figures(side, side**2 // share, 100.0, centered=False)
    report(figures, options)


if __name__ == "__main__":
    main()
