"""States between the user's units and the logarithms that a model may hold."""

from dataclasses import replace

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import InputError, counted, warn
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.logarithm import Transform
from sparsecov.geometry.quantities import Quantity


def logged(layout: Layout) -> list[tuple[Quantity, slice]]:
    """The quantities that are held as logarithms, each with its run of the unknowns."""
    return [(quantity, run) for quantity, run in layout.by_quantity() if quantity.transform.log]


def with_transforms(layout: Layout, transforms: list[Transform]) -> Layout:
    """The same places, with one of the `transforms` for each quantity."""
    quantities = (
        replace(quantity, places=tuple(replace(p, _transform=own) for p in quantity.places))
        for quantity, own in zip(layout.quantities, transforms, strict=True)
    )
    return replace(layout, quantities=tuple(quantities))


def without_transforms(layout: Layout) -> Layout:
    """The same places, for values that are transformed already and are to stay so."""
    return with_transforms(layout, [Transform()] * len(layout.quantities))


def to_transformed(layout: Layout, states: Floats, what: str = "the state") -> Floats:
    """States (..., n) in the user's units, as the model holds them. NaN stays NaN."""
    result = np.array(states, dtype=np.float64) if logged(layout) else states
    for quantity, run in logged(layout):
        own, offset = result[..., run], quantity.transform.offset
        if count := np.count_nonzero(own + offset <= 0):
            raise InputError(
                f"{what} has {counted(count, 'value')} of {quantity.name} at or below "
                f"{0 - offset:g}, down to {np.nanmin(own):.3g}, for which the model's transform "
                f"has no logarithm; mend them, or fit with --transform {quantity.name}=log:OFFSET"
            )
        result[..., run] = np.log(own + offset)
    return result


def from_transformed(layout: Layout, states: Floats) -> Floats:
    """States (..., n) as the model holds them, in the user's units."""
    result = np.array(states, dtype=np.float64) if logged(layout) else states
    for quantity, run in logged(layout):
        result[..., run] = quantity.transform.inverse(result[..., run])
    return result


def warn_if_negative(layout: Layout, states: Floats, about: Floats, what: str) -> None:
    """Of states (..., n) that lie `about` a state (n,). Anomalies about 0 may have either sign."""
    for quantity, run in layout.by_quantity():
        expected = quantity.transform.never_negative and not quantity.transform.log
        if expected and about[run].min() >= 0 and about[run].any() and states[..., run].min() < 0:
            warn(
                f"{quantity.name} was never negative in the model's samples, but is in {what}; "
                "a model fitted with --transform log keeps it positive"
            )
