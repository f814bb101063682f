"""One step of a record as it was seen, as it was filled, and its error."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sparsecov._arrays import Floats
from sparsecov.geometry.layout import Layout
from sparsecov.plot.figures import grid_units, plain, with_units
from sparsecov.plot.layers import layers_of, nearest_layer
from sparsecov.plot.maps import color_style, draw_map, map_panels


def filled_figure(layout: Layout, seen: Floats, values: Floats, error: Floats, when: str) -> Figure:
    """Three maps for each quantity, at the level nearest to the surface. Gaps are white."""
    count = len(layout.quantities)
    layers = [nearest_layer(layers_of(layout, number), None) for number in range(count)]
    figure, panels = map_panels(layers[0].place, 3 * count, 3 if count > 1 else None)
    for layer, (first, second, third) in zip(
        layers, np.reshape(np.array(panels), (-1, 3)), strict=True
    ):
        own, place, units = layer.unknowns, layer.place, grid_units(layer.place)
        scale = "positive" if layer.quantity.transform.log else "field"
        style = color_style(values[own], scale, {})
        label = with_units(layer.quantity.name, units)
        draw_map(place, seen[own], ax=first, title="Seen", label=label, **style)
        draw_map(place, values[own], ax=second, title="Filled", label=label, **style)
        label = with_units("standard deviation", units)
        limits: dict[str, Any] = {"vmin": 0, "vmax": error[own].max() or 1}
        draw_map(place, error[own], ax=third, title="Error", label=label, **limits)
    figure.suptitle(plain(when))
    return figure
