"""The gaps of one window of a record given the rest: their mean, and draws of their error.

Series are (n, T), with the variables by steps. Row i's residuals (I − B)x over its `noise` have
their group's covariance C in time, so the precision is Q = (I − B)ᵀ (C⁻¹ / noise²) (I − B), and the
gaps solve a system in its block Q_gg.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices, Indices32
from sparsecov._core import series
from sparsecov.errors import ConvergenceError
from sparsecov.gaps.in_time import covariance_in_time
from sparsecov.linalg.cg import conjugate_gradients
from sparsecov.parallel.tasks import heartbeat

# A solve ends when what is left is about this share of the gaps' own conditional deviations.
TOLERANCE = 0.01
_MOST_ITERATIONS = 1000
_DRAWS_TO_LEAVE_OUT = 4
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class SpaceTime:
    """B in compressed rows, and each group's logarithms `in_time` (groups, 4).

    Attributes:
        sequence: the rows in an order that stays in cache.
        groups: the first row of each, and n.
    """

    start: Indices
    parent: Indices32
    sequence: Indices32
    groups: Indices
    weight: Floats
    noise: Floats
    in_time: Floats

    def runs(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(self.groups.tolist())]

    def residuals(self, values: Floats, weight: Floats | None = None) -> Floats:
        """(I − B)x over the noise, perhaps with another `weight`."""
        work = _padded(values)
        own = self.weight if weight is None else weight
        series.multiply(self.start, self.parent, own, self.sequence, work, False)
        return work[:, : values.shape[1]] / self.noise[:, None]

    def energy(self, times: Floats, values: Floats) -> float:
        """xᵀQx."""
        residuals, inverses = self.residuals(values), self.inverses(times)
        pairs = zip(self.runs(), inverses, strict=True)
        return float(
            sum(np.vdot(residuals[run] @ inverse, residuals[run]) for run, inverse in pairs)
        )

    def inverses(self, times: Floats) -> list[np.ndarray]:
        """Each group's C⁻¹."""
        return [np.linalg.inv(covariance_in_time(each, times)) for each in self.in_time]


