"""sparsecov plot: draw a model or an analysis."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from sparsecov.cli.options import INPUT_FILE, check_outputs, output_option
from sparsecov.errors import InputError

Point = int | tuple[float, float] | None

_PICTURES = (
    "summary",
    "variance",
    "correlation",
    "length-scale",
    "vertical",
    "section",
    "response",
    "criteria",
    "convergence",
)


def _point(_: click.Context, __: click.Parameter, text: str | None) -> Point:
    if text is None:
        return None
    try:
        lat, comma, lon = text.partition(",")
        return (float(lat), float(lon)) if comma else int(text)
    except ValueError:
        raise click.BadParameter(f"write LAT,LON as in -10,220, not {text!r}") from None


@click.command()
@click.argument("path", metavar="FILE", type=INPUT_FILE)
@click.option(
    "--show",
    type=click.Choice(_PICTURES),
    default="summary",
    show_default=True,
    help="What to draw of a model; criteria are AIC and BIC against neighbors, and response is "
    "every quantity's increment from one observation.",
)
@click.option(
    "--point",
    metavar="LAT,LON",
    callback=_point,
    help="The point to correlate with, or a variable's number.  [default: in open water]",
)
@click.option("--var", "variable", metavar="NAME", help="The quantity, if there are several.")
@click.option("--level", type=float, metavar="Z", help="The level.  [default: at the surface]")
@output_option("Write the figure here, as .png, .pdf or .svg.", required=True)
def command(path: Path, show: str, point: Point, output: Path, **layer: Any) -> None:
    """Draw a model file, or the analysis that `sparsecov analyze` wrote."""
    from sparsecov import plot
    from sparsecov.io.analysis_file import read_if_analysis
    from sparsecov.io.model import load
    from sparsecov.plot.figures import save_figure
    from sparsecov.plot.pictures import model_figure

    check_outputs([path], figure_path=output)
    if point is not None and show not in (
        "summary",
        "correlation",
        "vertical",
        "section",
        "response",
    ):
        raise InputError(f"--point has no effect on --show {show}; leave it out")
    layer = {name: value for name, value in layer.items() if value is not None}
    if (layer and show in ("criteria", "convergence")) or (show == "vertical" and "level" in layer):
        flag = "--level" if "level" in layer else "--var"
        raise InputError(f"{flag} has no effect on --show {show}; leave it out")
    if (analysis := read_if_analysis(path)) is not None:
        if show != "summary" or point is not None:
            raise InputError(f"{path} is an analysis, and --show and --point are for models")
        figure = plot.plot_analysis(analysis, **layer)
    else:
        figure = model_figure(load(path), show, point, layer)
    save_figure(figure, output)
