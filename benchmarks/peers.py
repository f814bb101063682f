"""The fit beside the paper's algorithm in plain SciPy, and beside other packages.

All get the same standardized anomalies of the equatorial Pacific. The R packages come from
Debian (r-cran-glasso, r-cran-ggm) and graphite-maps from PyPI; each runs with its defaults.
graphite-maps overwrites scikit-sparse with a copy of its own, so install it in another
environment, and name that one's interpreter in GRAPHITE_PYTHON.
"""

import contextlib
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cases
import numpy as np
import scipy.linalg
from harness import Figure, arguments, best_time, report

from sparsecov import Graph, fit_precision
from sparsecov.linalg.threads import all_threads

R_FRAME = """
n <- {n}
S <- matrix(readBin("S", "double", n * n), n)
A <- matrix(readBin("A", "double", n * n), n)
dimnames(S) <- dimnames(A) <- list(1:n, 1:n)
suppressMessages(library({package}))
seconds <- system.time(K <- {call})[["elapsed"]]
writeBin(c(seconds, K), "K")
"""
R_CALLS = {
    "glasso": "glasso(S, rho = 0, zero = which(A == 0 & upper.tri(A), arr.ind = TRUE))$wi",
    "ggm": "solve(fitConGraph(A, S, {count})$Shat)",
}
GRAPHITE = """
import time, networkx, numpy as np
from graphite_maps.precision_estimation import fit_precision_cholesky
X = np.fromfile("X").reshape({count}, {n})
graph = networkx.from_numpy_array(np.fromfile("A").reshape({n}, {n}))
start = time.perf_counter()
K = fit_precision_cholesky(X, graph, use_tqdm=False)[0]
np.append(time.perf_counter() - start, K.toarray()).tofile("K")
"""


def papers_algorithm(covariance: np.ndarray, graph: Graph) -> np.ndarray:
    """Section 5.1: dense Newton steps from the identity, halved until the cost falls."""
    p, q = graph._pattern.rows, graph._pattern.columns

    def cost(precision: np.ndarray) -> float:
        with contextlib.suppress(np.linalg.LinAlgError):
            logdet = 2 * np.log(np.linalg.cholesky(precision).diagonal()).sum()
            return np.sum(covariance * precision) - logdet
        return math.inf

    precision = np.eye(graph.n)
    while True:
        sigma = np.linalg.inv(precision)
        gradient = 2 * (covariance - sigma)[p, q]
        at_p, at_q = sigma[p], sigma[q]
        hessian = 2 * (at_p[:, p] * at_q[:, q] + at_p[:, q] * at_q[:, p])
        step = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), gradient)
        if -gradient @ step < 1e-10:
            return precision
        change = np.zeros_like(precision)
        change[p, q] = step
        change, before = change + change.T, cost(precision)
        while cost(precision + change) > before:
            change /= 2
        precision = precision + change


def peer(command: list[str], folder: str, n: int, limit: float) -> tuple[float, np.ndarray] | None:
    try:
        subprocess.run(command, cwd=folder, check=True, timeout=limit, stdout=subprocess.DEVNULL)
    except subprocess.TimeoutExpired:
        return None
    numbers = np.fromfile(Path(folder, "K"))
    return numbers[0], numbers[1:].reshape(n, n)


def compare(samples: np.ndarray, graph: Graph, limit: float) -> list[Figure]:
    (count, n), figures = samples.shape, []
    covariance, pattern = samples.T @ samples / count, graph._pattern

    def judge(who: str, seconds: float, precision: np.ndarray) -> None:
        name, precision = f"{graph.neighbors} neighbors, {who}", (precision + precision.T) / 2
        mismatch = np.abs(np.linalg.inv(precision) - covariance)[pattern.rows, pattern.columns]
        eigenvalues = np.linalg.eigvalsh(precision)
        figures.append(Figure(f"{name}: time", seconds, "s"))
        figures.append(Figure(f"{name}: mismatch", mismatch.max()))
        if eigenvalues[0] <= 0:
            figures.append(Figure(f"{name}: negative eigenvalues", int(np.sum(eigenvalues <= 0))))
            return
        deviance = np.sum(covariance * precision) + np.log(2 * np.pi / eigenvalues).sum()
        figures.append(Figure(f"{name}: log-likelihood", -count / 2 * deviance))

    ours = best_time(lambda: fit_precision(samples, graph), 5)
    judge("sparsecov", ours, fit_precision(samples, graph).precision.toarray())
    with all_threads(1):
        start = time.perf_counter()
        precision = papers_algorithm(covariance, graph)
        plain = time.perf_counter() - start
    judge("the paper's algorithm", plain, precision)
    target = 30 if graph.neighbors == 12 else None
    name = f"{graph.neighbors} neighbors: speed-up over the paper's algorithm"
    figures.append(Figure(name, plain / ours, at_least=target))

    commands = {
        package: [
            "Rscript",
            "-e",
            R_FRAME.format(n=n, package=package, call=call.format(count=count)),
        ]
        for package, call in R_CALLS.items()
    }
    if python := os.environ.get("GRAPHITE_PYTHON"):
        commands["graphite-maps"] = [python, "-c", GRAPHITE.format(n=n, count=count)]
    else:
        print("graphite-maps is left out: GRAPHITE_PYTHON is not set", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        for file, array in ("S", covariance), ("X", samples), ("A", graph.adjacency.toarray()):
            array.tofile(Path(folder, file))
        for who, command in commands.items():
            if result := peer(command, folder, n, limit):
                judge(who, *result)
            else:
                figures.append(
                    Figure(f"{graph.neighbors} neighbors, {who}: stopped at", limit, "s")
                )
    return figures


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--limit", type=float, default=60, help="seconds allowed to each peer")
    options = parser.parse_args()
    mask, samples = cases.anomalies(cases.pacific(options))
    samples /= samples.std(axis=0)
    limit = min(options.limit, 10) if options.quick else options.limit
    figures = [Figure("cells", samples.shape[1])]
    for neighbors in 4, 12:
        figures += compare(samples, Graph.from_grid(mask, neighbors), limit)
    report(figures, options)


if __name__ == "__main__":
    main()
