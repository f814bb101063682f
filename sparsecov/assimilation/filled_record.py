"""A filled record in the user's units: in memory, as draws, or streamed into a file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sparsecov._arrays import Floats, Seed, whole_number
from sparsecov._atomic import PathLike, require_space
from sparsecov.analysis.transformed import mean_square_error
from sparsecov.covariance.multiscale import MultiscaleCovariance
from sparsecov.errors import NoEstimateError, counted, warn
from sparsecov.gaps.record_model import RecordModel
from sparsecov.geometry.quantities import Place
from sparsecov.geometry.transforms import from_transformed, logged
from sparsecov.io.draws import own_attrs
from sparsecov.io.gridded import fields_file, portable, stored_size
from sparsecov.linalg.memory import require_memory
from sparsecov.multiscale_fit import fit_multiscale
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together
from sparsecov.samples.field import Field
from sparsecov.samples.intake.transforming import untransformed

_FEWEST_STEPS = 3


class Window(NamedTuple):
    """Some `steps` (k, n) in the user's units, and how many of their values were rejected."""

    steps: slice
    seen: Floats
    values: Floats
    error: Floats
    n_rejected: int


@dataclass(frozen=True, eq=False, repr=False)
class FilledRecord:
    """A record and the model that fills it. A method is collective only if it is given `comm`.

    Attributes:
        held_out: for each `variable`, the `rms` error and the `cover` of the 95% bars at the
            `n_hidden` observed values that were hidden from the fit; and its `noise`, if any.
        summary: the record's size, its `share_of_gaps`, and the `rounds` of the fit.
    """

    held_out: list[dict[str, Any]]
    summary: dict[str, Any]
    _field: Field
    _model: RecordModel
    _seed: int

    def to_xarray(self, *, comm: Comm = None) -> xr.Dataset:
        """Return each quantity under its name, and its standard deviation as `NAME_error`."""
        (values, error), rejected = _room_for(2, self._field, comm), 0
        for window in _windows(self, comm):
            values[window.steps], error[window.steps] = window.values, window.error
            rejected += window.n_rejected
        errors = _labelled(self._field, error, _error_attrs)
        errors = errors.rename({name: f"{name}_error" for name in errors})
        dataset = _labelled(self._field, values, own_attrs).assign(errors)
        return dataset.assign_attrs(_attrs(self, rejected))

    def sample(self, n_samples: int, *, rng: Seed = None, comm: Comm = None) -> xr.Dataset:
        """Return draws of the whole record given what was seen, along a first dimension `draw`."""
        count = whole_number(n_samples, "n_samples", minimum=1)
        draws = _room_for(count, self._field, comm)
        for part in self._model.filled(count, rng, errors=False, comm=comm):
            draws[:, part.steps] = _in_users_units(self._field, part.steps, part.draws)[1]
        each = [_labelled(self._field, draw, own_attrs) for draw in draws]
        return xr.concat(each, "draw", data_vars="all", coords="minimal", compat="override")

    def save(self, path: PathLike, *, comm: Comm = None) -> None:
        """Write what `to_xarray` gives as NetCDF, a window at a time, whole or not at all."""
        write_record(path, self, comm)

    @cached_property
    def covariance(self) -> MultiscaleCovariance:
        """The model that `fit_multiscale` gives for one draw of the record, fitted on first use."""
        return covariance_of(self, None)

    def __repr__(self) -> str:
        steps, share = counted(self._field.n_samples, "step"), self.summary["share_of_gaps"]
        return f"FilledRecord({steps} of {self._field.layout}, {share:.0%} filled)"


def require_steps_for_covariance(field: Field) -> None:
    if field.n_samples < _FEWEST_STEPS:
        raise NoEstimateError(
            f"the record has {counted(field.n_samples, 'step')}, which can be filled, but a "
            f"covariance needs at least {_FEWEST_STEPS}; give more times"
        )


def covariance_of(record: FilledRecord, comm: Comm) -> MultiscaleCovariance:
    """Collective."""
    require_steps_for_covariance(field := record._field)
    (draw,) = _room_for(1, field, comm)
    for part in record._model.filled(1, record._seed, errors=False, comm=comm):
        draw[part.steps] = part.draws[0]
    share = record.summary["share_of_gaps"]
    field = replace(field.holding(draw), span=np.ptp(draw, axis=0), share_drawn=share)
    if not len(varying := np.flatnonzero(field.spans())):
        raise NoEstimateError("no cell of the record varies in time, so it has no covariance")
    if constant := field.size - len(varying):
        warn(f"left out {counted(constant, 'constant cell')}")
    return fit_multiscale(field.restrict(varying), comm=comm).covariance


