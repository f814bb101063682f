"""The options of every command that assimilates: MODEL, OBS, the background and the errors."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from sparsecov.cli.options import GRIDDED_FILE, INPUT_FILE, OUTPUT_FILE, POSITIVE, Callback
from sparsecov.cli.table_options import table_options

# One error for all, or one for each name; "" stands for the quantities that are not named.
Sigma = float | dict[str, float] | None


def parse_sigma(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Sigma:
    pairs = [
        words.rpartition("=")
        for text in texts
        for words in (text.split(",") if "=" in text else [text])
    ]
    given = {name.strip(): POSITIVE(value, option, context) for name, _, value in pairs}
    return given if given.keys() - {""} else given.get("")


def sigma_option(text: str) -> Callback:
    """Add --sigma-o, explained by `text`; the command gets a `Sigma`."""

    text += " Give NAME=S for each quantity of several."
    return click.option(
        "--sigma-o", metavar="[NAME=]S", multiple=True, callback=parse_sigma, help=text
    )


_MODEL_OPTIONS = (
    click.argument("model", type=INPUT_FILE),
    click.argument("observations", metavar="OBS...", nargs=-1, required=True, type=INPUT_FILE),
    click.option(
        "--background",
        type=GRIDDED_FILE,
        multiple=True,
        help="The background. Repeat it for quantities in several files.  "
        "[default: the model's mean]",
    ),
    click.option(
        "--background-var",
        metavar="[QUANTITY=]NAME",
        multiple=True,
        help="The background's variable, if there are several or it has another name.",
    ),
    click.option(
        "--sel",
        metavar="NAME=VALUE",
        multiple=True,
        help="Choose the background's time or level, as in time=2016-01. May be repeated.",
    ),
)
_REPORT_OPTIONS = (
    click.option(
        "--interpolation",
        type=click.Choice(["auto", "bilinear", "nearest"]),
        default="auto",
        show_default=True,
        help="From the grid to the observations; auto is nearest on a curvilinear grid "
        "with no grid_mapping.",
    ),
    click.option(
        "--error-model",
        type=INPUT_FILE,
        help="A model file of the observations' correlated errors. The table's errors, or "
        "--sigma-o, are added to it.",
    ),
    click.option(
        "--observes",
        metavar="NAME=QUANTITY",
        multiple=True,
        help="The model's quantity for the table's variable NAME. May be repeated.",
    ),
    table_options,
)
_SCREENING_OPTIONS = (
    click.option(
        "--check",
        type=POSITIVE,
        metavar="K",
        help="Reject reports over K deviations from what the background and the others predict.",
    ),
    click.option(
        "--withhold",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        metavar="FRACTION",
        help="Keep this share of the stations out, and report the error and the cover there.",
    ),
    click.option(
        "--feedback",
        type=OUTPUT_FILE,
        help="Write each row's departures and status to this CSV file.",
    ),
)


def observation_options(callback: Callback) -> Callback:
    """Add the options that `analyze` and `tune` share, except --sigma-o."""
    return _with((*_MODEL_OPTIONS, *_REPORT_OPTIONS), callback)


def report_options(callback: Callback) -> Callback:
    """Add those of them that read and place the reports."""
    return _with(_REPORT_OPTIONS, callback)


def screening_options(callback: Callback) -> Callback:
    """Add --check, --withhold and --feedback."""
    return _with(_SCREENING_OPTIONS, callback)


def _with(options: tuple[Callback, ...], callback: Callback) -> Callback:
    for option in reversed(options):
        callback = option(callback)
    return callback


def input_paths(options: dict[str, Any]) -> list[Path | None]:
    """The files that will be read with these options."""
    return [
        options["model"],
        *options["observations"],
        *options["background"],
        options["error_model"],
    ]


def as_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The options as the library takes them, with None for a repeatable one that was not given."""
    given = {name: None if value == () else value for name, value in options.items()}
    table = vars(given.pop("table"))
    return given | table
