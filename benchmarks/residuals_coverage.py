"""How often the 95% intervals of residual fits cover the truth, by seeded Monte Carlo."""

import warnings

import numpy as np
import pandas as pd
from harness import Figure, arguments, report

from sparsecov.residuals import ErrorModel, fit_residuals, monte_carlo, simulate_residuals

SCALAR = {"sigma_o": 1.0, "sigma_f": 2.0, "length_km": 300.0}
LEVELS = SCALAR | {"sigma_f[850]": 1.5, "length_km[850]": 250, "vertical_o": 0.3, "vertical_f": 0.6}
WIND = {"sigma_o": 1.0, "sigma_rotational": 2.5, "length_rotational_km": 600.0}
WIND |= {"sigma_divergent": 1.5, "length_divergent_km": 400.0}
CASES = {
    "fixed network": ({}, SCALAR, {}),
    "gaps": ({"gaps": 0.25}, SCALAR, {}),
    "moving platforms": ({"moving": True, "times": 15}, SCALAR, {}),
    "two levels": ({"levels": [500, 850]}, LEVELS, {}),
    "winds": ({}, WIND, {}),
    "station means, gaps": ({"gaps": 0.25}, SCALAR, {"bias": "station"}),
    "linear bias": ({}, SCALAR, {"bias": "linear"}),
    "successive corrections": ({}, SCALAR, {"bias": "successive"}),
    "pairwise": ({"gaps": 0.1}, SCALAR, {"method": "pairwise"}),
    "gcv": ({}, SCALAR, {"method": "gcv"}),
    "hl": ({}, SCALAR, {"method": "hl"}),
}


def network(stations=60, times=40, gaps=0.0, moving=False, levels=None):
    rng = np.random.default_rng(0)
    time, station = np.divmod(np.arange(stations * times), stations)
    place = rng.uniform([30, -15], [55, 15], (len(time) if moving else stations, 2))
    lat, lon = (place if moving else place[station]).T
    table = pd.DataFrame({"time": time, "station": station, "lat": lat, "lon": lon})
    if levels:
        table = table.merge(pd.DataFrame({"level": levels}), how="cross")
    return table[rng.random(len(table)) >= gaps]


def main():
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    figures = []
    for name, (layout, truth, choices) in CASES.items():
        model = ErrorModel(winds=truth is WIND)
        table = simulate_residuals(network(**layout), truth, model, rng=1)
        fit = fit_residuals(table, model, **choices)
        check = monte_carlo(fit, 5 if options.quick else options.replicates, rng=2)
        summary = check.summary
        offset = ((summary["mean"] - summary.truth) / summary.spread).abs().max()
        figures += [
            Figure(f"{name}: mean coverage", 100 * summary.coverage.mean(), "%"),
            Figure(f"{name}: least coverage", 100 * summary.coverage.min(), "%"),
            Figure(f"{name}: largest bias", offset, "spreads"),
            Figure(f"{name}: failed fits", check.n_failed, at_most=0),
        ]
    report(figures, options)


if __name__ == "__main__":
    main()