def write_record(
    path: PathLike, record: FilledRecord, comm: Comm, watch: Callable[[Window], None] | None = None
) -> int:
    """The root writes, and `watch`es, each window. Return how many values were rejected."""
    field, layout, rejected = record._field, record._field.layout, 0
    name = portable(layout.quantities[0].name)
    value, error = ("", "error") if len(layout.quantities) > 1 else (name, f"{name}_error")
    times = times_of(field)
    with ExitStack() as stack:
        with together(comm):
            if is_root(comm):
                needed = 16 * field.n_samples * stored_size(layout)
                require_space(path, needed, "take a part with --sel, or write elsewhere")
                writer = stack.enter_context(fields_file(path, layout, {}, fields=(value, error)))
                if times is not None:
                    writer.add_steps(times)
                writer.add(value, lambda _, place: own_attrs(place))
                writer.add(error, lambda _, place: _error_attrs(place))
        for window in _windows(record, comm):
            rejected += window.n_rejected
            with together(comm):
                if is_root(comm):
                    for key, array in (value, window.values), (error, window.error):
                        writer.write(key, array[0] if times is None else array, window.steps.start)
                    if watch is not None:
                        watch(window)
        with together(comm):
            if is_root(comm):
                writer.add_attributes(_attrs(record, rejected))
            stack.close()
    return rejected


def times_of(field: Field) -> xr.DataArray | None:
    """The user's coordinate of the steps, or else their numbers. None for a lone, undated image."""
    times = (
        xr.DataArray(field.steps, dims="step")
        if field.labels is None
        else field.labels[field.steps]
    )
    return (
        None
        if times.dtype.kind == "i" and times.values.tolist() == [0] and not times.attrs
        else times
    )


def _windows(record: FilledRecord, comm: Comm) -> Iterator[Window]:
    layout, negative = record._field.layout, set()
    for part in record._model.filled(comm=comm):
        with together(comm):
            assert part.error is not None
            seen, values = _in_users_units(record._field, part.steps, part.values)
            error = part.error.copy()
            for _, run in logged(layout):
                error[:, run] = np.sqrt(mean_square_error(part.values[:, run], error[:, run] ** 2))
            for quantity, run in layout.by_quantity():
                if quantity.transform.never_negative and values[:, run].min() < 0:
                    negative.add(quantity.name)
        yield Window(part.steps, seen, values, error, int(part.rejected.sum()))
    for name in sorted(negative):
        warn(f"{name} was never seen below 0, but is filled so; --transform log avoids that")


def _in_users_units(field: Field, steps: slice, values: Floats) -> tuple[Floats, Floats]:
    """What was seen (k, n), and the `values` (..., k, n). Those seen stay so to the bit."""
    seen = untransformed(field).read(field.steps[steps], field.cells)
    if logged(field.layout):
        same = values == field.source.read(field.steps[steps], field.cells)
        values = np.where(same, seen, from_transformed(field.layout, values))
    return seen, values


def _room_for(count: int, field: Field, comm: Comm) -> Floats:
    with together(comm):
        require_memory(
            8.0 * count * field.n_samples * (field.size + 2 * stored_size(field.layout)),
            f"holding the filled record of {field.n_samples:,} steps",
            "take a part, or stream it into a file with `save` or `sparsecov fill`",
        )
        return np.empty((count, field.n_samples, field.size))


def _labelled(
    field: Field, values: Floats, attrs_of: Callable[[Place], dict[str, Any]]
) -> xr.Dataset:
    times = times_of(field)
    dataset = field.layout.to_dataset(values[0] if times is None else values)
    for quantity in field.layout.quantities:
        dataset[quantity.name].attrs.update(attrs_of(quantity.places[0]))
    if times is None:
        return dataset
    dataset = dataset if times.dims == ("sample",) else dataset.rename(sample=times.dims[0])
    return dataset.assign_coords({times.dims[0]: times.variable})


def _error_attrs(place: Place | None) -> dict[str, Any]:
    units = {key: value for key, value in own_attrs(place).items() if key == "units"}
    return {"long_name": "standard deviation of the filled value's error", **units}


def _attrs(record: FilledRecord, n_rejected: int) -> dict[str, Any]:
    """Numbers and text alone, which any NetCDF writer takes."""
    attrs = {key: value for key, value in record.summary.items() if not isinstance(value, bool)}
    for row in record.held_out:
        known = [key for key in row if key != "variable" and row[key] is not None]
        attrs |= {f"{portable(row['variable'])}_{key}": row[key] for key in known}
    return attrs | {"n_rejected": n_rejected}
