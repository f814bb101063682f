"""Options that several commands share, so that each is spelled and explained once."""

from __future__ import annotations

import functools
import re
import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from sparsecov.cli.messages import Messages
from sparsecov.errors import InputError
from sparsecov.parallel.node import shared_node
from sparsecov.parallel.ranks import Comm, is_root

if TYPE_CHECKING:
    import xarray as xr

    from sparsecov.samples.field import Field

Callback = Callable[..., Any]

INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
# A Zarr store is a folder.
GRIDDED_FILE = click.Path(exists=True, path_type=Path)
OUTPUT_FILE = click.Path(dir_okay=False, readable=False, path_type=Path)
POSITIVE = click.FloatRange(0, 1e100, min_open=True)
COUNT = click.IntRange(min=1)


@dataclass(frozen=True)
class Session:
    """What the frame hands to a command."""

    comm: Comm
    messages: Messages


@dataclass(frozen=True)
class FieldInput:
    """The gridded files named on the command line, and how to read them."""

    paths: tuple[Path, ...]
    var: tuple[str, ...]
    sel: tuple[str, ...]
    sample_dims: tuple[str, ...]
    mask: Path | None
    mask_var: str | None
    mask_value: float | None
    periodic: bool | Literal["auto"]
    center: Literal["all", "ensemble"] | None = None
    mesh: Path | None = None
    coarsen: tuple[int, int] | None = None
    level_field: tuple[str, ...] = ()
    transform: tuple[str, ...] = ()

    @property
    def inputs(self) -> tuple[Path, ...]:
        """Every file that is read."""
        named = [Path(words.rpartition(":")[0]) for words in self.level_field if ":" in words]
        return (*self.paths, *filter(None, (self.mask, self.mesh)), *named)

    def open(self, comm: Comm = None, *, keep_gaps: bool = False) -> Field:
        """Return the samples. Collective."""
        from sparsecov.io.fields.opening import open_field
        from sparsecov.samples.coarsening import coarsened

        field = open_field(
            self.paths,
            **self._reading(),
            var=self.var,
            mesh=self.mesh,
            level_field=self.level_field,
            periodic=self.periodic,
            sample_dims=self.sample_dims or None,
            center=self.center,
            transform=self.transform,
            keep_gaps=keep_gaps,
            comm=comm,
        )
        return coarsened(field, *self.coarsen) if self.coarsen else field

    def open_array(self) -> xr.DataArray:
        """Return the selected variable, unread, with whatever dimensions it has."""
        from sparsecov.io.fields.opening import open_array

        if self.transform:
            raise InputError("this command takes no --transform")
        if len(self.var) > 1 or self.mesh or self.coarsen or self.level_field:
            raise InputError(
                "this command takes one --var, and no --mesh or --coarsen"
                + " or --level-field" * bool(self.level_field)
            )
        return open_array(self.paths, var=next(iter(self.var), None), **self._reading())

    def attrs(self) -> dict[str, Any]:
        """The options that were given, for a model's record of how it was made."""
        given = {
            "input_files": ", ".join(path.name for path in self.paths),
            "sel": " ".join(self.sel) or None,
            "sample_dims": " ".join(self.sample_dims) or None,
            "center": self.center,
            "mask": self.mask and self.mask.name,
            "mesh": self.mesh and self.mesh.name,
            "coarsen": self.coarsen and "{}x{}".format(*self.coarsen),
            "level_field": " ".join(self.level_field) or None,
            "mask_var": self.mask_var,
            "mask_value": self.mask_value,
        }
        return {name: value for name, value in given.items() if value is not None}

    def _reading(self) -> dict[str, Any]:
        names = ("sel", "mask", "mask_var", "mask_value")
        return {name: getattr(self, name) for name in names}


