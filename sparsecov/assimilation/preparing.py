"""The first steps of every assimilation: B, x_b and the observations, from what a user gives."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsecov.assimilation.background import model_and_background
from sparsecov.assimilation.dated_backgrounds import mean_state
from sparsecov.assimilation.observation_errors import Sigma, with_stated_errors
from sparsecov.assimilation.observations import Observations
from sparsecov.assimilation.placing import place, warn_of_unusable
from sparsecov.assimilation.reading import read_observations
from sparsecov.assimilation.transforming import without_negative
from sparsecov.covariance.base import Covariance, layout_of, require_covariance
from sparsecov.io.model import load


def prepare(
    model: Any,
    source: Any,
    *,
    background: Any,
    background_var: Any,
    sel: Any,
    sigma_o: Sigma,
    error_model: Any,
    observes: Any,
    interpolation: str,
    table: Mapping[str, Any],
    each_time: bool = False,
) -> tuple[Covariance, Any, Observations]:
    """Return B, x_b, and the observations with H and their stated R. See `analyze`."""
    if isinstance(model, str | os.PathLike):
        model = load(model)
    covariance, state = model_and_background(
        require_covariance(model, "the model"),
        background,
        _words(background_var),
        _words(sel),
        each_time,
    )
    stated = sigma_o, error_model, observes, interpolation, table
    observations = observations_on(covariance, source, *stated, each_time=each_time)
    warn_of_unusable(observations)
    observations = without_negative(observations, layout_of(covariance))
    if state is None:
        times = observations.time
        state = mean_state(
            covariance, np.empty(0) if times is None else times[observations.used].to_numpy()
        )
    return covariance, state, observations


def observations_on(
    covariance: Covariance,
    source: Any,
    sigma_o: Sigma,
    error_model: Any,
    observes: Any,
    interpolation: str,
    table: Mapping[str, Any],
    *,
    each_time: bool,
) -> Observations:
    """Read and place them, with their stated R. With `each_time` the caller keeps times apart."""
    layout = layout_of(covariance)
    frame, discards = read_observations(source, layout, _words(observes), table)
    observations = replace(place(frame, covariance, interpolation, each_time), discards=discards)
    return with_stated_errors(observations, layout, sigma_o, error_model)


def _words(option: Any) -> list[str]:
    """An option as the command line spells it: NAME=VALUE for each item of a mapping."""
    if isinstance(option, Mapping):
        return [f"{name}={value}" for name, value in option.items()]
    return [option] if isinstance(option, str) else list(option or ())
