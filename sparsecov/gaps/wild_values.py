"""Observed values that the rest of the record contradicts, such as the edges of clouds."""

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.gaps.conditioning import Conditional, Mask, SpaceTime

_PASSES = 4


def wild_values(
    model: SpaceTime, times: Floats, values: Floats, k: float, noise: Floats | None
) -> Mask:
    """Those of `values` (n, T) that lie over `k` deviations from their leave-one-out prediction.

    A wild value makes its neighbours look wild too, so each pass rejects only the worst nearby.
    """
    wild, mean, rng = np.zeros(values.shape, dtype=bool), None, np.random.default_rng(0)
    child = np.repeat(np.arange(len(values)), np.diff(model.start))
    for _ in range(_PASSES):
        system = Conditional(model, times, np.isnan(values) | wild, noise=noise)
        sizes = abs(system.leave_one_out(mean := system.mean(values, mean), rng))
        # Where the model's own scale is too small, the bulk of the values sets it.
        sizes /= max(1, 1.48 * np.median(sizes[sizes > 0])) if sizes.any() else 1
        if not (found := sizes > k).any():
            break
        for time in np.flatnonzero(found.any(axis=0)):
            own = sizes[:, time]
            for first, second in (child, model.parent), (model.parent, child):
                found[first[own[first] < own[second]], time] = False
            found[:, max(time - 1, 0) : time + 2] &= (
                sizes[:, max(time - 1, 0) : time + 2] >= own[:, None]
            )
        wild |= found
    return wild
