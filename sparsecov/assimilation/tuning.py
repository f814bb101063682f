"""`sparsecov.tune`: the weight of a model against a table of observations, and their error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sparsecov import gcv
from sparsecov._arrays import Seed
from sparsecov._atomic import PathLike
from sparsecov.assimilation.background import paths_in
from sparsecov.assimilation.observations import Observations
from sparsecov.assimilation.placing import unlike_quantities
from sparsecov.assimilation.preparing import prepare
from sparsecov.covariance.base import Covariance, copy_with, layout_of
from sparsecov.covariance.isotropic import IsotropicCovariance, on_grid
from sparsecov.covariance.scaled import inflated, placed_like
from sparsecov.covariance.sums import SumCovariance
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import together


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelTuning(gcv.Tuning):
    """A `Tuning` that can give the tuned model."""

    _observations: Observations
    _untuned: Covariance
    _known_sigma_o: float | None
    _input_files: str

    @cached_property
    def covariance(self) -> Covariance:
        """(σ²/λ)Σ, with σ in its attrs, so that `analyze` gives the tuned analysis and variance."""
        stated, model = self._observations.stated, self._untuned
        # An error that the user calls known is kept, since `analyze` may be given it again.
        sigma = self._known_sigma_o or (1.0 if self.criterion == "unbiased_risk" else self.sigma_o)
        shape = {name: value for name, value in self.parameters.items() if name != "lam"}
        if shape:
            model = placed_like(_family(model, shape)(**shape), model)
        record = {
            "lambda": self.lam,
            **shape,
            "inflation": sigma**2 / self.lam,
            "errors": stated,
            "error_factor": 1.0 if stated == "common" else sigma,
            "criterion": self.criterion,
            "effective_dof": self.effective_dof,
            "n_used": self.n_used,
            "warnings": list(self.warnings),
        }
        model = copy_with(inflated(model, sigma**2 / self.lam))
        # The figures of the first fit, such as its likelihood, do not hold for this matrix.
        model.attrs = {"estimator": "tune", "input_files": self._input_files, "tuning": record}
        if stated == "common":
            model.attrs["parameters"] = {"sigma_o": {"value": sigma}}
        return model


def tune(
    model: Covariance | PathLike,
    observations: Any,
    *,
    background: Any = None,
    background_var: str | Mapping[str, str] | None = None,
    sel: Mapping[str, Any] | Sequence[str] | None = None,
    sigma_o: float | Mapping[str, float] | None = None,
    error_model: Covariance | PathLike | None = None,
    observes: Mapping[str, str] | None = None,
    interpolation: str = "auto",
    lam: float | Sequence[float] | None = None,
    length_km: Sequence[float] | None = None,
    share: Sequence[float] | None = None,
    criterion: Any = "gcv",
    trace: Any = "exact",
    n_probes: int | None = None,
    distribution: str | None = None,
    solver: Any = "auto",
    rng: Seed = 0,
    comm: Comm = None,
    **table: Any,
) -> ModelTuning:
    """Tune a model's weight against a table of observations, as the command `sparsecov tune` does.

    Args:
        model, observations, background, background_var, sel: as for `analyze`.
        sigma_o, error_model, observes, interpolation: as for `analyze`.
        lam: where to look for λ, which multiplies the precision; by default found from the data.
        length_km: where to look for the length scale of an isotropic model.
        share: where to look, between 0 and 1, for the first term's share of a sum's weights.
        criterion, trace, n_probes, distribution, solver, rng, comm: as for `gcv.tune`.
        **table: the options of `read_table` that choose and parse rows, such as `where`.

    Returns:
        A `gcv.Tuning` with one more attribute. `covariance` is the tuned model, which carries
        the observations' error to `analyze` and through `save`.

    Raises:
        InputError: if a file or an option cannot be used, or no observation can.

    Examples:
        >>> grid = sparsecov.Grid.from_mask(np.ones((2, 2), bool), lat=[40, 41], lon=[0, 1])
        >>> model = sparsecov.DiagonalCovariance(np.ones(4), grid=grid)
        >>> reports = pd.DataFrame({"lat": 40.0, "lon": [0, 0, 1, 1], "value": [3, 4, -1, -2]})
        >>> tuned = sparsecov.tune(model, reports).covariance
        >>> sparsecov.analyze(tuned, reports).n_used
        4
    """
    probing: dict[str, Any] = _given(n_probes=n_probes, distribution=distribution)
    if probing and trace == "exact":
        flag = next(iter(probing)).replace("_", "-")
        raise InputError(f"--{flag} needs --trace random or --trace hutch++")
    with together(comm):
        covariance, state, reports = prepare(
            model,
            observations,
            background=background,
            background_var=background_var,
            sel=sel,
            sigma_o=sigma_o,
            error_model=error_model,
            observes=observes,
            interpolation=interpolation,
            table=table,
        )
        common = reports.stated == "common"
        if common and (unlike := unlike_quantities(layout_of(covariance), reports.operator)):
            raise InputError(
                f"one error cannot serve {', '.join(unlike)}, whose units differ; give each its "
                f"own, as in --sigma-o {unlike[0]}=S, and tune finds a factor on them all"
            )
    # A common error stays out of S, so that λ means the same with `sigma_o` and without.
    known: Any = sigma_o if common else None
    if common and known is None and criterion == "unbiased_risk":
        raise InputError("the unbiased risk needs the observations' error; give --sigma-o")
    shape = _given(length_km=length_km, share=share)
    tuning = gcv.tune(
        _family(covariance, shape) if shape else covariance,
        reports.operator,
        reports.values[reports.used],
        background=state,
        error_variance=None if common else reports.errors,
        sigma_o=known,
        lam=lam,
        parameters=shape or None,
        criterion=criterion,
        trace=trace,
        solver=solver,
        rng=rng,
        comm=comm,
        **probing,
    )
    sources = model, observations, background, error_model
    return ModelTuning(
        **vars(tuning),
        _observations=reports,
        _untuned=covariance,
        _known_sigma_o=known,
        _input_files=", ".join(Path(path).name for one in sources for path in paths_in(one)),
    )


def grid_of_tuning(tuning: ModelTuning) -> Grid | None:
    return tuning._untuned.grid


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _family(covariance: Covariance, shape: Mapping[str, Any]) -> Callable[..., Covariance]:
    """The model as a function of the parameters in `shape`."""
    if "length_km" not in shape:
        return _by_share(covariance, shape["share"])
    if "share" in shape:
        raise InputError("--length-km is for an isotropic model and --share for a sum; give one")
    if not isinstance(covariance, IsotropicCovariance):
        raise InputError("--length-km needs an isotropic model; this one has no length scale")

    def with_length(length_km: float) -> Covariance:
        correlation = replace(covariance.correlation, length_km=length_km)
        return on_grid(covariance, covariance.grid, covariance.sigma, correlation)

    return with_length


def _by_share(covariance: Covariance, shares: Any) -> Callable[..., Covariance]:
    """The sum's weights keep their total, and those after the first their proportions."""
    if not isinstance(covariance, SumCovariance) or len(covariance.terms) < 2:
        raise InputError("--share needs a sum of models; make one with a + b in Python")
    if not all(0 < share < 1 for share in np.ravel(shares)):
        raise InputError("--share must lie between 0 and 1, as in 0.05:0.95")
    total, others = sum(covariance.weights), np.array(covariance.weights[1:])

    def with_share(share: float) -> Covariance:
        weights = total * np.append(share, (1 - share) * others / others.sum())
        return placed_like(SumCovariance(covariance.terms, weights), covariance)

    return with_share