class Conditional:
    """For `copies` systems side by side, each with the `gaps` (n, T) at these `times`.

    If the observed values have a `noise` (n,) of this variance, they are unknowns too. Each time is
    preconditioned alone, by its rows with their weights and variances damped as far as observed
    children have already settled them.
    """

    def __init__(
        self,
        model: SpaceTime,
        times: Floats,
        gaps: Mask,
        copies: int = 1,
        noise: Floats | None = None,
    ) -> None:
        self._model, self._length, self._width = model, len(times), copies * len(times)
        self._rows = model.start, model.parent, model.weight, model.sequence
        self._inverses, self._seen = model.inverses(times), ~gaps
        variance = np.ones((len(gaps), -(-len(times) // 4) * 4))
        for run, inverse in zip(model.runs(), self._inverses, strict=True):
            variance[run, : len(times)] = model.noise[run, None] ** 2 / inverse.diagonal()
        told = _padded(np.where(gaps, 0.0, np.inf if noise is None else 1 / noise[:, None]))

        def tiled(values: np.ndarray, kind: type) -> np.ndarray:
            return _padded(np.tile(values[:, : len(times)].astype(kind), copies))

        self._observed_precision = None if noise is None else tiled(told, np.float64)
        series.find_damping(
            model.start, model.parent, model.weight**2, model.sequence, variance, told
        )
        self._unknown = tiled(gaps | (noise is not None), np.bool_)
        self._variance, self._damping = (
            tiled(variance, np.float32),
            tiled(told, np.float32) * self._unknown,
        )

    def mean(self, values: Floats, guess: Floats | None = None) -> Floats:
        """The series with their unknowns at the conditional mean. What the gaps hold is ignored."""
        start = _padded(np.where(self._seen, values, 0.0 if guess is None else guess))
        sides = -self._prior_times(start.copy()) * self._unknown
        return start[:, : self._width] + self._solve(sides.ravel())

    def errors(self, rng: np.random.Generator) -> Floats:
        """Draws (n, copies, T) of the error: solutions for sides with the system's covariance."""
        sides = self._prior_sides(rng)
        if self._observed_precision is not None:
            sides += np.sqrt(self._observed_precision) * rng.standard_normal(sides.shape)
        return self._solve((sides * self._unknown).ravel()).reshape(len(sides), -1, self._length)

    def leave_one_out(self, mean: Floats, rng: np.random.Generator) -> Floats:
        """Each observed value's departure from what the others predict, in standard deviations.

        With S their covariance, that is (S⁻¹y)ᵢ / √(S⁻¹)ᵢᵢ, and S⁻¹y is Q times the `mean`. The
        diagonal of S⁻¹ is at most that of Q, and a few draws tell by how much the gaps lower it.
        """
        model, whole, lowered = self._model, *np.zeros((2, *self._unknown.shape))
        for _ in range(_DRAWS_TO_LEAVE_OUT):
            sides = self._prior_sides(rng)
            whole += sides**2
            lowered += (
                sides - self._prior_times(_padded(self._solve((sides * self._unknown).ravel())))
            ) ** 2
        diagonal = 1 / np.where(self._variance > 0, self._variance, np.inf).astype(np.float64)
        series.multiply(
            model.start, model.parent, -(model.weight**2), model.sequence, diagonal, True
        )
        if self._observed_precision is None:
            diagonal *= np.clip(lowered / (whole + 1e-300), 0.3, 1)
        else:
            diagonal *= self._observed_precision / (diagonal + self._observed_precision + 1e-300)
        pulls = self._prior_times(_padded(mean)) / np.sqrt(diagonal + 1e-300)
        return np.where(self._seen, pulls[:, : self._width], 0.0)

    def _prior_sides(self, rng: np.random.Generator) -> Floats:
        """A draw with the covariance Q."""
        sides = rng.standard_normal(self._unknown.shape)
        self._weigh(sides, [np.linalg.cholesky(each).T for each in self._inverses], -1)
        series.multiply(*self._rows, sides, True)
        return sides

    def _solve(self, sides: Floats) -> Floats:
        shape, goal = self._unknown.shape, TOLERANCE**2 * np.count_nonzero(self._unknown)
        if not sides.any():
            return np.zeros((shape[0], self._width))
        for step in islice(
            conjugate_gradients(self._times, sides, self._precondition), _MOST_ITERATIONS
        ):
            heartbeat()
            # The residual can be small while the slow modes are still gaining.
            if max(step.energy, 3 * step.gain) <= goal or step.relative_residual < 1e-12:
                return step.solution.reshape(shape)[:, : self._width]
        raise ConvergenceError(
            f"the gaps did not converge in {_MOST_ITERATIONS} iterations; look for wild values or "
            "an undeclared mark for missing data"
        )

    def _times(self, flat: Floats) -> Floats:
        values = flat.reshape(self._unknown.shape)
        work = self._prior_times(values.copy())
        if self._observed_precision is not None:
            work += self._observed_precision * values
        work *= self._unknown
        return work.ravel()

    def _prior_times(self, work: Floats) -> Floats:
        """Overwrite `work` by Q times it."""
        series.multiply(*self._rows, work, False)
        self._weigh(work, self._inverses, -2)
        series.multiply(*self._rows, work, True)
        return work

    def _weigh(self, work: Floats, matrices: list[np.ndarray], power: int) -> None:
        """Multiply each row's series by its group's matrix, and by this power of its noise."""
        step = max(1, (1 << 15) // self._width)
        for run, matrix in zip(self._model.runs(), matrices, strict=True):
            for low in range(run.start, run.stop, step):
                rows = slice(low, min(low + step, run.stop))
                part = work[rows, : self._width]
                weighed = (part.reshape(-1, self._length) @ matrix).reshape(part.shape)
                np.multiply(weighed, self._model.noise[rows, None] ** power, out=part)

    def _precondition(self, flat: Floats) -> Floats:
        work = flat.reshape(self._unknown.shape).copy()
        series.damped_covariance(*self._rows, self._variance, self._damping, work)
        return work.ravel()


def _padded(values: np.ndarray) -> np.ndarray:
    """A copy with zeros to a multiple of four columns."""
    result = np.zeros((len(values), -(-values.shape[1] // 4) * 4), dtype=values.dtype)
    result[:, : values.shape[1]] = values
    return result
