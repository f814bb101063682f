"""Cycled twin experiments, and the filters that `update_ensemble` is measured against."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

SPIN_UP = 50
# From members (N, n), the observed cells and their values, to the updated members.
Filter = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Twin:
    """A truth with its observations, and the first members. `points` are in cells."""

    forecast: Callable[[np.ndarray], np.ndarray]
    truths: np.ndarray
    cells: list[np.ndarray]
    noise: np.ndarray
    sigma: float
    members: np.ndarray
    shape: tuple[int, ...]
    periodic: bool

    @cached_property
    def points(self) -> np.ndarray:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if not self.periodic:
            return cdist(first, second)
        gaps = abs(first[:, None] - second)
        return np.linalg.norm(np.minimum(gaps, self.shape - gaps), axis=2)

    def run(self, update: Filter) -> np.ndarray:
        """Each cycle's error of the mean, spread, and seconds of the update; inf if it fails."""
        members, record = self.members.copy(), np.full((len(self.truths), 3), np.inf)
        for cycle, truth in enumerate(self.truths):
            with np.errstate(all="ignore"):
                members = self.forecast(members)
            if not np.all(abs(members) < 1e6):
                break
            began, cells = time.perf_counter(), self.cells[cycle]
            members = update(members, cells, truth[cells] + self.noise[cycle])
            error, spread = members.mean(axis=0) - truth, members.var(axis=0, ddof=1)
            record[cycle] = (
                np.mean(error**2) ** 0.5,
                spread.mean() ** 0.5,
                time.perf_counter() - began,
            )
        return record


def _twin(step: Callable, start: np.ndarray, cells: list, sigma: float, rng, *rest) -> Twin:
    truths = [start := step(start[None])[0] for _ in cells]
    noise = sigma * rng.standard_normal((len(cells), len(cells[0])))
    return Twin(step, np.array(truths), cells, noise, sigma, *rest)


def quasi_geostrophic(seed: int, n_members: int, n_cycles: int, *, far: bool = False) -> Twin:
    """DAPPER's `sakov2008`. The members are states of its free run; or if `far`, they cluster about
    one such state with a tenth of that spread."""
    from dapper.mods.QG import sakov2008, sample_filename

    rng, climate = np.random.default_rng(seed), np.load(sample_filename)["sample"]
    start, other, *members = climate[rng.permutation(len(climate))[: n_members + 2]]
    members = np.array(members)
    members = other + 0.1 * (members - members.mean(axis=0)) if far else members

    def step(states: np.ndarray) -> np.ndarray:
        return np.array([sakov2008.model.step_1(each, 0.0, 5.0) for each in states])

    cells = [sakov2008.obs_inds(cycle) for cycle in range(n_cycles)]
    return _twin(step, start, cells, 2.0, rng, members, (129, 129), False)


def lorenz96(seed: int, n_members: int, n_cycles: int) -> Twin:
    """DAPPER's `sakov2008`: all 40 variables are observed at every step, with unit error."""
    from dapper.mods.Lorenz96 import step

    rng = np.random.default_rng(seed)
    start = 8 + rng.standard_normal(40)
    for _ in range(500):
        start = step(start, 0.0, 0.05)
    members = start + rng.standard_normal((n_members, 40))
    cells = [np.arange(40)] * n_cycles
    return _twin(lambda x: step(x, 0.0, 0.05), start, cells, 1.0, rng, members, (40,), True)


