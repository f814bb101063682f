"""How often the 95% bars hold NOAA's daily maxima at withheld stations, by a model of `residuals`.

The background is the mean of the first 46 days, and the model is fitted to the departures of those
days. Each later day is analysed with a fifth of the stations withheld.
"""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from harness import Figure, arguments, data_file, report

import sparsecov
from sparsecov.assimilation.validation import withheld_scores
from sparsecov.cli.main import main as command


def main() -> None:
    options = arguments(__doc__).parse_args()
    warnings.simplefilter("ignore")
    table = pd.read_csv(data_file(options, "noaa_tmax.csv"))
    early = table["time"] <= sorted(table["time"].unique())[45]
    table["value"] -= table["station"].map(table[early].groupby("station")["value"].mean())
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source, path = Path(folder, "departures.csv"), Path(folder, "model.nc")
        table[early].to_csv(source, index=False)
        command(["residuals", str(source), "--resolution", "0.5", "-o", str(path)])
        model = sparsecov.load(path)
    days = [day for _, day in table[~early].dropna().groupby("time")][: 4 if options.quick else 99]
    scores = withheld_scores(
        pd.concat(
            sparsecov.analyze(model, day, withhold=0.2, rng=seed).feedback
            for seed, day in enumerate(days)
        )
    )
    figures = [
        Figure("withheld reports", scores["n_withheld"]),
        Figure("error of the background", scores["withheld_background_rms"], "°F"),
        Figure("error of the analysis", scores["withheld_rms"], "°F"),
        Figure("cover", 100 * scores["withheld_cover"], "%", at_least=92),
        Figure("cover", 100 * scores["withheld_cover"], "%", at_most=98),
    ]
    report(figures, options)


if __name__ == "__main__":
    main()
