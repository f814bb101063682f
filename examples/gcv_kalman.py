"""Tune the model error Q = qI of an extended Kalman filter on Lorenz-96 (Wahba et al., eq. 4.3).

The truth is kicked by noise of variance 0.02 at each step, and all 40 variables are observed
with errors of 1. The black box is the whole filter, from the record of observations to their
analyzed values.
"""

import argparse

import lorenz96
import numpy as np
from matplotlib.figure import Figure

from sparsecov import gcv
from sparsecov.plot import plot_tuning

SIZE, SIGMA, TRUE_Q = 40, 1.0, 0.02
CANDIDATES = np.logspace(-3, 0, 10)


class Experiment:
    def __init__(self, seed, cycles=200):
        self.rng = rng = np.random.default_rng(seed)
        states = [lorenz96.spun_up(SIZE, rng)]
        for _ in range(cycles):
            states.append(lorenz96.step(states[-1]) + TRUE_Q**0.5 * rng.standard_normal(SIZE))
        self.start = states[0] + 0.5 * rng.standard_normal(SIZE)
        self.truth = np.array(states[1:])
        self.data = self.truth + SIGMA * rng.standard_normal(self.truth.shape)

    def filter(self, data, q):
        """The black box: the analysis at every time."""
        identity = np.eye(SIZE)
        state, covariance, analyses = self.start, 0.25 * identity, []
        for observed in data:
            jacobian = lorenz96.step_adjoint(state, identity)
            state = lorenz96.step(state)
            covariance = jacobian @ covariance @ jacobian.T + q * identity
            gain = np.linalg.solve(covariance + SIGMA**2 * identity, covariance)
            state = state + gain @ (observed - state)
            covariance = SIGMA**2 * (gain + gain.T) / 2
            analyses.append(state)
        return np.array(analyses)

    def tune(self):
        options = {"sigma_o": SIGMA, "n_probes": 2, "refine": True, "rng": self.rng}
        return gcv.tune_black_box(self.filter, self.data, parameters={"q": CANDIDATES}, **options)

    def risk(self, q):
        return np.mean((self.filter(self.data, q) - self.truth) ** 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", default="gcv_kalman.png")
    options = parser.parse_args()
    experiment = Experiment(options.seed)
    tuning = experiment.tune()
    risks = np.array([experiment.risk(q) for q in CANDIDATES])
    print(tuning)
    print(f"Analysis error {experiment.risk(**tuning.parameters) ** 0.5:.4f} with the tuned q,")
    print(f"and {experiment.risk(TRUE_Q) ** 0.5:.4f} with the true q = {TRUE_Q}.")
    figure = Figure((6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    ax.plot(CANDIDATES, risks + SIGMA**2, ":", color="C1", label="analysis error + σ²")
    plot_tuning(tuning, ax=ax).set_title(f"Model error of a Kalman filter; true q = {TRUE_Q}")
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
