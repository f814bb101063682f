"""`sparsecov.update_ensemble`: the steps from members and a table to the next members."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from sparsecov._arrays import Seed, positive_number
from sparsecov._atomic import PathLike
from sparsecov.analysis.problem import error_covariance
from sparsecov.assimilation.checking import screened, warn_of_gross_errors
from sparsecov.assimilation.members import Members
from sparsecov.assimilation.observations import REJECTED, WITHHELD, Observations
from sparsecov.assimilation.placing import warn_of_unusable
from sparsecov.assimilation.preparing import observations_on
from sparsecov.assimilation.transforming import transformed_observations, without_negative
from sparsecov.assimilation.update_result import EnsembleUpdate, Outcome, concluded, unchanged
from sparsecov.assimilation.validation import withheld
from sparsecov.covariance.base import Covariance, copy_with, layout_of, require_covariance
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.ensembles.cycle import Forecast, Reports, Settings
from sparsecov.ensembles.hybrid import on_layout
from sparsecov.ensembles.memory import Learned, Memory, digest, fingerprint, other_grid
from sparsecov.errors import InputError, NoObservationsError, warn
from sparsecov.geometry.from_xarray import Periodic
from sparsecov.geometry.layout import Layout
from sparsecov.io.memory_file import read_memory
from sparsecov.io.model import load
from sparsecov.samples.intake.transforming import Transforms

_READING = ("var", "sel", "mask", "mask_var", "mask_value", "mesh", "level_field")


def update_ensemble(
    members: Any,
    observations: Any,
    *,
    sigma_o: float | Mapping[str, float] | None = None,
    previous: EnsembleUpdate | PathLike | None = None,
    static: Covariance | PathLike | None = None,
    static_weight: float | None = None,
    inflation: float | None = None,
    relaxation: float | None = None,
    check: float | None = None,
    withhold: float | None = None,
    rng: Seed = 0,
    error_model: Covariance | PathLike | None = None,
    observes: Mapping[str, str] | None = None,
    interpolation: str = "auto",
    transform: Transforms = None,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    **options: Any,
) -> EnsembleUpdate:
    """Update an ensemble's members by observations, with no radius and no inflation to choose.

    It is a deterministic square-root filter whose B is the multiscale model of the members.

    Args:
        members: a DataArray or a Dataset with three members or more, or their files. If they have
            several times, the last is updated, and each report is compared with its own.
        observations: a DataFrame, a path or several paths, as for `analyze`; or None.
        sigma_o, error_model, observes, interpolation, check, withhold: as for `analyze`.
        previous: the last cycle's result, or the file of its `save_memory`.
        static: a climatological model or its file. It is scaled to the members' spread.
        static_weight: its share of B, from 0 to 1. By default the innovations choose it.
        inflation: a fixed factor on the variance. By default the innovations choose it, unless
            `relaxation` is given.
        relaxation: the share of its lost spread that each variable gets back, from 0 to 1.
        rng: the seed of the stations to withhold. Nothing else is random.
        transform, periodic, sample_dims: as for `fit_multiscale`.
        **options: those of `open_field` for the members' files, and those of `read_table`.

    Returns:
        The update, whose `members` have the type, order and coordinates that came in.

    Raises:
        InputError: if a file or an option cannot be used, or `previous` is of another grid.
        EstimationError: if the members give no sound covariance, or a solve does not converge.

    Examples:
        >>> import xarray as xr
        >>> values = np.random.default_rng(0).standard_normal((12, 5, 6)).cumsum(1).cumsum(2)
        >>> coords = {"member": range(12), "lat": np.arange(5.0), "lon": np.arange(6.0)}
        >>> reports = pd.DataFrame({"lat": [3.0], "lon": [4.0], "value": [2.0]})
        >>> step = sparsecov.update_ensemble(xr.DataArray(values, coords), reports, sigma_o=0.1)
        >>> print(f"{step.members.sel(lat=3, lon=4).mean():.1f}")
        2.0
    """
    reading = {name: options.pop(name) for name in _READING if name in options}
    settings = _checked_settings(inflation, relaxation, static, static_weight)
    ensemble = Members.of(
        members, reading, transform=transform, periodic=periodic, sample_dims=sample_dims
    )
    layout = ensemble.field.layout
    memory = _memory_of(previous, layout)
    if static is not None:
        settings = replace(settings, static=_static_on(static, layout))
    reports, shifts = None, np.zeros(0)
    try:
        if observations is not None:
            stated = sigma_o, error_model, observes, interpolation, options
            places = copy_with(DiagonalCovariance(np.ones(layout.size)), layout=layout)
            reports = observations_on(
                places, observations, *stated, each_time=len(ensemble.times) > 1
            )
            warn_of_unusable(reports)
            reports, shifts = ensemble.within_window(without_negative(reports, layout))
    except NoObservationsError as error:
        warn(f"{error}; the members stay as they are")
    if reports is None or not reports.used.any():
        return unchanged(ensemble, memory, reports)
    if reports.errors is None:
        raise InputError("the table has no error column; give the error with --sigma-o")

    values = ensemble.read()
    inputs = digest(
        values.max(axis=0), values.min(axis=0), reports.values, reports.operator.indices
    )
    # A cycle that is run again must start from what its first run knew.
    learned = memory.before if inputs == memory.inputs else memory.after
    forecast = Forecast(values, layout, learned, memory.graph)
    held = transformed_observations(reports, layout, forecast.mean)
    held = replace(held, table=held.table.assign(value=held.values - shifts))
    kept = held if withhold is None else withheld(held, withhold, rng)
    weighing = forecast.weigh(_for_gain(kept), settings) if kept.used.any() else None
    if weighing and check is not None:
        kept = screened(held, weighing.covariance, forecast.mean, check, kept.status == WITHHELD)
        if kept.count(REJECTED):  # Gross errors must have no say in the inflation.
            weighing = forecast.weigh(_for_gain(kept), settings) if kept.used.any() else None
    if weighing is None:
        warn(
            "every report is rejected or withheld, so the members stay as they are; check the "
            "reports' units and errors"
        )
        return unchanged(ensemble, memory, replace(reports, status=kept.status))
    states = forecast.update(_for_gain(kept), weighing, settings)
    if check is None:
        means = forecast.mean, states.mean(axis=0)
        innovation, residual = (kept.values[kept.used] - kept.operator @ mean for mean in means)
        warn_of_gross_errors(kept, innovation, residual, None)
    memory = Memory(memory.places, inputs, learned, weighing.learned, forecast.graph)
    return concluded(ensemble, memory, reports, Outcome(values, states, kept, shifts, weighing))


def _for_gain(reports: Observations) -> Reports:
    values, stated = reports.values[reports.used], reports.errors
    assert stated is not None
    return Reports(reports.operator, error_covariance(stated, np.ones(len(values), bool)), values)


def _checked_settings(
    inflation: float | None, relaxation: float | None, static: Any, static_weight: float | None
) -> Settings:
    for name, share in ("relaxation", relaxation), ("static_weight", static_weight):
        if share is not None and not (isinstance(share, Real) and 0 <= float(share) <= 1):
            raise InputError(f"{name} must be a number from 0 to 1, not {share!r}")
    if static_weight is not None and static is None:
        raise InputError("--static-weight is the share of a --static model; give one")
    if inflation is not None:
        inflation = positive_number(inflation, "inflation")
    elif relaxation is not None:
        inflation = 1.0
    return Settings(inflation, relaxation or 0.0, None, static_weight)


def _memory_of(previous: Any, layout: Layout) -> Memory:
    if previous is None:
        nothing = Learned.nothing(layout)
        return Memory(fingerprint(layout), "", nothing, nothing, None)
    if isinstance(previous, str | os.PathLike):
        return read_memory(previous, layout)
    if not isinstance(previous, EnsembleUpdate):
        raise InputError("previous must be a result of update_ensemble, or the file of its memory")
    if previous._memory.places != fingerprint(layout):
        raise other_grid("the previous update")
    return previous._memory


def _static_on(static: Any, layout: Layout) -> Covariance:
    model = load(static) if isinstance(static, str | os.PathLike) else static
    theirs = {
        q.name: q.transform for q in layout_of(require_covariance(model, "static")).quantities
    }
    for quantity in layout.quantities:
        own = next(iter(theirs.values())) if layout.grid and theirs else theirs.get(quantity.name)
        if own is not None and str(own) != str(quantity.transform):
            raise InputError(
                f"the static model holds {quantity.name} with the transform {own}, and the members "
                f"have {quantity.transform}; give both the same --transform"
            )
    return on_layout(model, layout)
