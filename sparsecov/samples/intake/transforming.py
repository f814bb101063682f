"""The last stage of the intake: logarithms of the quantities that are to stay positive."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError
from sparsecov.geometry.logarithm import Transform
from sparsecov.geometry.transforms import with_transforms
from sparsecov.samples.field import Field, Source

logger = logging.getLogger(__name__)

# "log", "log:OFFSET" or "QUANTITY=log", several of those, or one for each quantity's name.
Transforms = str | Sequence[str] | Mapping[str, str] | None
# An offset is chosen from about so many steps and cells.
_STEPS, _CELLS = 32, 50_000


@dataclass(frozen=True, eq=False)
class _Logarithms:
    """A source with log(x + offset) in each run (first cell, last cell, offset)."""

    plain: Source
    runs: tuple[tuple[int, int, float], ...]

    def read(self, steps: Indices, cells: Indices) -> Floats:
        values = self.plain.read(steps, cells)
        for first, last, offset in self.runs:
            own = (first <= cells) & (cells <= last)
            np.log(np.add(values, offset, out=values, where=own), out=values, where=own)
        return values


def requested(transform: Transforms) -> dict[str, float | None]:
    """Each named quantity's offset, or None to choose one. The name "" stands for the others."""
    if isinstance(transform, Mapping):
        transform = [f"{name}={kind}" for name, kind in transform.items()]
    words = transform if isinstance(transform, list | tuple) else [transform]
    offsets: dict[str, float | None] = {}
    for word in () if transform is None else words:
        name, _, text = str(word).rpartition("=")
        kind, colon, number = text.partition(":")
        try:
            offsets[name] = offset = float(number) if colon else None
        except ValueError:
            offset = math.nan
        if kind != "log" or not 0 <= (offset or 0) < math.inf:
            raise InputError(
                "--transform takes log, log:OFFSET with an offset of 0 or more, or either after "
                f"QUANTITY=, not {word!r}"
            )
    return offsets


def require_places(offsets: dict[str, float | None], names: Sequence[str]) -> None:
    """Refuse transforms of quantities that are not among the `names`."""
    if offsets and not names:
        raise InputError(
            "a transform needs samples on a grid or a mesh; take the logarithms of these yourself"
        )
    if stray := sorted(offsets.keys() - {"", *names}):
        raise InputError(f"--transform names {stray[0]}, but the data have {', '.join(names)}")


def transformed(field: Field, offsets: dict[str, float | None], low: Floats, high: Floats) -> Field:
    """The field, read through its transforms. `low` and `high` are each variable's extremes."""
    names = [quantity.name for quantity in field.layout.quantities]
    require_places(offsets, names)
    transforms, runs, span = [], [], high - low
    for name, (_, run) in zip(names, field.layout.by_quantity(), strict=True):
        least, wanted = float(low[run].min()), name if name in offsets else ""
        if wanted not in offsets:
            transforms.append(Transform(never_negative=least >= 0))
            continue
        if (offset := offsets[wanted]) is None:
            offset = _chosen_offset(field, run, high[run]) if least == 0 else 0.0
        if least + offset <= 0:
            raise InputError(
                f"{name} goes down to {least:.4g}, which has no logarithm with an offset of "
                f"{offset:g}; name the positive quantities, as in --transform QUANTITY=log, or "
                f"give an offset above {abs(least):.4g} with --transform {name}=log:OFFSET"
            )
        logger.info("taking the logarithm of %s%s", name, f" + {offset:g}" if offset else "")
        transforms.append(Transform(True, offset, least >= 0))
        runs.append((int(field.cells[run].min()), int(field.cells[run].max()), offset))
        span[run] = np.log(high[run] + offset) - np.log(low[run] + offset)
    source = _Logarithms(field.source, tuple(runs)) if runs else field.source
    return replace(
        field, source=source, layout=with_transforms(field.layout, transforms), span=span
    )


def untransformed(field: Field) -> Source:
    """The field's storage, in the user's units."""
    return field.source.plain if isinstance(field.source, _Logarithms) else field.source


def _chosen_offset(field: Field, run: slice, high: Floats) -> float:
    """The lower quartile of the positive values, to two digits.

    A much smaller one would set the zeros far from all else, and so make the draws' tail huge.
    """
    steps, cells = field.steps, field.cells[run][high > 0]
    if not len(cells):
        return 0.0
    some = field.source.read(steps[:: 1 + len(steps) // _STEPS], cells[:: 1 + len(cells) // _CELLS])
    positive = some[some > 0] if (some > 0).any() else high[high > 0]
    return float(f"{np.quantile(positive, 0.25):.2g}")
