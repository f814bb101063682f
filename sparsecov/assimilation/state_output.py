"""`--state-output`: the analysis in a copy of the background's files."""

from collections.abc import Sequence
from typing import Any

from sparsecov._atomic import PathLike
from sparsecov.analysis.result import Analysis, fields_of, layout_of_analysis
from sparsecov.assimilation.background import paths_in
from sparsecov.assimilation.preparing import _words
from sparsecov.errors import InputError


def check_state_output(output: PathLike | None, background: Any, inputs: Sequence[Any]) -> None:
    """Refuse, before work is spent, one that cannot be written or is among the other `inputs`."""
    if output is None:
        return
    from sparsecov.io.fields.write_back import check_copies

    if not (paths := paths_in(background)):
        raise InputError("--state-output writes a copy of the --background file; give one")
    check_copies(output, paths, [path for source in inputs for path in paths_in(source)])


def write_state_output(
    output: PathLike, result: Analysis, background: Any, names: Any, sel: Any
) -> None:
    from sparsecov.io.fields.write_back import write_state

    layout, state = layout_of_analysis(result), fields_of(result)["analysis"]
    write_state(output, paths_in(background), layout, state, names=_words(names), sel=_words(sel))
