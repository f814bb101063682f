"""The background where the model has no variable, which an analysis leaves as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsecov._arrays import Floats, is_labelled
from sparsecov.geometry.from_xarray import descriptive
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.state_arrays import coordinates_of, whole_field

# For each quantity its field in all cells, or None if that adds nothing to the unknowns.
WholeFields = Sequence[Floats | None]


@dataclass(frozen=True, eq=False)
class StoredBackground:
    """From files: the unknowns (n,), in which results come back, and each quantity's array."""

    unknowns: Floats
    arrays: Mapping[str, Any]


def whole_fields(layout: Layout, background: Any) -> WholeFields:
    """Of a background that has been matched to the layout."""
    source = background.arrays if isinstance(background, StoredBackground) else background
    fields: list[Floats | None] = []
    for quantity in layout.quantities:
        array = source[quantity.name] if isinstance(source, Mapping) else source
        if quantity.size == np.prod(quantity.shape):
            fields.append(None)
        elif is_labelled(array):
            fields.append(whole_field(quantity, array))
        else:
            whole = layout.grid is not None and np.shape(array) == quantity.shape
            fields.append(
                np.ma.filled(np.ma.array(array, float, copy=True), np.nan) if whole else None
            )
    return fields


def scalar_coordinates(layout: Layout, background: Any) -> dict[str, Any]:
    """Its time and other single coordinates, as xarray's variables.

    One on which the quantities differ, as a height may, is NAME_QUANTITY from the second on.
    """
    source = background.arrays if isinstance(background, StoredBackground) else background
    taken = {name for q in layout.quantities for name in (q.name, *q.dims, *coordinates_of(q))}
    scalars: dict[str, Any] = {}
    for quantity in layout.quantities:
        array = source[quantity.name] if isinstance(source, Mapping) else source
        for name, c in array.coords.variables.items() if is_labelled(array) else ():
            if c.size == 1 and name not in taken and "grid_mapping_name" not in c.attrs:
                one = c.to_base_variable().squeeze().compute()
                one.attrs, one.encoding = descriptive(c.attrs), {}
                if not scalars.setdefault(str(name), one).equals(one):
                    scalars[f"{name}_{quantity.name}"] = one
    return scalars


def outside_of(field: str, background: Any) -> Any:
    """A field of the analysis where it has no variable. Its error there is not known."""
    if background is None or field in ("variance", "lower", "upper"):
        return None
    return background - background if field == "increment" else background


def completed(result: Any, field: str, background: Any) -> Any:
    """Fill the gaps of a field that has the background's arrangement, after any samples' axis."""
    if isinstance(result, Mapping) and background is not None:
        for name in list(result):
            result[name] = completed(result[name], field, background[name])  # type: ignore[index]
        return result
    if np.ndim(background) == 0 or np.shape(result)[-np.ndim(background) :] != np.shape(background):
        return result
    given: Floats = np.ma.filled(np.ma.array(background, float), np.nan)
    if (outside := outside_of(field, given)) is None:
        return result
    values = np.where(np.isnan(values := np.asarray(result)), outside, values)
    return result.copy(data=values) if is_labelled(result) else values
