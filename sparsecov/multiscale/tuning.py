"""Choosing the prior by the density of held-out folds."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import minimize

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import warn
from sparsecov.multiscale.prior import USUAL, Knots, Prior, values_of, within_bounds
from sparsecov.multiscale.trials import Trials
from sparsecov.parallel.checkpoint import Checkpoint
from sparsecov.parallel.collectives import broadcast, gather
from sparsecov.parallel.leading import Ask, led_by_root
from sparsecov.parallel.ranks import Comm

logger = logging.getLogger(__name__)

_MOST_EVALUATIONS = 200
# The search ends when five steps gain less than this for each trial, in twice the log-density.
_SETTLED = 2e-3


def tune_prior(
    trials: Trials,
    numbers: Indices,
    design: sp.csr_array,
    knots: Knots,
    checkpoint: Checkpoint | None,
    comm: Comm,
    start: tuple[Floats, int] | None = None,
) -> Prior:
    """Minimize the trials' losses and the knots' penalty. Collective.

    This rank holds the trials with these `numbers`, which are rows of `design`. Only the root
    searches, so that rounding on unlike nodes cannot set the ranks apart. `start` gives terms
    from which to go on, and for how many evaluations.
    """
    own, places = design[numbers], gather(numbers, comm)

    def lead(ask: Ask) -> Floats:
        if checkpoint is not None and (saved := checkpoint.load("prior")) is not None:
            if np.shape(saved.get("terms", ())) != (knots.size, len(USUAL)):
                raise checkpoint.damaged("prior")
            return saved["terms"]
        back = np.argsort(np.concatenate(places))
        terms = _search(lambda terms: np.concatenate(ask(terms))[back], design, knots, start)
        if checkpoint is not None:
            checkpoint.save("prior", {"terms": terms})
        return terms

    terms = led_by_root(lead, lambda terms: trials.scores(values_of(own, terms)), comm)
    return Prior(knots, broadcast(terms, comm))


def _search(
    score: Callable[[Floats], Floats],
    design: sp.csr_array,
    knots: Knots,
    start: tuple[Floats, int] | None,
) -> Floats:
    penalty, count = knots.penalty(), design.shape[0]
    # In units of the curvature to be expected, well and poorly observed terms move alike.
    curvature = (design.T @ design).toarray()
    unit = np.linalg.inv(scipy.linalg.cholesky(2 * penalty + 0.03 * curvature))
    first, most = start or (np.zeros((knots.size, len(USUAL))), _MOST_EVALUATIONS)
    history: list[float] = []

    def objective(flat: Floats) -> tuple[float, Floats]:
        terms = first + unit @ flat.reshape(knots.size, -1)
        scores = score(terms)
        slopes = design.T @ (scores[:, 1:] * within_bounds(values_of(design, terms)))
        loss = scores[:, 0].sum() + np.sum(terms * (penalty @ terms))
        return loss, (unit.T @ (slopes + 2 * penalty @ terms)).ravel()

    def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun / count)
        if len(history) > 5 and history[-6] - history[-1] < _SETTLED:
            raise StopIteration

    result = minimize(
        objective,
        np.zeros(knots.size * len(USUAL)),
        jac=True,
        method="L-BFGS-B",
        callback=watch,
        options={"maxfun": most, "maxcor": 30},
    )
    logger.info("tuned the prior on %d rows in %d evaluations", count, result.nfev)
    if result.nfev >= _MOST_EVALUATIONS:
        warn("the held-out density was still rising when the tuning of the prior ended")
    return first + unit @ result.x.reshape(knots.size, -1)
