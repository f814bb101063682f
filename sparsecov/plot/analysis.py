"""An analysis beside its increment and its error."""

from collections.abc import Collection, Sequence
from itertools import product
from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats
from sparsecov.analysis.result import (
    Analysis,
    fields_of,
    layout_of_analysis,
    observed_quantities_of,
    places_set_aside,
)
from sparsecov.errors import InputError
from sparsecov.geometry.from_xarray import grid_of_field
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh_reading import mesh_of
from sparsecov.geometry.quantities import Layer, Quantity
from sparsecov.plot.figures import axes_or_new, grid_units, with_units
from sparsecov.plot.layers import find_layer, layers_of, nearest_layer
from sparsecov.plot.maps import draw_map, map_panels, mark_points, set_title
from sparsecov.samples.intake.state_parts import (
    InputQuantity,
    level_dim,
    levels_along,
    with_own_coordinates,
)

# Each field's title, color-bar label and color scale.
_PANELS = {
    "analysis": ("Analysis", "analysis", "field"),
    "increment": ("Analysis minus background", "increment", "signed"),
    "variance": ("Analysis error", "standard deviation", "positive"),
}
_MARKS: dict[str, dict[str, Any]] = {
    "rejected": {"marker": "x", "c": "black"},
    "withheld": {"marker": "o", "facecolors": "none", "edgecolors": "green"},
}
_MOST_DOTS = 2500


