"""Filling a record's gaps, as users call it: from their data or files to a `FilledRecord`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsecov._arrays import Seed, is_labelled, real_array
from sparsecov._atomic import PathLike
from sparsecov.assimilation.background import paths_in
from sparsecov.assimilation.filled_record import FilledRecord
from sparsecov.errors import InputError
from sparsecov.gaps.record_model import learn
from sparsecov.geometry.from_xarray import Periodic
from sparsecov.io.fields.masking import with_mask_array
from sparsecov.io.fields.opening import open_field
from sparsecov.parallel.collectives import broadcast
from sparsecov.parallel.node import shared_node
from sparsecov.parallel.ranks import Comm
from sparsecov.samples.field import Field
from sparsecov.samples.intake.stages import as_field
from sparsecov.samples.intake.state_parts import quantities_in
from sparsecov.samples.intake.transforming import Transforms

_READING = ("var", "sel", "mask_var", "mask_value", "mesh", "level_field")


def fill_gaps(
    field: Any,
    *,
    mask: Any = None,
    noise: float | Mapping[str, float] | str | None = None,
    check: float | None = None,
    transform: Transforms = None,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    rng: Seed = 0,
    checkpoint: PathLike | None = None,
    comm: Comm = None,
    **reading: Any,
) -> FilledRecord:
    """Learn a record's covariance in space and time, and fill its gaps with error bars.

    Args:
        field: a DataArray or a Dataset, with any levels and on a grid or a mesh; an array
            (N, ny, nx) or (ny, nx), masked or with NaN; or files.
        mask: what is not land: an array, or for files a file, that is neither 0 nor missing there.
            By default the cells that are ever seen, and of a lone image all.
        noise: the observed values' standard deviation, one for each quantity's name, or "auto".
            Without it they stay as they are.
        check: reject values that lie so many deviations from what the others predict.
        transform, periodic, sample_dims: as for `fit_multiscale`.
        rng: the seed of the values that are held out, and of the draws.
        checkpoint: a folder in which finished work is saved, and from which the call resumes.
        comm: ranks that share the work. Collective; every rank gets the result.
        **reading: the other options of `open_field`, for files.

    Returns:
        The record, which reads `field` again whenever it is asked for values.

    Raises:
        InputError: if the data or an option cannot be used.
        EstimationError: if a level is never seen, or a solve does not converge.

    Examples:
        >>> values = np.random.default_rng(0).standard_normal((6, 16, 18)).cumsum(1).cumsum(2)
        >>> values[::2, 2:9, 3:12] = np.nan
        >>> filled = sparsecov.fill_gaps(values).to_xarray()
        >>> [bool(array.notnull().all()) for array in filled.values()]
        [True, True]
    """
    if stray := sorted(reading.keys() - set(_READING)):
        raise TypeError(f"fill_gaps() got an unexpected keyword argument {stray[0]!r}")
    intake = {"transform": transform, "periodic": periodic, "sample_dims": sample_dims}
    record = _record_in(field, mask, reading, intake | {"keep_gaps": True, "comm": comm})
    names = [quantity.name for quantity in record.layout.quantities]
    if taken := sorted({f"{name}_error" for name in names} & set(names)):
        raise InputError(f"the result needs the name {taken[0]} for an error; leave that one out")
    sigma = _for_each(noise, names) if isinstance(noise, Mapping) else noise
    seed = broadcast(int(np.random.default_rng(rng).integers(2**62)), comm)
    with shared_node(comm):
        model = learn(record, noise=sigma, check=check, rng=seed, checkpoint=checkpoint, comm=comm)
    summary = {"n_steps": record.n_samples, "n": record.size, **model.summary}
    return FilledRecord(model.held_out, summary, record, model, seed)


def _record_in(data: Any, mask: Any, reading: dict[str, Any], intake: dict[str, Any]) -> Field:
    if isinstance(data, Field):
        return data
    if paths_in(data):
        if mask is not None and not paths_in(mask):
            raise InputError("the mask of files is a file too; or open them with open_field")
        return open_field(data, mask=mask, **reading, **intake)
    if reading or paths_in(mask):
        name = min(reading, default="a mask's path")
        raise InputError(
            f"{name} is for files; select from the data, and give the mask as an array"
        )
    if not (is_labelled(data) or isinstance(data, Mapping)):
        values = real_array(data, "the record")
        if values.ndim not in (2, 3):
            raise InputError(f"a record has shape (N, ny, nx) or (ny, nx), not {values.shape}")
        data = xr.DataArray(values, dims=("time", "y", "x")[-values.ndim :])
    if mask is not None:
        data = [with_mask_array(each, mask) for each in quantities_in(data, intake["sample_dims"])]
    return as_field(data, **intake)


def _for_each(noise: Mapping[str, float], names: list[str]) -> list[float]:
    """The name "" stands for the quantities that are not named."""
    if noise.keys() - {"", *names} or not ("" in noise or noise.keys() == set(names)):
        raise InputError(
            f"noise is given for {', '.join(filter(None, noise)) or 'nothing'}; give one for "
            f"each of {', '.join(names)}"
        )
    return [noise[name if name in noise else ""] for name in names]
