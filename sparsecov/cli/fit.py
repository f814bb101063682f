"""`sparsecov fit`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import click

from sparsecov.cli.ending import stopping_on_sigterm
from sparsecov.cli.options import (
    FieldInput,
    anomaly_options,
    field_options,
    gaps_option,
    json_option,
    output_option,
    with_comm,
)
from sparsecov.cli.output import print_json, print_text
from sparsecov.parallel.ranks import Comm, is_root


def _neighbors(context: click.Context, option: click.Parameter, text: str) -> Any:
    try:
        return text if text == "all" else [int(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"give numbers such as 4,12, or all, not {text!r}") from None


def _shrinkage(context: click.Context, option: click.Parameter, text: str) -> Any:
    try:
        return text if text == "cv" else float(text)
    except ValueError:
        raise click.BadParameter(f"give a number from 0 to 1, or cv, not {text!r}") from None


def _blocks(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    if tiling := re.fullmatch(r"(\d+)\s*[xX,]\s*(\d+)", text):
        return int(tiling[1]), int(tiling[2])
    if not Path(text).exists():
        raise click.BadParameter(f"{text!r} is neither a tiling such as 2x3 nor a file of labels")
    return Path(text)


@click.command()
@field_options
@anomaly_options
@gaps_option
@click.option(
    "--neighbors",
    "--neighbours",
    "neighbors",
    metavar="K[,K...]|all",
    default="4,8,12",
    show_default=True,
    callback=_neighbors,
    help="The stencils to fit, of 0, 4, 8, 12, 20, 24, 28 and 36.",
)
@click.option(
    "--level-reach",
    type=click.IntRange(min=0),
    metavar="N",
    default=1,
    show_default=True,
    help="How many levels up and down each cell is joined to.",
)
@click.option(
    "--cross-neighbors",
    type=int,
    metavar="K",
    default=0,
    show_default=True,
    help="The stencil that joins a cell to other levels and quantities; 0 is the same cell.",
)
@click.option(
    "--criterion",
    type=click.Choice(["bic", "aic", "first-bic", "first-aic"], case_sensitive=False),
    default="bic",
    show_default=True,
    help="What selects among several stencils: its least value, or its first minimum.",
)
@click.option(
    "--shrinkage",
    metavar="A|cv",
    default="0",
    show_default=True,
    callback=_shrinkage,
    help="Fit (1 - A) S + A diag S; cv chooses A by held-out likelihood.",
)
@click.option(
    "--blocks",
    metavar="ROWSxCOLUMNS|FILE",
    callback=_blocks,
    help="Fit regions apart: the tiles of a tiling, or those of a file of integer labels.",
)
@click.option("--blocks-var", metavar="NAME", help="The variable of the labels in that file.")
@click.option(
    "--solver",
    type=click.Choice(["auto", "cg", "dense"]),
    default="auto",
    show_default=True,
    help="cg is matrix-free; dense forms the Hessian, over all ranks; auto takes the faster.",
)
@click.option(
    "--max-iterations",
    type=click.IntRange(min=0),
    metavar="N",
    default=200,
    show_default=True,
    help="The most Newton steps of a fit.",
)
@click.option(
    "--checkpoint",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Save every step here; the same command then resumes.",
)
@output_option("Write the selected model here.")
@json_option
@with_comm
def command(
    source: FieldInput,
    blocks: Any,
    blocks_var: str | None,
    checkpoint: Path | None,
    output: Path | None,
    as_json: bool,
    comm: Comm,
    **options: Any,
) -> None:
    """Fit a sparse precision matrix to samples of a field, by maximum likelihood."""
    with stopping_on_sigterm(checkpoint, comm):
        from sparsecov._atomic import check_output
        from sparsecov.covariance.base import copy_with, layout_of
        from sparsecov.io.fields.on_grid import read_regions
        from sparsecov.io.model import save
        from sparsecov.parallel.tasks import together
        from sparsecov.selection.plan.shrinkage import require_shrinkage
        from sparsecov.selection.scan import select_neighbors, stencils_of

        labels_file = blocks if isinstance(blocks, Path) else None
        with together(comm):
            stencils_of(options["neighbors"])
            require_shrinkage(options["shrinkage"])
            if blocks_var is not None and labels_file is None:
                raise click.UsageError("--blocks-var needs a file of labels in --blocks")
            if is_root(comm):
                check_output(output, [*source.inputs, labels_file])
        field = source.open(comm, keep_gaps=options["gaps"] == "fill")
        if labels_file is not None:
            with together(comm):
                blocks = read_regions(labels_file, field.grid, blocks_var)
        scan = select_neighbors(
            field,
            blocks=blocks,
            check_correlations=True,
            checkpoint=checkpoint,
            comm=comm,
            **options,
        )
        if not is_root(comm):
            return
        model = scan.covariance
        if output is not None:
            save(copy_with(model, attrs=source.attrs()), output)

    periodic = field.layout.periodic
    summary = {
        "n": model.size,
        "n_samples": scan.best.n_samples,
        "periodic": periodic,
        "n_blocks": 1 if model.block is None else len(set(model.block.tolist())),
        "n_nugget": int((model.nugget > 0).sum()),
        "criterion": scan.criterion,
        "selected": scan.selected,
    }
    if "share_drawn" in model.attrs:
        summary["share_drawn"] = model.attrs["share_drawn"]
    if as_json:
        middle = scan.middle_correlations
        print_json({**summary, "middle_correlations": middle, "models": scan.models})
    else:
        wrap = "wraps" if periodic else "does not wrap"
        regions = "" if model.block is None else f" in {summary['n_blocks']} blocks"
        what = f"{model.size:,} cells{regions}; longitude {wrap}"
        if model.grid is None:
            what = f"{layout_of(model)}{regions}"
        print_text(f"{scan.best.n_samples:,} samples of {what}\n\n{scan}")
