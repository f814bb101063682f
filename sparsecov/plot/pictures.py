"""One picture of a model, chosen by name, on a figure of the right shape."""

from typing import Any

from matplotlib.figure import Figure

from sparsecov import plot
from sparsecov.covariance.base import Covariance
from sparsecov.plot.figures import new_figure
from sparsecov.plot.maps import map_panels
from sparsecov.plot.points import Places


def model_figure(covariance: Covariance, show: str, point: Any, layer: dict[str, Any]) -> Figure:
    """`show` is the end of a `plot_` function's name, and `layer` its variable and level."""
    name = "vertical_correlation" if show == "vertical" else show.replace("-", "_")
    draw = getattr(plot, f"plot_{name}")
    if show in ("summary", "response"):
        return draw(covariance, point, **layer)
    place = Places.of(covariance, layer.get("variable"), layer.get("level")).grid
    if place is None or show not in ("variance", "correlation", "length-scale"):
        figure = new_figure(*((6.5, 5.2) if show == "vertical" else (6, 4)))
        ax = figure.add_subplot()
    else:
        figure, (ax,) = map_panels(place, 1)
    draw(covariance, *([] if point is None else [point]), ax=ax, **layer)
    return figure