def plot_analysis(
    analysis: Analysis | xr.Dataset,
    *,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    variable: str | None = None,
    level: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Map an analysis, its increment and, if it has one, its error standard deviation.

    Args:
        analysis: a solver's result, or the dataset that `sparsecov analyze` wrote.
        lat, lon: the observations, which are marked on the last map; y and x on a projected mesh.
            Thousands are thinned. Those that `analyze` rejected or withheld are on the increment.
        variable, level: of a state, the one quantity to show, and the level. By default each
            quantity gets a row of maps, at the level nearest to the surface.
        axes: one for each map; by default those of a new figure.

    Examples:
        >>> grid = sparsecov.Grid.from_mask(np.ones((3, 4)), lat=[44, 45, 46], lon=[0, 1, 2, 3])
        >>> model = sparsecov.IsotropicCovariance(sparsecov.Correlation("soar", 100), grid=grid)
        >>> operator = sparsecov.analysis.ObservationOperator.from_grid(grid, [45], [1])
        >>> result = sparsecov.analysis.optimal_interpolation(
        ...     model, operator, [2.0], error_variance=1.0
        ... )
        >>> figure = sparsecov.plot.plot_analysis(result, lat=[45], lon=[1])
    """
    layout, fields = _contents(analysis)
    rows = _rows(layout, variable, level)
    count = len(rows) * len(fields)
    if axes is not None:
        panels = list(np.ravel(np.array(axes)))
    else:
        panels = map_panels(rows[0].place, count, len(fields) if len(rows) > 1 else None)[1]
    if len(panels) != count:
        raise InputError(f"this analysis needs {count} axes, not {len(panels)}")
    if (lat is None) != (lon is None):
        raise InputError("give both lat and lon to mark the observations")
    observed = observed_quantities_of(analysis) if isinstance(analysis, Analysis) else None
    for ax, (layer, name) in zip(panels, product(rows, fields), strict=True):
        (title, quantity, scale), values = _PANELS[name], fields[name][layer.unknowns]
        shown = np.sqrt(values) if name == "variance" else values
        label = with_units(quantity, grid_units(layer.place))
        title = f"{layer}\n{title}" if len(layout.layers) > 1 else title
        draw_map(layer.place, shown, ax=ax, scale=scale, title=title, label=label)
        if lat is not None and lon is not None and name == list(fields)[-1]:
            own: Any = ...
            if observed is not None and observed.shape == np.shape(lat) == np.shape(lon):
                own = observed == layer.quantity_number
            north, east = _thinned(np.asarray(lat)[own], np.asarray(lon)[own])
            size = float(np.clip(1500 / max(north.size, 1), 0.2, 12))
            color = "white" if "variance" in fields else "black"
            mark_points(ax, layer.place, north, east, s=size, c=color, linewidths=0)
        if isinstance(analysis, Analysis) and name == "increment":
            _mark_set_aside(ax, layer, places_set_aside(analysis, layer.quantity_number))
    return cast(Figure, panels[0].figure.figure)


def _mark_set_aside(ax: Axes, layer: Layer, places: dict[str, tuple[Floats, Floats]]) -> None:
    for status, (lat, lon) in places.items():
        north, east = _thinned(lat, lon, _MOST_DOTS // 5)
        style = {"s": 18, "linewidths": 0.8, "label": f"{status} ({len(lat):,})", **_MARKS[status]}
        mark_points(ax, layer.place, north, east, **style)
    if places:
        ax.legend(fontsize="x-small", loc="lower left")


def _thinned(lat: Floats, lon: Floats, most: int = _MOST_DOTS) -> tuple[Floats, Floats]:
    """Of over `most` points, one in each of so many tiles. A lone point is never lost."""
    if lat.size <= most or lat.shape != lon.shape:
        return lat, lon
    points = np.column_stack([lat.ravel(), lon.ravel()])
    points = points[np.isfinite(points).all(axis=1)]
    tiles = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-12)
    kept = np.unique((tiles * (most**0.5 - 1)).astype(int), axis=0, return_index=True)[1]
    return points[kept, 0], points[kept, 1]


def _rows(layout: Layout, variable: str | None, level: float | None) -> list[Layer]:
    if variable is not None or len(layout.quantities) == 1:
        return [find_layer(layout, variable, level) or layout.layers[0]]
    groups = [own for k in range(len(layout.quantities)) if (own := layers_of(layout, k))]
    if level is not None:
        deep = next((own for own in groups if own[0].level is not None), groups[0])
        find_layer(layout, deep[0].quantity.name, level)
    return [nearest_layer(own, level) for own in groups]


def plot_minimization(analysis: Analysis, *, ax: Axes | None = None) -> Axes:
    """Draw how the gradient and the cost of a 3D-Var fell.

    Returns:
        The axes: `ax`, or those of a new figure.

    Examples:
        >>> grid = sparsecov.Grid.from_mask(np.ones((3, 4)), lat=[44, 45, 46], lon=[0, 1, 2, 3])
        >>> model = sparsecov.IsotropicCovariance(sparsecov.Correlation("soar", 100), grid=grid)
        >>> operator = sparsecov.analysis.ObservationOperator.from_grid(grid, [45], [1])
        >>> result = sparsecov.analysis.variational_analysis(
        ...     model, operator, [2.0], error_variance=1.0
        ... )
        >>> ax = sparsecov.plot.plot_minimization(result)
    """
    if analysis.history is None:
        raise InputError(f"the {analysis.method} method does not iterate; only 3D-Var does")
    ax = axes_or_new(ax)
    for name, values in (
        ("gradient norm", analysis.history.gradient_norm),
        (
            "cost",
            analysis.history.cost,
        ),
    ):
        ax.plot(values / (values[0] or 1), label=name)
    ax.set(xlabel="iteration", ylabel="fraction of the first value", yscale="log")
    ax.legend()
    set_title(ax, "Convergence of 3D-Var")
    return ax


def _contents(analysis: Analysis | xr.Dataset) -> tuple[Layout, dict[str, Floats]]:
    if isinstance(analysis, Analysis):
        if not layout_of_analysis(analysis).quantities:
            raise InputError("the covariance has no grid, so the analysis cannot be mapped")
        shown = {name: values for name, values in fields_of(analysis).items() if name in _PANELS}
        return layout_of_analysis(analysis), shown
    prefixes = analysis_prefixes(analysis.data_vars) if isinstance(analysis, xr.Dataset) else []
    if not prefixes:
        raise InputError("expected an Analysis, or a dataset that sparsecov analyze wrote")
    layout = Layout.of_state(_quantity(analysis, prefix) for prefix in prefixes)
    fields = {}
    for name in _PANELS:
        if all(prefix + name in analysis for prefix in prefixes):
            pairs = zip(layout.quantities, prefixes, strict=True)
            arrays = {quantity.name: analysis[prefix + name] for quantity, prefix in pairs}
            fields[name] = layout.match(arrays, name)[0].ravel()
    return layout, fields


def analysis_prefixes(names: Collection[Any]) -> list[str]:
    """What precedes "analysis" and "increment" in the names of each quantity's."""
    starts = [
        str(name).removesuffix("analysis") for name in names if str(name).endswith("analysis")
    ]
    return [""] if "analysis" in names else [s for s in starts if f"{s}increment" in names]


def _quantity(dataset: xr.Dataset, prefix: str) -> Quantity:
    array = with_own_coordinates(dataset[f"{prefix}analysis"])
    array = array.rename(prefix[:-1] or dataset.attrs.get("quantity", "analysis"))
    mesh = mesh_of(array, {name: dataset[name] for name in dataset.variables})
    vertical = level_dim(InputQuantity(array, mesh), ())
    above = [] if vertical is None else [vertical]
    place = mesh or grid_of_field(
        array.max(above, keep_attrs=True) if above else array, "the analysis", "select one"
    )
    cells = np.flatnonzero(np.isfinite(array.transpose(..., *above, *place.dims).values))
    return Quantity.of(place, None if vertical is None else levels_along(array, vertical), cells)
