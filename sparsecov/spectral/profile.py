"""Maximum likelihood for a decay, with the scale c profiled out.

For mean squares sᵢ of p modes, the best scale is 1/c = mean(sᵢ fᵢ). What is left to minimize is

    F(θ) = log mean(sᵢ fᵢ) - mean(log fᵢ),

and the log-likelihood is -νp (F + 1 + log 2π) / 2. The first term is a log-sum-exp, so neither
fᵢ nor sᵢ fᵢ is ever formed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import ConvergenceError, NoEstimateError
from sparsecov.parallel.tasks import heartbeat
from sparsecov.spectral.decay import Law

_MAX_ITERATIONS = 150
_LARGEST_LOG_STEP = 2.0
_STARTS_FOLLOWED = 3
_BINNED_ABOVE = 8000
_BITS_PER_OCTAVE = 9
_OCTAVES = 64


@dataclass(frozen=True, eq=False)
class Point:
    """The profile at θ. `shares` are proportional to sᵢ fᵢ and sum to one."""

    theta: Floats
    cost: float
    log_c: float
    log_f: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class Profile:
    """F for some modes. A mode stands for a fraction `weights` of all; these sum to one."""

    law: Law
    eigenvalues: Floats
    log_weighted_power: Floats
    weights: Floats

    def at(self, theta: Floats) -> Point:
        log_f = self.law.log_f(self.eigenvalues, theta)
        shares = log_f + self.log_weighted_power
        peak = shares.max()
        shares -= peak
        # Clipped where terms no longer count, since subnormal numbers are slow.
        np.exp(np.maximum(shares, -200.0, out=shares), out=shares)
        total = shares.sum()
        shares /= total
        log_c = -float(peak + np.log(total))
        cost = -log_c - float(self.weights @ log_f)
        return Point(theta, cost if math.isfinite(cost) else math.inf, log_c, log_f, shares)

    def newton_step(self, point: Point) -> tuple[Floats, float]:
        """Return a step downhill, and the decrement gᵀH⁻¹g: twice the fall that it predicts."""
        slopes = self.law.slopes(self.eigenvalues, point.theta, point.log_f)
        excess = point.shares - self.weights
        gradient = slopes @ excess
        bend = self.law.bend(self.eigenvalues, point.theta, slopes, excess)
        scale = np.sqrt(np.einsum("qi,qi->q", slopes, slopes) / slopes.shape[1])
        scale[scale == 0] = 1.0
        slopes -= (slopes @ point.shares)[:, None]
        hessian = ((slopes * point.shares) @ slopes.T + bend) / scale / scale[:, None]
        if not np.isfinite(hessian).all():
            return gradient * math.nan, math.nan
        values, vectors = np.linalg.eigh(hessian)
        along = vectors.T @ (gradient / scale)
        solved = along / np.maximum(np.abs(values), 1e-13)
        return -(vectors @ solved) / scale, float(along @ solved)


def maximize(law: Law, eigenvalues: Floats, power: Floats, dof: int) -> Point:
    """Return the point of greatest likelihood for mean squares `power` of `dof` samples."""
    count = len(power)
    # The log-likelihood that may be left to gain is 1e-8, unless rounding hides that much.
    tolerance = max(4e-8 / (dof * count), 1e-13)
    with np.errstate(all="ignore"):
        whole = Profile(law, eigenvalues, np.log(power / count), np.full(count, 1 / count))
        survey = _binned(law, eigenvalues, power) if count > _BINNED_ABOVE else whole
        log_power = survey.log_weighted_power - np.log(survey.weights)
        powered = np.isfinite(log_power)
        if len(np.unique(survey.eigenvalues[powered])) <= len(law.names):
            raise NoEstimateError(
                f"{len(law.names) + 1} parameters need as many different wavenumbers with "
                "variance; use a larger grid or a simpler model"
            )
        starts = law.starts(survey.eigenvalues[powered], log_power[powered])
        best = sorted(map(survey.at, starts), key=lambda point: point.cost)[:_STARTS_FOLLOWED]
        ends = [_descend(survey, start, tolerance) for start in best]
        point, converged = min(ends, key=lambda end: end[0].cost - tolerance * end[1])
        if survey is not whole:
            point, converged = _descend(whole, whole.at(point.theta), tolerance)
    if not converged:
        raise ConvergenceError(
            f"the likelihood of the decay found no maximum in {', '.join(law.names)}; it may "
            "lie at the edge of their range, so try another model or other initial values",
            last_iterate=np.where(
                law.logarithmic, np.exp(np.minimum(point.theta, 700)), point.theta
            ),
        )
    return point


def _binned(law: Law, eigenvalues: Floats, power: Floats) -> Profile:
    """A small profile whose minimum is close to the whole one's: modes pooled by eigenvalue."""
    # A float's leading bits number its octave, and its place within the octave.
    bins = np.abs(eigenvalues).view(np.int64) >> (52 - _BITS_PER_OCTAVE)
    np.maximum(bins - (bins.max() - (_OCTAVES << _BITS_PER_OCTAVE)), 0, out=bins)
    counts = np.bincount(bins)
    used = counts > 0
    centers = np.bincount(bins, eigenvalues)[used] / counts[used]
    shares = np.bincount(bins, power)[used] / len(power)
    return Profile(law, centers, np.log(shares), counts[used] / len(power))


def _descend(profile: Profile, point: Point, tolerance: float) -> tuple[Point, bool]:
    """Damped Newton. Return where it ended, and whether the decrement met the tolerance."""
    logarithmic = np.array(profile.law.logarithmic)
    for _ in range(_MAX_ITERATIONS):
        heartbeat()
        step, decrement = profile.newton_step(point)
        if not math.isfinite(decrement):
            return point, False
        if decrement <= tolerance:
            return point, True
        length = 1 / max(1.0, np.abs(step * logarithmic).max() / _LARGEST_LOG_STEP)
        rounding = 4e-15 * (abs(point.log_c) + abs(point.log_c + point.cost))
        for _ in range(80):
            trial = profile.at(point.theta + length * step)
            if trial.cost <= point.cost - 1e-4 * length * decrement + rounding:
                break
            length /= 2
        else:
            return point, False
        if length < 1e-6 and point.cost - trial.cost <= rounding:  # against a wall
            return point, False
        point = trial
    return point, False
