"""The frame around every subcommand: finding it, and ending with one message and a status."""

import copy
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from importlib import import_module
from typing import Any

import click

from sparsecov import __version__
from sparsecov.cli.ending import Outcome, end_together, outcome_of, require_one_command
from sparsecov.cli.messages import Messages
from sparsecov.cli.options import Session, uses_ranks
from sparsecov.errors import InputError
from sparsecov.parallel.ranks import Comm, is_root, launched_rank, launched_world

# The summaries stand here so that listing the commands imports none of them.
COMMANDS = {
    "fit": "Fit a sparse precision matrix to samples of a field.",
    "multiscale": "Fit a sparse precision with edges at every scale, for analyses.",
    "spectral": "Estimate a covariance that is diagonal in a spectral basis.",
    "nmc": "Make samples from differences of forecasts valid at the same time.",
    "compare": "Rank the estimators on held-out samples.",
    "estimate": "Fit any one estimator of compare to all samples.",
    "residuals": "Estimate observation and forecast errors from residuals.",
    "tune": "Weigh a model against observations by generalized cross-validation.",
    "analyze": "Combine a background with observations.",
    "update": "Update an ensemble's members by observations.",
    "fill": "Fill the gaps of a record, with error bars.",
    "info": "Describe a model file, or this installation.",
    "plot": "Draw a model or an analysis.",
    "sample": "Draw random fields from a model.",
    "export": "Write a precision matrix as Matrix Market or SciPy .npz.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command = copy.copy(import_module(f"sparsecov.cli.{cmd_name}").command)
        command.name = cmd_name
        command.params = [*command.params, _quiet_option()]
        if ctx.obj is not None and not is_root(ctx.obj.comm) and not uses_ranks(command):
            command.callback = None
        return command


def _quiet_option() -> click.Option:
    def apply(ctx: click.Context, parameter: click.Parameter, quiet: bool) -> None:
        if quiet and ctx.obj is not None:
            ctx.obj.messages.show_progress = False

    text = "Show no progress. Warnings and errors still appear."
    return click.Option(
        ["-q", "--quiet"], is_flag=True, expose_value=False, callback=apply, help=text
    )


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done, 2 bad input, 3 no estimate exists or no convergence.",
)
@click.version_option(__version__, message="sparsecov %(version)s")
def _sparsecov() -> None:
    """Error covariances for data assimilation, from samples or residuals."""


def main(arguments: Sequence[Any] | None = None) -> int:
    """Run the command line and return its exit status."""
    words = sys.argv[1:] if arguments is None else [str(word) for word in arguments]
    try:
        world = launched_world()
    except InputError as error:
        # Without MPI, only the launcher's variables can say which rank should speak.
        if launched_rank():
            # A launcher kills every rank once one fails, which could silence rank 0.
            return 0
        return outcome_of(error).announce()
    if world is None:
        return _run(words, None).announce()
    private = world.Dup()
    return end_together(_run(words, world), private)


def _run(words: list[str], world: Comm) -> Outcome:
    messages = Messages(speaks=is_root(world))
    try:
        with ExitStack() as stack:
            stack.enter_context(messages.capturing())
            if not is_root(world):
                stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
            require_one_command(words, world)
            session = Session(world, messages)
            with _sparsecov.make_context("sparsecov", words, obj=session) as context:
                _sparsecov.invoke(context)
            sys.stdout.flush()
    except BaseException as error:
        return outcome_of(error, messages.warnings)
    return Outcome(0, "", messages.warnings)
