"""One estimator on one fold, and its folds together."""

from __future__ import annotations

import statistics
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sparsecov.comparison.estimators import Estimator
from sparsecov.comparison.experiment import Experiment, Skill
from sparsecov.comparison.result import Score, with_error
from sparsecov.comparison.training import Training
from sparsecov.covariance.base import copy_with, transformed_score
from sparsecov.errors import NoEstimateError, SparsecovError, SparsecovWarning


@dataclass
class Trial:
    score: float | None = None
    skill: Skill | None = None
    n_parameters: int = 0
    settings: dict[str, float | str] = field(default_factory=dict)
    seconds: float = 0.0
    doubts: tuple[str, ...] = ()
    reason: str | None = None


def attempt(
    estimator: Estimator,
    training: Training,
    experiment: Experiment,
    rank_by: str,
    *,
    with_density: bool = True,
) -> Trial:
    """Only the criterion that ranks must succeed; the other's failure is a doubt."""
    start, doubts = time.perf_counter(), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SparsecovWarning)
        try:
            fitted = estimator.fit(training)
        except (SparsecovError, MemoryError) as error:
            return Trial(reason=str(error) or "out of memory")
        trial = Trial(n_parameters=fitted.n_parameters, settings=fitted.settings)
        covariance = copy_with(fitted.covariance, mean=np.zeros(training.field.size))
        for criterion in ("density", "analysis") if with_density else ("analysis",):
            try:
                if criterion == "analysis":
                    trial.skill = experiment.skill(covariance)
                elif abs(score := transformed_score(covariance, experiment.truth)) < 1e150:
                    trial.score = score
                else:
                    raise NoEstimateError(
                        "it gives the held-out samples no density in floating point"
                    )
            except (SparsecovError, MemoryError) as error:
                if criterion == rank_by:
                    return Trial(reason=str(error) or "out of memory")
                doubts.append(f"it is not judged by {criterion}: {str(error) or 'out of memory'}")
    trial.doubts = tuple(dict.fromkeys([*(str(warning.message) for warning in caught), *doubts]))
    trial.seconds = time.perf_counter() - start
    return trial


def gathered(
    name: str, trials: Sequence[Trial], sizes: Sequence[int], quantities: Sequence[str]
) -> Score:
    """A figure needs every fold, or it would be of other samples than the rest."""
    if reasons := [trial.reason for trial in trials if trial.reason]:
        share = "" if len(reasons) == len(trials) else f"in {len(reasons)} of {len(trials)} folds: "
        return Score(name, reason=share + reasons[0])
    scores = [trial.score for trial in trials if trial.score is not None]
    skills = [trial.skill for trial in trials if trial.skill is not None]
    scores, skills = scores * (len(scores) == len(trials)), skills * (len(skills) == len(trials))
    weights = np.array(sizes) / sum(sizes)
    return Score(
        name,
        n_parameters=statistics.median_low(trial.n_parameters for trial in trials),
        seconds=statistics.fmean(trial.seconds for trial in trials),
        warnings=next((trial.doubts for trial in trials if trial.doubts), ()),
        fold_scores=tuple(scores),
        settings={
            key: tuple(trial.settings[key] for trial in trials) for key in trials[0].settings
        },
        fold_errors=tuple(float(skill.error[0]) for skill in skills),
        fold_coverages=tuple(float(skill.coverage[0]) for skill in skills),
        quantities={
            quantity: with_error("analysis_error", [skill.error[k] for skill in skills], weights)
            | with_error("coverage", [skill.coverage[k] for skill in skills], weights)
            for k, quantity in enumerate(quantities if skills and len(quantities) > 1 else (), 1)
        },
    )
