"""Stochastic EM for a record with gaps, in which observed values that are held out decide.

Each round draws the gaps under the model, and fits the model to the completed record. Rows that
are learned so can fit their own draws, and no drawn value can show it. So some observed values are
hidden under other times' gaps throughout, and their error chooses among the rounds.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import EstimationError
from sparsecov.gaps.conditioning import Conditional, Mask, SpaceTime
from sparsecov.gaps.learned_rows import blended_rows
from sparsecov.gaps.pooled_rows import Completed, PooledRows, refitted_in_time
from sparsecov.gaps.record import Record
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import share_out

_log = logging.getLogger(__name__)

_POOLED_ROUNDS, _LEARNED_ROUNDS = (5, 12), (4, 30)  # the fewest and the most
_LEARNED_SHARES = 1.0, 0.5
# The rounds go on while a few of them lower the error by this share. Another kind of model must
# lower it by more, to be preferred to the pooled one.
_PROGRESS, _MARGIN = 0.01, 0.05
# Rows are learned from draws with this share of the held-out error, which settles them sooner.
_DRAWN_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Lesson:
    """A window's steps, its `values` (n, T) with NaN in the gaps, and those that are `hidden`."""

    steps: slice
    values: Floats
    hidden: Mask

    def known(self) -> Mask:
        """The values that the model may learn from."""
        return ~np.isnan(self.values) & ~self.hidden


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model of the departures from a `climate` (n, terms) on the record's design, if it has one.

    Attributes:
        noise: the variance (n,) of the observed values' errors, or None.
    """

    model: SpaceTime
    rows: str
    climate: Floats | None = None
    noise: Floats | None = None

    def mean_at(self, record: Record, steps: slice) -> Floats | float:
        if self.climate is None or (design := record.design()) is None:
            return 0.0
        return self.climate @ design[steps].T


@dataclass(frozen=True, eq=False)
class Round:
    """The lessons as `fitted` completes them, its held-out `error`, and that over its draws'."""

    fitted: Fitted
    completed: list[Completed]
    error: float
    surprise: float


