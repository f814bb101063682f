"""`sparsecov.analyze`: the steps from a model and a table to an analysis."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sparsecov._arrays import Seed
from sparsecov._atomic import PathLike
from sparsecov.assimilation.analyst import Analyst
from sparsecov.assimilation.background import paths_in
from sparsecov.assimilation.dated_results import collect_dates
from sparsecov.assimilation.dates import Series
from sparsecov.assimilation.observation_errors import with_tuned_errors
from sparsecov.assimilation.observations import WITHHELD, Observations
from sparsecov.assimilation.preparing import prepare
from sparsecov.assimilation.solving import CORRECTIONS, checked_settings, choose_method
from sparsecov.assimilation.state_output import check_state_output, write_state_output
from sparsecov.assimilation.validation import withheld
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.scaled import inflated
from sparsecov.errors import InputError
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import together


def analyze(
    model: Covariance | PathLike,
    observations: Any,
    *,
    background: Any = None,
    background_var: str | Mapping[str, str] | None = None,
    sel: Mapping[str, Any] | Sequence[str] | None = None,
    sigma_o: float | Mapping[str, float] | None = None,
    error_model: Covariance | PathLike | None = None,
    observes: Mapping[str, str] | None = None,
    interpolation: str = "auto",
    inflation: float | None = None,
    check: float | None = None,
    withhold: float | None = None,
    superob_km: float | None = None,
    method: str | None = None,
    max_observations: int | None = None,
    radius_km: float | Sequence[float] | None = None,
    box: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    n_draws: int | None = None,
    rng: Seed = None,
    state_output: PathLike | None = None,
    each_time: bool = False,
    checkpoint: PathLike | None = None,
    comm: Comm = None,
    **table: Any,
) -> Any:
    """Analyse a table of observations with a model, as the command `sparsecov analyze` does.

    Args:
        model: B, or its file. The errors that a fit or a tuning left in it are applied.
        observations: a DataFrame, a path or several paths, as for `read_table`.
        background: a path, several paths, an xarray object or an array; by default the model's
            mean, with its seasons and trend if the reports have dates.
        background_var: its variable in those files, or the variable for each quantity.
        sel: its time or level in those files, as in {"time": "2016-01"}.
        sigma_o: the error of observations that have none in the table, or one for each quantity.
        error_model: a model of correlated errors, or its file. The other errors are added to it.
        observes: the model's quantity for each of the table's variables that is called otherwise.
        interpolation: "auto", "bilinear" or "nearest".
        inflation: a factor on B.
        check: reject reports over so many standard deviations from what the background and the
            other reports predict. 4 is usual.
        withhold: the fraction of the stations to keep out, and to judge the analysis by. They
            are drawn with `rng`, or the seed 0.
        superob_km: the width of tiles in which the observations are first merged.
        method: "exact", "local", "3dvar", "cressman" or "barnes". By default it is "exact", or
            with a warning "3dvar" with draws for a multiscale model that is too large for that.
        max_observations, box: as for `local_interpolation`.
        radius_km: as for `local_interpolation`, or one for each pass of successive corrections.
        tolerance, max_iterations, n_draws, rng: as for `variational_analysis`.
        state_output: where to write a copy of the background's file with the analysed values; a
            folder if it has several.
        each_time: make one analysis for each time or `time_window`, against the background of
            that time. The result then has `time`, and fields (times, n).
        checkpoint, comm: for `each_time`, a folder from which a run resumes, and the ranks that
            share the dates. Every rank gets the result.
        **table: the options of `read_table` that choose and parse rows, such as `where`.

    Returns:
        The analysis. Its fields are laid out like a background in memory, and otherwise are
        vectors (n,); `to_xarray()` puts them on the model's coordinates. Its `feedback` is a
        DataFrame of the input's rows, with their departures, errors and `status`.

    Raises:
        InputError: if a file or an option cannot be used, or no observation can.
        ConvergenceError: if 3D-Var ends short of its tolerance.

    Examples:
        >>> grid = sparsecov.Grid.from_mask(np.ones((2, 2), bool), lat=[40, 41], lon=[0, 1])
        >>> model = sparsecov.DiagonalCovariance(np.ones(4), grid=grid)
        >>> reports = pd.DataFrame({"lat": [40.0], "lon": [1.0], "value": [3.0]})
        >>> sparsecov.analyze(model, reports, sigma_o=1.0).analysis.round(2)
        array([0. , 1.5, 0. , 0. ])
    """
    if each_time and state_output is not None:
        raise InputError("state_output takes one date, not each_time; choose it with where=")
    check_state_output(state_output, background, [model, observations, error_model])
    if not each_time and (checkpoint is not None or comm is not None):
        raise InputError("--checkpoint and comm= are for the dates of --each-time; give that too")
    with together(comm):
        analyst, state, reports = set_up(
            model,
            observations,
            background=background,
            background_var=background_var,
            sel=sel,
            sigma_o=sigma_o,
            error_model=error_model,
            observes=observes,
            interpolation=interpolation,
            inflation=inflation,
            check=check,
            withhold=withhold,
            superob_km=superob_km,
            method=method,
            max_observations=max_observations,
            radius_km=radius_km,
            box=box,
            tolerance=tolerance,
            max_iterations=max_iterations,
            n_draws=n_draws,
            rng=rng,
            each_time=each_time,
            **table,
        )
        series = Series.of(analyst, state, reports, table.get("time_window")) if each_time else None
    if series is not None:
        return collect_dates(series, checkpoint, comm)
    result = analyst.analyse(state, reports)
    if not result.n_used:
        raise InputError(
            f"--check {check:g} rejects every observation; check their units, their errors "
            "and the background"
        )
    if state_output is not None:
        write_state_output(state_output, result, background, background_var, sel)
    return result


def set_up(
    model: Covariance | PathLike,
    observations: Any,
    *,
    background: Any = None,
    background_var: str | Mapping[str, str] | None = None,
    sel: Mapping[str, Any] | Sequence[str] | None = None,
    sigma_o: float | Mapping[str, float] | None = None,
    error_model: Covariance | PathLike | None = None,
    observes: Mapping[str, str] | None = None,
    interpolation: str = "auto",
    inflation: float | None = None,
    check: float | None = None,
    withhold: float | None = None,
    superob_km: float | None = None,
    method: str | None = None,
    max_observations: int | None = None,
    radius_km: float | Sequence[float] | None = None,
    box: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    n_draws: int | None = None,
    rng: Seed = None,
    each_time: bool = False,
    **table: Any,
) -> tuple[Analyst, Any, Observations]:
    """What `analyze` does once for all dates. It gives the background and the reports too."""
    settings = checked_settings(
        method or "exact",
        sigma_o=sigma_o,
        inflation=inflation,
        check=check,
        max_observations=max_observations,
        radius_km=radius_km,
        box=box,
        tolerance=tolerance,
        max_iterations=max_iterations,
        n_draws=n_draws,
        error_model=error_model,
    )
    covariance, state, reports = prepare(
        model,
        observations,
        background=background,
        background_var=background_var,
        sel=sel,
        sigma_o=sigma_o,
        error_model=error_model,
        observes=observes,
        interpolation=interpolation,
        table=table,
        each_time=each_time,
    )
    if method is None:
        count = int(reports.used.sum())
        if each_time and reports.time is not None:
            count = int(reports.time[reports.used].value_counts(dropna=False).max())
        method, chosen = choose_method(covariance, count)
        settings |= chosen
        rng = 0 if chosen and rng is None else rng
    if method not in CORRECTIONS:
        reports = with_tuned_errors(reports, covariance)
    rng = 0 if rng is None and (each_time or withhold is not None) else rng
    if each_time and not isinstance(rng, int):  # A date's draws must not depend on its rank.
        rng = int(np.random.default_rng(rng).integers(2**32))
    status = (reports if withhold is None else withheld(reports, withhold, rng)).status
    seed = rng if "n_draws" in settings or withhold else None
    record = {**settings, "withhold": withhold, "superob_km": superob_km, "seed": seed}
    sources = {"model": model, "observations": observations, "error_model": error_model}
    for name, source in sources.items():
        record[name] = ", ".join(Path(path).name for path in paths_in(source)) or None
    record = {name: value for name, value in record.items() if value is not None}
    prior, held = inflated(covariance, inflation or 1.0), reports.table.index[status == WITHHELD]
    return Analyst(prior, method, settings, record, rng, held), state, reports
