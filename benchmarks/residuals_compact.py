"""Memory and time of a likelihood fit to 50,000 simultaneous reports with compact support."""

import time

import numpy as np
import pandas as pd
from harness import Figure, arguments, peak_gb, report

from sparsecov.residuals import fit_residuals, simulate_residuals


def main():
    options = arguments(__doc__).parse_args()
    count = 3000 if options.quick else 50_000
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    # About 40 other reports lie within the support of each.
    truth = {"sigma_o": 1.0, "sigma_f": 2.0, "length_km": 100 * (50_000 / count) ** 0.5}
    places = pd.DataFrame({"lat": lat, "lon": lon})
    table = simulate_residuals(places, truth, "gaspari-cohn", rng=rng)
    start, cpu = time.perf_counter(), time.process_time()
    fit = fit_residuals(table, "gaspari-cohn")
    figures = [
        Figure("reports", count),
        Figure("fit, with standard errors", time.perf_counter() - start, "s"),
        Figure("the same in CPU time", time.process_time() - cpu, "s"),
        Figure("steps", fit.iterations),
        Figure("peak memory", peak_gb(), "GB"),
        Figure("one dense matrix would take", 8 * count**2 / 1e9, "GB"),
    ]
    for name, estimate in fit.parameters.items():
        error = abs(estimate.value - truth[name]) / estimate.standard_error
        figures.append(Figure(f"{name} from the truth", error, "standard errors", at_most=3.5))
    report(figures, options)


if __name__ == "__main__":
    main()
