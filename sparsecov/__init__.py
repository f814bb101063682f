"""Error covariances for data assimilation, from samples or residuals."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Names load on first use, so that `sparsecov --help` need not import SciPy.
_HOMES = {
    "ConvergenceError": "errors",
    "EstimationError": "errors",
    "InputError": "errors",
    "NoEstimateError": "errors",
    "SparsecovError": "errors",
    "SparsecovWarning": "errors",
    "Graph": "geometry.graph",
    "Grid": "geometry.grid",
    "Covariance": "covariance.base",
    "DenseCovariance": "covariance.dense",
    "DiagonalCovariance": "covariance.diagonal",
    "SparsePrecision": "covariance.precision",
    "fit_precision": "selection.fit",
    "fit_precision_to_covariance": "selection.fit",
    "PrecisionFit": "selection.result",
    "NeighborScan": "selection.result",
    "PrecisionEstimator": "selection.estimator",
    "fit_multiscale": "multiscale_fit",
    "MultiscaleFit": "multiscale.result",
    "MultiscaleCovariance": "covariance.multiscale",
    "Correlation": "covariance.correlation",
    "Parameter": "covariance.parameter",
    "IsotropicCovariance": "covariance.isotropic",
    "AnisotropicCovariance": "covariance.anisotropic",
    "LowRankCovariance": "covariance.lowrank",
    "TaperedCovariance": "covariance.tapered",
    "DiffusionCovariance": "covariance.diffusion",
    "RecursiveFilterCovariance": "covariance.recursive_filter",
    "WaveletCovariance": "covariance.wavelet",
    "averaged_covariance": "samples.averaging",
    "analyze": "assimilation.analyzing",
    "tune": "assimilation.tuning",
    "compare": "comparison.run",
    "open_field": "io.fields.as_xarray",
    "read_table": "io.tables",
    "select_neighbors": "selection.scan",
    "update_ensemble": "assimilation.updating",
    "EnsembleUpdate": "assimilation.update_result",
    "fill_gaps": "assimilation.filling",
    "FilledRecord": "assimilation.filled_record",
    "load": "io.model",
    "save": "io.model",
}
_SUBPACKAGES = ("analysis", "comparison", "gcv", "plot", "residuals", "spectral")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
