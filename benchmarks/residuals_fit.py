"""Maximum likelihood on srft_omf.csv beside plain SciPy, and beside R's fields.

fields takes repeated times only from a network without gaps, so that comparison uses the
stations that report every day, with a constant mean and a Matérn correlation.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Figure, arguments, best_time, data_file, report
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sparsecov.geometry.sphere import cartesian_km
from sparsecov.residuals import fit_residuals

FIELDS = """
suppressMessages(library(fields))
data <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
seconds <- system.time(fit <- mKrigMLEJoint(
    data[, 1:3], data[, -(1:3)], mKrig.args = list(m = 1),
    cov.args = list(Covariance = "Matern", smoothness = 1.5),
    cov.params.start = list(aRange = 100, lambda = 1), reltol = 1e-8))[["elapsed"]]
cat(seconds, fit$summary[["tau"]], sqrt(fit$summary[["sigma2"]]), fit$summary[["aRange"]])
"""


def plain_scipy(table):
    """Dense eq. 31 under Nelder-Mead with its default tolerances; distances are computed once."""
    days = []
    for _, rows in table.groupby("time"):
        points = cartesian_km(rows.lat, rows.lon)
        days.append((cdist(points, points, "sqeuclidean"), rows.value.to_numpy()))

    def cost(logarithms):
        sigma_o, sigma_f, length = np.exp(logarithms)
        total = 0.0
        for squares, values in days:
            matrix = sigma_f**2 / (1 + squares * (0.5 / length**2))
            matrix[np.diag_indices(len(values))] += sigma_o**2
            factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            total += 2 * np.log(factor[0].diagonal()).sum()
            total += values @ cho_solve(factor, values, check_finite=False)
        return total / len(days)

    half = np.sqrt((table.value**2).mean() / 2)
    return minimize(cost, np.log([half, half, 100.0]), method="Nelder-Mead")


def beside_scipy(table, repeats):
    fit = fit_residuals(table)
    cpu = time.process_time()
    ours = best_time(lambda: fit_residuals(table), repeats)
    start, cpu_start = time.perf_counter(), time.process_time()
    baseline = plain_scipy(table)
    theirs = time.perf_counter() - start
    cpu_ratio = (time.process_time() - cpu_start) / (cpu_start - cpu) * repeats
    return [
        *(Figure(name, parameter.value) for name, parameter in fit.parameters.items()),
        Figure("our fit, with standard errors", ours, "s"),
        Figure("SciPy baseline", theirs, "s"),
        Figure("SciPy baseline's evaluations", baseline.nfev),
        Figure("our cost less the baseline's", fit.cost - baseline.fun, at_most=1e-6),
        Figure("speed-up over SciPy", theirs / ours, "times", at_least=8),
        Figure("the same in CPU time", cpu_ratio, "times"),
    ]


def beside_fields(table):
    daily = table.pivot_table("value", ["lat", "lon"], "time").dropna()
    complete = daily.stack().rename("value").reset_index()
    points = cartesian_km(*(daily.index.get_level_values(name) for name in ("lat", "lon")))
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "fit.R")
        np.savetxt(data, np.hstack([points, daily]), delimiter=",")
        script.write_text(FIELDS)
        run = subprocess.run(["Rscript", script, data], stdout=subprocess.PIPE, check=True)
    theirs, *estimates = map(float, run.stdout.split())
    ours = best_time(lambda: fit_residuals(complete, "soar", bias="constant"))
    values = fit_residuals(complete, "soar", bias="constant").to_pandas().value[:3]
    return [
        Figure("places without gaps", len(daily)),
        Figure("our fit of those", ours, "s"),
        Figure("fields' fit of those", theirs, "s"),
        Figure("speed-up over fields", theirs / ours, "times"),
        Figure("largest relative difference", np.abs(values / estimates - 1).max(), at_most=0.01),
    ]


def main():
    options = arguments(__doc__).parse_args()
    table = pd.read_csv(data_file(options, "srft_omf.csv"))
    if options.quick:
        table = table[(table.time <= "2004-01-06") & (table.lat > 48)]
    report(beside_scipy(table, 1 if options.quick else 2) + beside_fields(table), options)


if __name__ == "__main__":
    main()
