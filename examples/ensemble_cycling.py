"""Cycle ten members of the Lorenz-96 model with nothing tuned, from a start that is far off.

python examples/ensemble_cycling.py [FIGURE.png]
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from lorenz96 import spun_up, step
from matplotlib.figure import Figure

import sparsecov

SIZE, N_MEMBERS, N_CYCLES, SIGMA_O = 120, 10, 150, 1.0


def main(figure_path: str = "ensemble-cycling.png") -> None:
    rng = np.random.default_rng(0)
    truth, lon = spun_up(SIZE, rng), np.arange(SIZE) * 360 / SIZE
    # The members agree with each other, and are all wrong. The ring is the equator.
    states = spun_up(SIZE, rng) + 0.1 * rng.standard_normal((N_MEMBERS, 1, SIZE))
    members = xr.DataArray(states, {"member": range(N_MEMBERS), "lat": [0.0], "lon": lon}, name="x")
    update, history = None, []
    for _ in range(N_CYCLES):
        truth, members = step(truth), members.copy(data=step(members.values))
        values = truth[::2] + SIGMA_O * rng.standard_normal(SIZE // 2)
        reports = pd.DataFrame({"lat": 0.0, "lon": lon[::2], "value": values})
        update = sparsecov.update_ensemble(members, reports, sigma_o=SIGMA_O, previous=update)
        members = update.members
        squares = (members.mean("member") - truth) ** 2, members.var("member", ddof=1)
        history.append([float(each.mean()) ** 0.5 for each in squares])

    error, spread = np.mean(history[50:], axis=0)
    print(
        f"after 50 cycles: error {error:.2f}, spread {spread:.2f}; the reports' error is {SIGMA_O}"
    )
    figure = Figure((6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(range(1, N_CYCLES + 1), history, label=["error of the mean", "spread"])
    axes.set(xlabel="cycle", ylabel="root mean square", ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(figure_path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
