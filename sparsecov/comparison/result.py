"""The ranking."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov.errors import NoEstimateError


@dataclass(frozen=True)
class Score:
    """One estimator's result. Where it does not apply, `reason` says why and the rest is empty.

    Attributes:
        score: the mean log-density of a held-out sample, in nats and in the data's units.
        standard_error: of `score`, from its spread over the folds.
        difference, difference_standard_error: `score` less the best one, and the standard error
            of that difference fold by fold. These tell whether the order can be trusted.
        n_parameters: of the covariance; the median over the folds.
        seconds: the mean time to tune, fit and score one fold.
        fold_scores: the mean log-density in each fold.
        settings: what was tuned or fitted, with its value in each fold.
        warnings: what its fits warned of, in the first fold that had any.
    """

    name: str
    score: float | None = None
    standard_error: float | None = None
    difference: float | None = None
    difference_standard_error: float | None = None
    n_parameters: int | None = None
    seconds: float | None = None
    fold_scores: tuple[float, ...] = ()
    settings: dict[str, tuple[float | str, ...]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    reason: str | None = None


@dataclass(frozen=True, repr=False)
class Comparison:
    """Estimators ranked by held-out log-likelihood. `comparison["tapered"]` finds one by name.

    Attributes:
        estimators: the best first, and last those that do not apply.
        n, n_samples: the variables that all were scored on, and the samples.
        fold_sizes: the samples that each fold held out.
    """

    estimators: tuple[Score, ...]
    n: int
    n_samples: int
    fold_sizes: tuple[int, ...]

    @property
    def best(self) -> Score:
        if self.estimators[0].score is None:
            reasons = "; ".join(f"{each.name}: {each.reason}" for each in self.estimators)
            raise NoEstimateError(f"none of the estimators applies to these data ({reasons})")
        return self.estimators[0]

    def to_pandas(self) -> pd.DataFrame:
        """A row for each estimator, the best first, with the attributes of its `Score`."""
        return pd.DataFrame(map(asdict, self.estimators)).set_index("name")

    def __getitem__(self, name: str) -> Score:
        return {each.name: each for each in self.estimators}[name]

    def __repr__(self) -> str:
        width = max(len(each.name) for each in self.estimators)
        lines = [f"Comparison of {self.n_samples} samples of {self.n} variables:"]
        for each in self.estimators:
            outcome = each.reason or (
                f"{each.score:12.2f}  "
                f"({each.difference:.2f} ± {each.difference_standard_error:.2f})"
            )
            lines.append(f"  {each.name:<{width}}  {outcome}")
        return "\n".join(lines)


def ranked(scores: Sequence[Score], fold_sizes: Sequence[int]) -> tuple[Score, ...]:
    """Fill in the figures that follow from `fold_scores`, and sort."""
    weights = np.array(fold_sizes) / sum(fold_sizes)
    scored = sorted(
        (each for each in scores if each.reason is None),
        key=lambda each: -float(weights @ each.fold_scores),
    )
    complete = []
    for each in scored:
        own = np.array(each.fold_scores)
        score, error = _mean_and_error(own, weights)
        difference, spread = _mean_and_error(own - scored[0].fold_scores, weights)
        complete.append(
            replace(
                each,
                score=score,
                standard_error=error,
                difference=difference,
                difference_standard_error=spread,
            )
        )
    return (*complete, *(each for each in scores if each.reason is not None))


def _mean_and_error(values: Floats, weights: Floats) -> tuple[float, float]:
    """Folds are the units, since samples that are close in time are not independent."""
    mean = float(weights @ values)
    return mean, math.sqrt(weights @ (values - mean) ** 2 / (len(values) - 1))
