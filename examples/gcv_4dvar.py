"""Tune a strong-constraint 4D-Var on Lorenz-96 by partial GCV (Wahba et al., eqs. 4.9, 4.10).

The truth has model error, which the strong constraint ignores. To make up for it, the error
variance of an observation grows by `growth` for each step that it lies before the window's end.
That growth and the weight λ of the background are chosen for the best analysis at the end, so
only the last observations are perturbed and scored.
"""

import argparse

import lorenz96
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

from sparsecov import gcv
from sparsecov.plot import plot_tuning

SIZE, STEPS, SIGMA, MODEL_ERROR, BACKGROUND_ERROR = 1000, 8, 1.0, 0.25, 0.3
CANDIDATES = {"lam": np.logspace(-2, 1, 4), "growth": np.logspace(-2, 1, 5)}


class Experiment:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        states = [lorenz96.spun_up(SIZE, rng)]
        for _ in range(STEPS):
            states.append(lorenz96.step(states[-1]) + MODEL_ERROR * rng.standard_normal(SIZE))
        self.truth = np.array(states)
        self.background = states[0] + BACKGROUND_ERROR * rng.standard_normal(SIZE)
        self.data = self.truth + SIGMA * rng.standard_normal(self.truth.shape)

    def trajectory(self, start):
        states = [start]
        for _ in range(STEPS):
            states.append(lorenz96.step(states[-1]))
        return np.array(states)

    def cost(self, start, data, lam, growth):
        """Half the cost of eq. 4.9, and its gradient."""
        states, departure = self.trajectory(start), start - self.background
        weighted = (states - data) / (SIGMA**2 + growth * np.arange(STEPS, -1, -1))[:, None]
        gradient = weighted[-1]
        for time in reversed(range(STEPS)):
            gradient = lorenz96.step_adjoint(states[time], gradient) + weighted[time]
        value = np.vdot(weighted, states - data) + lam * departure @ departure
        return value / 2, gradient + lam * departure

    def four_d_var(self, data, lam, growth):
        """The black box: the trajectory after at most 30 steps of L-BFGS."""
        options = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 30}}
        return self.trajectory(
            minimize(self.cost, self.background, (data, lam, growth), **options).x
        )

    def tune(self):
        last = np.arange(STEPS + 1)[:, None] == STEPS
        options = {"sigma_o": SIGMA, "subset": last, "n_probes": 2, "rng": self.rng}
        return gcv.tune_black_box(self.four_d_var, self.data, parameters=CANDIDATES, **options)

    def risk(self, lam, growth):
        """The mean-square error at the end of the window."""
        return np.mean((self.four_d_var(self.data, lam, growth)[-1] - self.truth[-1]) ** 2)

    def least_risk(self):
        return min(self.risk(lam, g) for lam in CANDIDATES["lam"] for g in CANDIDATES["growth"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", default="gcv_4dvar.png")
    options = parser.parse_args()
    experiment = Experiment(options.seed)
    tuning = experiment.tune()
    print(tuning)
    print("Root mean-square error at the end of the window:")
    print(f"  tuned               {experiment.risk(**tuning.parameters) ** 0.5:.4f}")
    print(f"  best on the grid    {experiment.least_risk() ** 0.5:.4f}")
    print(f"  model error ignored {experiment.risk(BACKGROUND_ERROR**-2, 0.0) ** 0.5:.4f}")
    figure = Figure((6.4, 4.2), layout="constrained")
    plot_tuning(tuning, ax=figure.subplots())
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