class Learner:
    """Collective: the ranks share the windows of each round, and all reach the same decisions."""

    def __init__(
        self, record: Record, pooled: PooledRows, lessons: list[Lesson], seed: int, comm: Comm
    ) -> None:
        self._record, self._pooled, self._lessons, self._seed, self._comm = (
            record,
            pooled,
            lessons,
            seed,
            comm,
        )
        self.rounds = 0

    def learn(
        self, noise: Floats | None, estimate_noise: bool, climate_of: Callable[[Fitted], Floats]
    ) -> Round:
        """`climate_of` regresses the whole record, as a model completes it, on the design."""
        plain = self.first_round(noise, estimate_noise)
        self._pooled = replace(self._pooled, model=plain.fitted.model)

        def pooled_step(last: Round) -> Fitted:
            self._pooled = self._pooled.refitted(last.completed)
            fitted = replace(last.fitted, model=self._pooled.model)
            return replace(fitted, noise=self._noise_of(last)) if estimate_noise else fitted

        # The held-out error hardly shows how the finest scales are split into signal and noise.
        fewest, most = _POOLED_ROUNDS
        fewest = min(fewest, 1 + len(self._record.times))  # it is time that settles slowly
        best = last = self._iterate(plain, pooled_step, most if estimate_noise else fewest, most)
        rivals = [plain]
        if (design := self._record.design()) is not None:
            climate = climate_of(best.fitted)
            last = self._draw(replace(best.fitted, climate=climate), best)
            last = self._iterate(last, pooled_step, 2, 4)
            if last.error < (1 - _MARGIN) * best.error:
                best = last
            else:  # Seasons and trend do not pay, but rows are learned about a mean.
                constant = design.sum(axis=0) / np.sqrt(len(design))
                mean = np.outer(climate @ constant, constant)
                last = self._draw(replace(last.fitted, climate=mean), last)
            # Learned rows that blow up or do not converge have lost, like any other rival.
            with suppress(EstimationError):
                first = [self._draw(self._learning(share)(last), last) for share in _LEARNED_SHARES]
                start, share = min(
                    zip(first, _LEARNED_SHARES, strict=True), key=lambda r: r[0].error
                )
                del first
                rivals.append(start)
                if start.error < best.error:
                    rivals.append(
                        self._iterate(
                            start, self._learning(share), *_LEARNED_ROUNDS, keep_best=True
                        )
                    )
        rival = min(rivals, key=lambda each: each.error)
        return rival if rival.error < (1 - _MARGIN) * best.error else best

    def _iterate(
        self,
        last: Round,
        step: Callable[[Round], Fitted],
        fewest: int,
        most: int,
        keep_best: bool = False,
    ) -> Round:
        errors, best, wait = [last.error], last, 4 if keep_best else 2
        while len(errors) <= most and (
            len(errors) <= fewest or min(errors[-wait:]) < (1 - _PROGRESS) * min(errors[:-wait])
        ):
            last = self._draw(step(last), last)
            errors.append(last.error)
            best = min(best, last, key=lambda each: each.error)
        return best if keep_best else last

    def _learning(self, share: float) -> Callable[[Round], Fitted]:
        terms, age, classes = None, 0, self._pooled.classes()

        def step(last: Round) -> Fitted:
            nonlocal terms, age
            drawn = _DRAWN_SHARE * np.clip(last.surprise, 1, 3)
            series = np.hstack([each.mean + drawn * each.error for each in last.completed])
            model, terms = blended_rows(
                self._pooled, series, self._record.field.layout, share, terms, age
            )
            model = replace(model, in_time=last.fitted.model.in_time)
            alike = last.fitted.rows != "pooled"  # else the noise is in other units than before
            model, age = refitted_in_time(model, last.completed, classes, hasten=alike), age + 1
            return replace(last.fitted, model=model, rows="learned" if share == 1 else "blended")

        return step

    def _draw(self, fitted: Fitted, last: Round | None) -> Round:
        def complete(number: int) -> Completed:
            lesson = self._lessons[number]
            gaps, times = ~lesson.known(), self._record.times[lesson.steps]
            mean, guess = fitted.mean_at(self._record, lesson.steps), None
            if last is not None:
                guess = (
                    last.completed[number].mean
                    + last.fitted.mean_at(self._record, lesson.steps)
                    - mean
                )
            system = Conditional(fitted.model, times, gaps, noise=fitted.noise)
            error = system.errors(np.random.default_rng([self._seed, self.rounds, number]))[:, 0]
            return Completed(times, system.mean(lesson.values - mean, guess), error)

        completed = share_out(complete, range(len(self._lessons)), comm=self._comm)
        sums = np.full(3, 1e-30)
        for lesson, each in zip(self._lessons, completed, strict=True):
            missed = (each.mean + fitted.mean_at(self._record, lesson.steps) - lesson.values)[
                lesson.hidden
            ]
            sums += len(missed), missed @ missed, np.sum(each.error[lesson.hidden] ** 2)
        self.rounds, error = self.rounds + 1, float(np.sqrt(sums[1] / sums[0]))
        _log.info(
            "round %d, %s rows: held-out error %.4g of the spread", self.rounds, fitted.rows, error
        )
        return Round(fitted, completed, error, float(np.sqrt(sums[1] / sums[2])))

    def first_round(self, noise: Floats | None, estimate_noise: bool = False) -> Round:
        """A linear variogram with its most likely scale: the mean's xᵀQx for each value seen."""
        first = self._draw(Fitted(self._pooled.model, "pooled"), None)
        model, seen = first.fitted.model, sum(each.known().sum() for each in self._lessons)
        factor = max(
            sum(model.energy(each.times, each.mean) for each in first.completed) / max(seen, 1),
            1e-12,
        )
        model = replace(model, noise=model.noise * np.sqrt(factor))
        if estimate_noise:
            # The finest rows could take the noise for signal, so it starts with all that they miss.
            layer, fine = self._pooled.graph.ordering.layer, slice(len(model.noise) // 2, None)
            sums = np.full((2, len(layer)), 1e-9)
            for lesson, each in zip(self._lessons, first.completed, strict=True):
                known = lesson.known()[fine]
                missed = (model.residuals(each.mean) * model.noise[:, None])[fine]
                sums[:, fine] += [known.sum(axis=1), np.sum(missed**2, axis=1, where=known)]
            counts, squares = (np.bincount(layer, each) for each in sums)
            noise = np.maximum(squares / counts, 1e-8)[layer]
            model = replace(model, noise=model.noise / 2)
        return self._draw(Fitted(model, "pooled", None, noise), first)

    def _noise_of(self, last: Round) -> Floats:
        """Each layer's squared misfit, over the values seen less those that the fit used up."""
        layer, noise = self._pooled.graph.ordering.layer, last.fitted.noise
        assert noise is not None
        sums = np.zeros((3, len(layer)))
        for lesson, each in zip(self._lessons, last.completed, strict=True):
            seen = lesson.known()
            misfit = each.mean + last.fitted.mean_at(self._record, lesson.steps) - lesson.values
            sums += [
                np.sum(part, axis=1, where=seen)
                for part in (seen, misfit**2, each.error**2 / noise[:, None])
            ]
        count, squares, used = (np.bincount(layer, each) for each in sums)
        return np.maximum(squares / np.maximum(count - used, 0.05 * count + 1e-9), 1e-8)[layer]
