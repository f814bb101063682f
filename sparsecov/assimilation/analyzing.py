"""`sparsecov.analyze`: the steps from a model and a table to an analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from sparsecov._arrays import Seed
from sparsecov._atomic import PathLike
from sparsecov.analysis.problem import background_vector
from sparsecov.analysis.result import gain_of
from sparsecov.assimilation.background import paths_in
from sparsecov.assimilation.checking import screened, warn_of_gross_errors
from sparsecov.assimilation.merging import merge_in_tiles
from sparsecov.assimilation.observation_errors import with_tuned_errors
from sparsecov.assimilation.observations import ON_LAND, OUTSIDE
from sparsecov.assimilation.preparing import prepare
from sparsecov.assimilation.results import TableAnalysis
from sparsecov.assimilation.solving import CORRECTIONS, checked_settings, choose_method, solve
from sparsecov.assimilation.state_output import check_state_output, write_state_output
from sparsecov.covariance.base import Covariance, layout_of
from sparsecov.covariance.scaled import inflated
from sparsecov.errors import InputError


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
    **table: Any,
) -> TableAnalysis:
    """Analyse a table of observations with a model, as the command `sparsecov analyze` does.

    Args:
        model: B, or its file. The errors that a fit or a tuning left in it are applied.
        observations: a DataFrame, a path or several paths, as for `read_table`.
        background: a path, several paths, an xarray object or an array; by default the model's
            mean.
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
    check_state_output(state_output, background, [model, observations, error_model])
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
    )
    if method is None:
        method, chosen = choose_method(covariance, int(reports.used.sum()))
        settings |= chosen
        rng = 0 if chosen and rng is None else rng
    if method not in CORRECTIONS:
        reports = with_tuned_errors(reports, covariance)
    layout, prior = layout_of(covariance), inflated(covariance, inflation or 1.0)
    if check is not None or withhold is not None:
        rng = 0 if withhold is not None and rng is None else rng
        first_guess = background_vector(covariance, state)
        reports = screened(reports, prior, first_guess, check=check, withhold=withhold, rng=rng)
        if not reports.used.any():
            raise InputError(
                f"--check {check:g} rejects every observation; check their units, their errors "
                "and the background"
            )
    analysed = reports if superob_km is None else merge_in_tiles(reports, layout, superob_km)
    result = solve(covariance, state, analysed, method, settings, rng)
    if check is None and method not in CORRECTIONS:
        warn_of_gross_errors(analysed, result.innovation, result.residual, gain_of(result))
    seed = rng if "n_draws" in settings or withhold else None
    record = {**settings, "withhold": withhold, "superob_km": superob_km, "seed": seed}
    if state_output is not None:
        write_state_output(state_output, result, background, background_var, sel)
    sources = {"model": model, "observations": observations, "error_model": error_model}
    for name, source in sources.items():
        record[name] = ", ".join(Path(path).name for path in paths_in(source)) or None
    parts = {field.name: getattr(result, field.name) for field in fields(result) if field.init}
    parts.update(n_outside=reports.count(OUTSIDE), n_on_land=reports.count(ON_LAND))
    return TableAnalysis(
        **parts,
        _observations=reports,
        _analysed=analysed,
        _prior=None if method in CORRECTIONS else prior,
        _record={name: value for name, value in record.items() if value is not None},
    )