def turbulence(seed: int, n_members: int, n_cycles: int, side: int = 32) -> Twin:
    """The vorticity of a forced, doubly periodic flow, of which one cell in eight is observed. The
    forecast model has three quarters of the true forcing and twice the drag."""
    ky, kx = np.fft.fftfreq(side, 1 / side)[:, None], np.fft.rfftfreq(side, 1 / side)
    squares = kx**2 + ky**2
    inverse, kept = -1 / np.maximum(squares, 1), squares < (side / 3) ** 2
    derivatives = 1j * np.array(np.broadcast_arrays(-ky * inverse, kx * inverse, kx, ky))[:, None]
    pattern = np.fft.rfft2(
        np.cos(4 * np.linspace(0, 2 * np.pi, side, False))[:, None] * np.ones(side)
    )

    def stepper(forcing: float, drag: float) -> Callable:
        def tendency(vorticity: np.ndarray) -> np.ndarray:
            u, v, along_x, along_y = np.fft.irfft2(derivatives * vorticity)
            advection = kept * np.fft.rfft2(u * along_x + v * along_y)
            return forcing * pattern - advection - (drag + 5e-5 * squares**2) * vorticity

        def step(states: np.ndarray) -> np.ndarray:
            waves = kept * np.fft.rfft2(states.reshape(-1, side, side))
            for _ in range(4):
                stage = waves
                for divisor in 4, 3, 2, 1:
                    stage = waves + 0.08 / divisor * tendency(stage)
                waves = stage
            return np.fft.irfft2(waves).reshape(len(states), -1)

        return step

    rng, true = np.random.default_rng(seed), stepper(1.0, 0.05)
    states = 0.1 * rng.standard_normal((n_members + 1, side**2))
    states -= states.mean(axis=1, keepdims=True)
    for _ in range(150):
        states = true(states)
    cells = [rng.choice(side**2, side**2 // 8, replace=False) for _ in range(n_cycles)]
    twin = _twin(true, states[0], cells, 0.5, rng, states[1:], (side, side), True)
    return replace(twin, forecast=stepper(0.75, 0.1))


def letkf(twin: Twin, radius: float, inflation: float, *, rotate: bool = False) -> Filter:
    """Hunt et al.'s (2007) filter in batches of two cells a side, with DAPPER's taper and its
    inflation of the analysis. It gives DAPPER's members, which the benchmark checks, but solves
    all batches at once."""
    from dapper.tools.localization import dist2coeff, rectangular_partitioning

    batches = rectangular_partitioning(twin.shape, (2,) * len(twin.shape))
    padded = np.array([np.resize(batch, max(map(len, batches))) for batch in batches])
    sizes, rng = np.array([len(batch) for batch in batches]), np.random.default_rng(0)
    starts = np.append(0, sizes.cumsum())
    averaging = sp.csr_array((np.repeat(1 / sizes, sizes), np.concatenate(batches), starts))

    def update(members: np.ndarray, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        count, mean = len(members), members.mean(axis=0)
        departures = members - mean
        seen, innovation = departures[:, cells].T / twin.sigma, (values - mean[cells]) / twin.sigma
        distance = averaging @ twin.distances(twin.points, twin.points[cells])
        taper = dist2coeff(distance, radius, "GC")
        taper = sp.csr_array(np.where(taper > 1e-3, taper, 0))
        products = taper @ (seen[:, :, None] * seen[:, None]).reshape(len(cells), -1)
        roots, vectors = np.linalg.eigh(products.reshape(-1, count, count))
        roots = (roots + count - 1)[:, None]
        shift = ((taper @ (seen * innovation[:, None]))[:, None] @ vectors / roots) @ vectors.mT
        transform = shift + (vectors * np.sqrt((count - 1) / roots)) @ vectors.mT
        members = np.empty_like(members)
        members[:, padded] = (transform @ departures[:, padded].swapaxes(0, 1)).swapaxes(0, 1)
        centre = members.mean(axis=0)
        members -= centre
        if rotate:
            basis = np.linalg.svd(np.ones((count, 1)))[0][:, 1:]
            turn, signs = np.linalg.qr(rng.standard_normal((count - 1, count - 1)))
            members = basis @ (turn * np.sign(signs.diagonal())) @ basis.T @ members
        return mean + centre + inflation * members

    return update


def localized(twin: Twin, radius: float) -> Filter:
    """Sakov and Oke's (2008) update with a Gaussian taper on the members' covariance. Its factor on
    the variance follows the innovations by a scalar Kalman filter (Li et al. 2009)."""
    factor = 1.05

    def update(members: np.ndarray, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        nonlocal factor
        mean = members.mean(axis=0)
        departures, innovation = members - mean, values - mean[cells]
        variance = departures[:, cells].var(axis=0, ddof=1).mean()
        found = (np.mean(innovation**2) - twin.sigma**2) / variance
        doubt = 2 / len(cells) * (factor + twin.sigma**2 / variance) ** 2
        factor = max(factor + 0.05**2 / (0.05**2 + doubt) * (found - factor), 1)
        departures *= factor**0.5
        taper = np.exp(-0.5 * (twin.distances(twin.points[cells], twin.points) / radius) ** 2)
        cross = taper * (departures[:, cells].T @ departures) / (len(members) - 1)
        system = cross[:, cells] + twin.sigma**2 * np.eye(len(cells))
        weights = np.linalg.solve(system, (innovation - departures[:, cells] / 2).T)
        return mean + departures + weights.T @ cross

    return update
