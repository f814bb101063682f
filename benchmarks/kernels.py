"""The Hessian product and the selected inverse beside CHOMPACK's, on one matrix and ordering."""

import cases
import chompack
import cvxopt
import numpy as np
from harness import Figure, arguments, best_time, report

from sparsecov import Graph
from sparsecov.linalg.cholesky import SymbolicCholesky
from sparsecov.linalg.threads import all_threads, thread_count


def main() -> None:
    options = arguments(__doc__).parse_args()
    pattern = Graph.from_grid(cases.anomalies(cases.ersst(options))[0], 36)._pattern
    # The time depends on the pattern alone, so a Laplacian stands in for the fitted matrix.
    values = np.full(pattern.n_entries, -1.0)
    values[pattern.diagonal] = np.diff(pattern.adjacency()[0]) - 0.99
    direction = np.random.default_rng(0).standard_normal(pattern.n_entries)
    factor = SymbolicCholesky.for_many(pattern).factor(values)

    def theirs(entries: np.ndarray) -> cvxopt.spmatrix:
        return cvxopt.spmatrix(entries.tolist(), pattern.rows.tolist(), pattern.columns.tolist())

    symbolic = chompack.symbolic(theirs(values), p=cvxopt.matrix(factor.symbolic.order.tolist()))
    lower, change = (chompack.cspmatrix(symbolic) + theirs(v) for v in (values, direction))
    chompack.cholesky(lower)
    projected = lower.copy()
    chompack.projected_inverse(projected)

    def their_product() -> chompack.cspmatrix:
        product = change.copy()
        chompack.hessian(lower, projected, product, adj=None)
        return product

    # CHOMPACK gets whichever number of BLAS threads suits it.
    product_times, inverse_times = [], []
    for threads in {1, thread_count()}:
        with all_threads(threads):
            product_times.append(best_time(their_product, 5))
            inverse_times.append(best_time(lambda: chompack.projected_inverse(lower.copy()), 5))

    inverse = factor.selected_inverse()

    def invert_again() -> None:
        nonlocal inverse
        inverse = factor.selected_inverse(recycle=inverse)

    our_inverse = best_time(invert_again, 20)
    our_product = best_time(lambda: inverse.sandwich(direction), 40)
    diagonal = np.ravel(their_product().diag(reordered=False))
    np.testing.assert_allclose(inverse.sandwich(direction)[pattern.diagonal], diagonal, rtol=1e-6)
    report(
        [
            Figure("Hessian product", our_product, "s"),
            Figure("chompack.hessian", min(product_times), "s"),
            Figure("Hessian product: speed-up", min(product_times) / our_product, at_least=4),
            Figure("selected inverse, with the copy of the factor", our_inverse, "s"),
            Figure("chompack.projected_inverse", min(inverse_times), "s"),
            Figure("selected inverse: speed-up", min(inverse_times) / our_inverse),
        ],
        options,
    )


if __name__ == "__main__":
    main()
