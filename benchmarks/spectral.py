"""Fit decay models to 50 fields of 1,000 × 1,000, beside the time of their transforms alone."""

import time
import warnings
from functools import partial

import numpy as np
import scipy.fft
import xarray as xr
from harness import Figure, arguments, report

from sparsecov import spectral
from sparsecov.linalg.threads import thread_count

N_SAMPLES = 50
TRANSFORMS = {
    "cosine": scipy.fft.dctn,
    "sine": partial(scipy.fft.dstn, type=1),
    "fourier": scipy.fft.rfftn,
}


def shortest(functions, clock, repeats=3):
    """Each function's least time. They take turns, so that a slow spell falls on all alike."""
    times = np.empty((repeats, len(functions)))
    for repeat, index in np.ndindex(times.shape):
        start = clock()
        functions[index]()
        times[repeat, index] = clock() - start
    return times.min(axis=0)


def transform_each(fields, kind):
    """One field at a time and in one buffer, which is faster than all in one call."""
    buffer = np.empty(fields.shape[1:])
    for field in fields:
        if kind != "fourier":  # which cannot work in place
            buffer[:] = field
            field = buffer
        TRANSFORMS[kind](field, norm="ortho", workers=thread_count(), overwrite_x=field is buffer)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--cpu", action="store_true", help="measure CPU time, not wall time")
    options = parser.parse_args()
    warnings.filterwarnings(
        "ignore", "the fitted spectrum holds"
    )  # some models are wrong by design
    clock = time.process_time if options.cpu else time.perf_counter
    side = 200 if options.quick else 1000
    basis = spectral.RectangularBasis((side, side), "cosine")
    truth = spectral.SpectralCovariance(basis, log_spectrum=1.5 * basis.eigenvalues)
    fields = np.empty((N_SAMPLES, side, side))
    for seed, field in enumerate(fields):
        field[:] = truth.sample(rng=seed).reshape(side, side)

    fit = spectral.fit_spectrum(fields, "exponential")
    miss = abs(fit.parameters["alpha"].value - 1.5) / fit.parameters["alpha"].standard_error
    figures = [Figure("error of alpha", miss, "standard errors", at_most=4)]

    figures += measure(fields, "cosine", ("exponential", "powerlaw"), clock)
    figures += measure(fields, "sine", ("exponential",), clock)
    figures += measure(fields, "fourier", ("exponential",), clock)
    figures += measure(fields, "cosine", ("exponential",), clock, labelled=True)[1:]
    rng = np.random.default_rng(0)
    for field in fields:
        field += 0.01 * rng.standard_normal(field.shape)
    figures += measure(fields, "cosine", ("exponential-floor", "matern"), clock)[1:]
    report(figures, options)


def measure(fields, kind, models, clock, labelled=False):
    given = xr.DataArray(fields, dims=("member", "y", "x")) if labelled else fields
    label = f"{kind}, from xarray" if labelled else kind
    fits = [partial(spectral.fit_spectrum, given, model, basis=kind) for model in models]
    baseline, *times = shortest([partial(transform_each, fields, kind), *fits], clock)
    return [
        Figure(f"{kind}: transforms alone", baseline, "s"),
        *(
            Figure(f"{label}: fit of {model}", seconds / baseline, "× transforms", at_most=2)
            for model, seconds in zip(models, times, strict=True)
        ),
    ]


if __name__ == "__main__":
    main()
