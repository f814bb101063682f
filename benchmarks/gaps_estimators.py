"""Analyses of later months by a model fitted under clouds, beside that of the complete months.

The samples are ERSST's first 244 months in the tropical Pacific, of which clouds hide 30%.
"""

import warnings

import numpy as np
import xarray as xr
from cases import clouds
from harness import Figure, arguments, data_file, report

import sparsecov
from sparsecov.comparison.experiment import Experiment, Skill
from sparsecov.comparison.networks import Observing
from sparsecov.comparison.training import Training
from sparsecov.gaps.completion import complete_samples
from sparsecov.samples.field import Field
from sparsecov.samples.intake.stages import as_field

MONTHS, HIDDEN = 244, 0.3


def main() -> None:
    options = arguments(__doc__).parse_args()
    warnings.simplefilter("ignore", sparsecov.SparsecovWarning)
    sst = xr.open_dataset(data_file(options, "ersst_v3b.nc")).sst.squeeze(drop=True)
    sst = sst.sel(lat=slice(-36, 36), lon=slice(130, 280)).load()
    if options.quick:
        sst = sst.sel(lat=slice(-20, 20), lon=slice(180, 240))
    field, first = as_field(sst), sst[:MONTHS]
    later = field.take(np.arange(MONTHS, field.n_samples))
    networks = [each for seed in (1, 2, 3) for each in Observing().networks(field.layout, seed)]
    whole = as_field(first)
    drawn = complete_samples(
        first.where(~clouds(first.shape, HIDDEN, np.random.default_rng(0))), "fill"
    )
    variance = Training(whole, deseason=True, detrend=False).variance

    def skill(samples: Field) -> Skill:
        """Each model's background is its own samples' seasons, and the units are the same."""
        truth = Training(samples, deseason=True, detrend=False).climate.anomalies(later)
        model = sparsecov.fit_multiscale(samples, deseason=True).covariance
        return Experiment.of(truth, networks, variance, field.layout).skill(model)

    complete, filled = skill(whole), skill(drawn)
    bound = {"at_least": 0.92} if filled.coverage[0] < 0.95 else {"at_most": 0.98}
    figures = [
        Figure("share of the values that were drawn", drawn.share_drawn),
        Figure("error, complete months", complete.error[0]),
        Figure("error, cloudy months", filled.error[0]),
        Figure("error, cloudy over complete", filled.error[0] / complete.error[0], at_most=1.03),
        Figure("coverage, complete months", complete.coverage[0]),
        Figure("coverage, cloudy months", filled.coverage[0], **bound),
    ]
    report(figures, options)


if __name__ == "__main__":
    main()