def _block_shape(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (sides := re.fullmatch(r"([1-9]\d*)(?:\s*[xX,]\s*([1-9]\d*))?", text)):
        raise click.BadParameter(f"give rows and columns such as 2x4, or one number, not {text!r}")
    return int(sides[1]), int(sides[2] or sides[1])


_FIELD_OPTIONS = (
    click.argument("paths", metavar="FIELD...", nargs=-1, required=True, type=GRIDDED_FILE),
    click.option(
        "--var",
        metavar="NAME",
        multiple=True,
        help="The variable, if the files hold several. Repeat it to model several jointly.",
    ),
    click.option(
        "--sel",
        metavar="NAME=LOW:HIGH",
        multiple=True,
        help="Keep a range, both ends included, or one value: lat=-62:62, lon=330:30, "
        "time=1990:1999-06, level=500. May be repeated.",
    ),
    click.option(
        "--sample-dim",
        "sample_dims",
        metavar="NAME",
        multiple=True,
        help="A dimension that counts samples. May be repeated.  [default: time and members]",
    ),
    click.option(
        "--center",
        type=click.Choice(["all", "ensemble"]),
        help="Remove one mean of all samples, or from the members of each time their own.  "
        "[default: all]",
    ),
    click.option(
        "--transform",
        metavar="[QUANTITY=]log[:OFFSET]",
        multiple=True,
        help="Model the logarithm, so that analyses and draws stay positive. An offset is chosen "
        "if there are zeros. May be repeated.",
    ),
    click.option(
        "--mask", type=GRIDDED_FILE, help="Keep the cells where this file is neither 0 nor missing."
    ),
    click.option(
        "--mask-var",
        metavar="NAME",
        multiple=True,
        callback=lambda context, option, names: ",".join(names) or None,
        help="The mask's variable, if there are several; or QUANTITY=NAME for each.",
    ),
    click.option(
        "--mask-value", type=float, metavar="V", help="Keep the cells where the mask equals V."
    ),
    click.option("--mesh", type=GRIDDED_FILE, help="The mesh or static grid, if the data lack it."),
    click.option(
        "--level-field",
        metavar="[FILE:]NAME",
        multiple=True,
        help="The depths, heights or pressures of the model's levels, such as z_rho or P+PB.",
    ),
    click.option(
        "--coarsen",
        metavar="ROWSxCOLUMNS",
        callback=_block_shape,
        help="Average blocks of so many cells first.",
    ),
    click.option(
        "--periodic",
        type=click.Choice(["auto", "yes", "no"]),
        default="auto",
        show_default=True,
        callback=lambda context, option, word: {"yes": True, "no": False}.get(word, word),
        help="Whether the grid wraps in longitude.",
    ),
)


def field_options(callback: Callback) -> Callback:
    """Add FIELD... and the options for reading it; the command gets `source`, a FieldInput."""

    @functools.wraps(callback)
    def with_source(*arguments: Any, **options: Any) -> Any:
        source = FieldInput(**{item.name: options.pop(item.name) for item in fields(FieldInput)})
        return callback(*arguments, source=source, **options)

    decorated: Callback = with_source
    for option in reversed(_FIELD_OPTIONS):
        decorated = option(decorated)
    return decorated


def anomaly_options(callback: Callback) -> Callback:
    """Add --deseason and --detrend."""
    deseason = click.option("--deseason", is_flag=True, help="Remove each calendar month's mean.")
    detrend = click.option("--detrend", is_flag=True, help="Remove a linear trend in time.")
    return deseason(detrend(callback))


def output_option(text: str, *, required: bool = False) -> Callable[[Callback], Callback]:
    """Add -o/--output, explained by `text`."""
    return click.option("-o", "--output", type=OUTPUT_FILE, required=required, help=text)


def plot_option(text: str) -> Callable[[Callback], Callback]:
    """Add --plot, explained by `text`; the command gets `figure_path`."""
    return click.option("--plot", "figure_path", type=OUTPUT_FILE, metavar="FIG.png", help=text)


def listed(kind: click.ParamType[Any]) -> Callback:
    """A callback that splits an option at its commas and converts the parts."""

    def split(context: click.Context, option: click.Parameter, text: str | None) -> Any:
        if text is None:
            return None
        return [kind.convert(word.strip(), option, context) for word in text.split(",")]

    return split


def check_outputs(
    inputs: Iterable[Path | None], *outputs: Path | None, figure_path: Path | None = None
) -> None:
    """Refuse, before work is spent, outputs that cannot be written or would replace each other."""
    from sparsecov._atomic import check_output

    if figure_path is not None:
        from sparsecov.plot.figures import check_figure_path

        check_figure_path(figure_path)
    read, taken = list(inputs), set()
    for path in filter(None, (*outputs, figure_path)):
        check_output(path, read)
        if path.resolve() in taken:
            raise InputError(f"two outputs name the same file, {path}; give them different files")
        taken.add(path.resolve())


def seed_to_record(seed: int | None) -> int:
    """The user's seed, or a new one below 2⁵³, which every reader of JSON holds exactly."""
    return secrets.randbits(48) if seed is None else seed


basis_option = click.option(
    "--basis",
    metavar="NAME[,NAME]",
    default="auto",
    show_default=True,
    callback=lambda context, option, text: text.split(",") if "," in text else text,
    help="The spectral basis: sphere; or sine, cosine or fourier, for both axes or for each in "
    "the file's order.",
)
gaps_option = click.option(
    "--gaps",
    type=click.Choice(["drop", "fill"]),
    default="drop",
    show_default=True,
    help="Leave out each cell that is ever missing, or complete the samples by a random draw.",
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
)
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="Seed of the random numbers."
)


def with_comm(callback: Callback) -> Callback:
    """Run the command on every rank, with `comm`. Other commands run on rank 0 alone."""

    @functools.wraps(callback)
    def on_every_rank(*arguments: Any, **options: Any) -> Any:
        session = click.get_current_context().find_object(Session)
        comm = None if session is None else session.comm
        with shared_node(comm):
            return callback(*arguments, comm=comm, **options)

    vars(on_every_rank)["uses_ranks"] = True
    return on_every_rank


def with_comm_for(flag: str) -> Callback:
    """Like `with_comm` if that flag is set. Otherwise the command runs on rank 0 alone."""

    def decorate(callback: Callback) -> Callback:
        on_every_rank = with_comm(callback)

        @functools.wraps(on_every_rank)
        def run(**options: Any) -> Any:
            if options[flag]:
                return on_every_rank(**options)
            session = click.get_current_context().find_object(Session)
            alone = session is None or is_root(session.comm)
            return callback(comm=None, **options) if alone else None

        return run

    return decorate


def uses_ranks(command: click.Command) -> bool:
    return getattr(command.callback, "uses_ranks", False)
