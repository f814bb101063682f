"""The simulation of Turčičová, Mandel and Eben: errors of nested estimators from few samples.

Samples of p = 100 variables have the spectrum D = 30 exp(0.002 λ), where λ are the eigenvalues
of the Laplacian on the unit square with zero boundary values.
"""

import argparse
import warnings

import numpy as np
from matplotlib.figure import Figure

from sparsecov import SparsecovWarning, spectral

BASIS = spectral.RectangularBasis((10, 10), "sine", spacing=1 / 11)
TRUTH = spectral.SpectralCovariance(BASIS, log_spectrum=np.log(30) + 0.002 * BASIS.eigenvalues)
MODELS = ("sample", "diagonal", "exponential-floor", "exponential")
SIZES = (5, 10, 20, 40, 80)


def rms_errors(n_samples, repeats, rng):
    """Each model's root mean square of ‖D̂ - D‖ in the Frobenius norm."""
    identity = np.eye(BASIS.size)
    truth = TRUTH.matvec(identity)
    squares = dict.fromkeys(MODELS, 0.0)
    for _ in range(repeats):
        samples = TRUTH.sample(n_samples, rng=rng)
        for model in MODELS:
            # The truth has no floor, so half of the fits rightly warn that they find none.
            with warnings.catch_warnings(action="ignore", category=SparsecovWarning):
                fit = spectral.fit_spectrum(samples, model, basis=BASIS, mean=0)
            # The basis is orthonormal, so the norm is the same on the grid as in spectral space.
            squares[model] += np.sum((fit.covariance.matvec(identity) - truth) ** 2)
    return {model: np.sqrt(total / repeats) for model, total in squares.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("-o", "--output", default="spectral_hierarchy.png")
    options = parser.parse_args(arguments)

    rng = np.random.default_rng(0)
    rows = [rms_errors(size, options.repeats, rng) for size in SIZES]
    print("  N" + "".join(f"{model:>19}" for model in MODELS))
    for size, row in zip(SIZES, rows, strict=True):
        print(f"{size:>3}" + "".join(f"{row[model]:>19.2f}" for model in MODELS))

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for model in MODELS:
        ax.loglog(SIZES, [row[model] for row in rows], "o-", label=model)
    ax.set_xticks(SIZES, map(str, SIZES))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="samples N", ylabel="Frobenius error", title="p = 100, D = 30 exp(0.002 λ)")
    figure.legend(loc="outside lower center", ncols=len(MODELS), frameon=False)
    figure.savefig(options.output, dpi=100)


if __name__ == "__main__":
    main()
