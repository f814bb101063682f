"""Apply the operator covariances to 10⁶ cells: time and memory for each cell, beside 250,000."""

import time
import tracemalloc

import numpy as np
from harness import Figure, arguments, report
from scipy.ndimage import gaussian_filter

from sparsecov import DiffusionCovariance, Grid, RecursiveFilterCovariance, WaveletCovariance
from sparsecov.covariance.base import contents_of, from_contents, kind_of

LENGTH = 5.0  # cells


def ocean(side):
    """A wrapping grid with islands on a tenth of it, and side² cells of sea."""
    noise = np.random.default_rng(0).standard_normal((round(side / 0.9), side))
    relief = gaussian_filter(noise, 8, mode="wrap")
    return Grid.from_mask(relief <= np.sort(relief, axis=None)[side**2 - 1], periodic=True)


def models(grid):
    length = LENGTH * (1 + 0.2 * np.sin(2 * np.pi * grid.cell / grid.cell[-1]))
    yield DiffusionCovariance(grid, length)
    yield RecursiveFilterCovariance(grid, length)
    yield WaveletCovariance(grid, length)


def measure(model, clock, normalize):
    """Seconds to normalize, seconds for a product, and the most bytes held while applying it."""
    if not normalize:  # a product costs the same whatever the scaling
        model._scale = np.ones(model.size)
    start = clock()
    state = contents_of(model)
    normalizing = clock() - start
    arrays = {name: v[1] if isinstance(v, tuple) else v for name, v in state.items()}
    impulse = np.zeros(model.size)
    impulse[model.size // 2] = 1
    # From here on it is the model as a file gives it, and its own arrays are counted.
    tracemalloc.start()
    loaded = from_contents(kind_of(model), {name: np.copy(v)[()] for name, v in arrays.items()})
    variance = loaded.matvec(impulse) @ impulse
    assert abs(variance - 1) < 1e-6 if normalize else variance > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    vector = np.random.default_rng(0).standard_normal(model.size)
    return normalizing, shortest(lambda: loaded.matvec(vector), clock), peak


def shortest(function, clock):
    times = []
    for _ in range(3):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--cpu", action="store_true", help="measure CPU time, not wall time")
    parser.add_argument("--normalize", action="store_true", help="time that too; a minute more")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    small, large = map(ocean, (230, 300) if options.quick else (500, 1000))
    field = np.random.default_rng(0).standard_normal(large.shape)
    baseline = shortest(lambda: gaussian_filter(field, LENGTH), clock)
    figures = [Figure("SciPy's Gaussian filter, with no coasts", baseline, "s")]
    growth = large.size / small.size
    for first, second in zip(models(small), models(large), strict=True):
        _, seconds_before, peak_before = measure(first, clock, False)
        normalizing, seconds, peak = measure(second, clock, options.normalize)
        name, unit = kind_of(first), "× smaller grid"
        if options.normalize:
            figures.append(Figure(f"{name}: normalization, once", normalizing, "s"))
        figures += [
            Figure(f"{name}: product", seconds, "s"),
            Figure(f"{name}: product, beside that filter", seconds / baseline, "× filter"),
            Figure(f"{name}: time a cell", seconds / seconds_before / growth, unit, at_most=1.5),
            Figure(f"{name}: memory", peak / large.size, "bytes a cell"),
            Figure(f"{name}: memory a cell", peak / peak_before / growth, unit, at_most=1.1),
        ]
    report(figures, options)


if __name__ == "__main__":
    main()
