"""Running `sparsecov tune --command`, and its report."""

import logging
import math
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sparsecov.assimilation.observation_errors import stated_variance, with_error_model
from sparsecov.assimilation.observations import USED, Observations
from sparsecov.cli.ending import stopping_on_sigterm
from sparsecov.cli.options import check_outputs, with_comm
from sparsecov.cli.output import print_json, print_pairs
from sparsecov.cli.table_options import TableOptions, table_options
from sparsecov.cli.tune_values import scanned
from sparsecov.errors import InputError
from sparsecov.gcv import Tuning, tune_black_box
from sparsecov.gcv.program import FILES, Command, Program
from sparsecov.geometry.layout import Layout
from sparsecov.io.tables.rows import select_rows
from sparsecov.parallel.checkpoint import Checkpoint
from sparsecov.parallel.collectives import allgather
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together

_log = logging.getLogger(__name__)

_N_PROBES = 4
_MOST_COMBINATIONS = 10**6
_MOST_FAILURES_SHOWN = 20


@table_options
@with_comm
def tune_program(model: Path, table: TableOptions, comm: Comm, **options: Any) -> None:

    path, iterations, folder = model, options["iterations"], options["checkpoint"]
    with together(comm):
        settings = _checked_settings(options)
        check_outputs([path, options["error_model"]], figure_path=options["figure_path"])
        names = [*settings, *(["iterations"] if iterations else [])]
        command = Command(options["command_line"], names)
        places = ("lat", "lon") if options["error_model"] else ()
        frame = table.read(path, kind="observations", required=(*places, "value"))
        subset = _scored(frame, options["score"])
        noise = _noise(frame, subset, options)
        program = Program(command, frame, iterations, options["timeout"])
    if folder is not None:
        program.checkpoint = Checkpoint(folder, program.identity(), comm)
    with stopping_on_sigterm(folder, comm):
        tuning = tune_black_box(
            program,
            frame["value"].to_numpy(dtype=float),
            parameters=settings,
            subset=subset,
            n_probes=options["n_probes"] or _N_PROBES,
            distribution=options["distribution"] or "signs",
            rng=options["seed"] or 0,
            comm=comm,
            **noise,
            **{
                n: options[n]
                for n in ("iterations", "perturbation", "refine", "criterion", "trace")
            },
        )
    _report(tuning, program, len(frame), "error_variance" in noise, options, comm)


def _checked_settings(options: dict[str, Any]) -> dict[str, Any]:

    given = [*options["settings"].items()]
    own = {"lambda": options["lam"], "length_km": options["length_km"]}
    given += [(name, values) for name, values in own.items() if values]
    settings = dict(given)
    if len(settings) < len(given):
        raise InputError("a setting is given twice, by --set and by its own option; leave one out")
    for name in settings:
        if name in FILES or not (name.isidentifier() and name.isascii()):
            raise InputError(f"a setting cannot be called {name!r}; rename it")
    if not settings and not options["iterations"]:
        raise InputError("there is nothing to tune; give --set NAME=VALUES or --iterations")
    if (count := math.prod(len(set(values)) for values in settings.values())) > _MOST_COMBINATIONS:
        raise InputError(
            f"the settings have {count:,} combinations, each of several runs, and the limit is "
            f"{_MOST_COMBINATIONS:,}; give --set fewer values, and let --refine search between them"
        )
    varying = any(len(set(values)) > 1 for values in settings.values())
    if options["figure_path"] and not varying and (options["iterations"] or 1) == 1:
        raise InputError("--plot has no curve to draw for one setting; give several values")
    if options["trace"] == "exact" and (options["n_probes"] or options["distribution"]):
        raise InputError("--n-probes and --distribution need --trace random or --trace hutch++")
    return settings


def _scored(frame: pd.DataFrame, conditions: dict[str, str]) -> Any:
    return frame.index.isin(select_rows(frame, conditions).index)


def _noise(frame: pd.DataFrame, scored: Any, options: dict[str, Any]) -> dict[str, Any]:
    """S or σ, as arguments of `tune_black_box`."""
    sigma_o = options["sigma_o"]
    variance: Any = stated_variance(frame[scored], sigma_o)
    if options["error_model"] is None and "error" not in frame:
        if sigma_o is None and (options["criterion"] != "gcv" or not options["perturbation"]):
            raise InputError("the table has no error column; give the presumed error as --sigma-o")
        return {"sigma_o": sigma_o}
    white = np.ones(len(frame))
    if variance is not None:
        white[scored] = variance
    if options["error_model"] is None:
        return {"error_variance": white}
    count = len(frame)
    status, identity = np.full(count, USED, dtype=object), sp.eye_array(count, format="csr")
    rows = Observations(frame, status, identity, variance=None if variance is None else white)
    covered = with_error_model(rows, Layout(count), options["error_model"])
    if not covered.used.all():
        raise InputError("the error model must cover every observation; choose them with --where")
    return {"error_variance": covered.errors}


def _report(
    tuning: Tuning,
    program: Program,
    count: int,
    relative: bool,
    options: dict[str, Any],
    comm: Comm,
) -> None:

    started, reused = map(
        sum, zip(*allgather((program.n_started, program.n_reused), comm), strict=True)
    )
    failures = tuning.failures
    # The search has warned of the first, and a setting's probes mostly fail alike.
    by_setting = [next(runs) for _, runs in groupby(failures, lambda run: run.parameters)]
    for failure in by_setting[1:_MOST_FAILURES_SHOWN]:
        _log.warning("a run failed %s", failure)
    figures = ("effective_dof", "effective_dof_standard_error", "gcv", "gcv_standard_error")
    summary = {
        "sigma_o": tuning.sigma_o,
        "sigma_o_is_factor": relative,
        **{name: getattr(tuning, name) for name in (*figures, "unbiased_risk", "criterion")},
        "trace": options["trace"],
        "n_observations": count,
        "n_used": tuning.n_used,
        "n_runs": started,
        "n_resumed": reused,
        "n_failed": len(failures),
    }
    best = tuning.parameters
    if options["as_json"]:
        lists = {"warnings": tuning.warnings, "failures": list(map(vars, failures))}
        print_json({"settings": best, **summary, **lists, "scan": scanned(tuning)})
    else:
        print_pairs({f"{{{name}}}": value for name, value in best.items()} | summary)
    with together(comm):
        if options["figure_path"] is not None and is_root(comm):
            from sparsecov.plot.figures import new_figure, save_figure
            from sparsecov.plot.tuning import plot_tuning

            figure = new_figure(6.4, 4.2)
            plot_tuning(tuning, ax=figure.subplots())
            save_figure(figure, options["figure_path"])
