"""`sparsecov analyze --each-time`."""

from pathlib import Path
from typing import Any

from sparsecov.assimilation.analyzing import set_up
from sparsecov.assimilation.dated_results import write_dates
from sparsecov.assimilation.dates import Series
from sparsecov.cli.ending import stopping_on_sigterm
from sparsecov.cli.output import print_result
from sparsecov.io.tables.writing import write_csv
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together


def analyze_each_time(
    arguments: dict[str, Any],
    output: Path,
    feedback: Path | None,
    checkpoint: Path | None,
    as_json: bool,
    comm: Comm,
) -> None:
    """`arguments` are those of `sparsecov.analyze`. Collective."""
    with stopping_on_sigterm(checkpoint, comm):
        with together(comm):
            parts = set_up(**arguments, each_time=True)
            series = Series.of(*parts, arguments["time_window"], feedback is not None)
        summary, table = write_dates(output, series, checkpoint, comm)
    if is_root(comm):
        if feedback is not None:
            write_csv(feedback, table)
        counts = {"n": series.analyst.prior.size, "n_observations": len(series.reports)}
        print_result(counts | summary, as_json)
