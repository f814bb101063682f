"""Variables that are constant but for round-off, as cloud water is in clear air.

They would fill the pilot, the trials and other rows' parents with noise. So they stand outside the
regressions, each with its own variance, and the rest are fitted as if they were exact zeros.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats, Indices, offsets
from sparsecov.errors import counted, warn
from sparsecov.multiscale.collection import collect
from sparsecov.multiscale.departures import Centering
from sparsecov.multiscale.share import Rows
from sparsecov.parallel.ranks import Comm, rank_count
from sparsecov.parallel.tasks import together
from sparsecov.samples.field import Field

# Of the widest range on the layer.
_STILL = 1e-5
# So many of a quantity's cells must reach a range for it to count: a few wild values set no scale.
_WITNESSES = 16


@dataclass(frozen=True, eq=False)
class StillVariables:
    """These ascending `unknowns`, with the `least` standard deviation that each is given."""

    unknowns: Indices
    least: Floats

    @classmethod
    def of(cls, field: Field, *, quiet: bool = False) -> StillVariables:
        span, layout = field.spans(), field.layout
        widest = np.empty(field.size)
        for run in [run for _, run in layout.by_quantity()] or [slice(0, field.size)]:
            if len(varying := span[run][span[run] > 0]):
                nth = max(len(varying) - _WITNESSES, 0)
                widest[run] = np.partition(varying, nth)[nth]
            else:
                widest[run] = 0
        for layer in layout.layers:
            run = layer.unknowns
            widest[run] = min(widest[run.start], span[run].max())
        still = np.flatnonzero(span < _STILL * widest)
        if not quiet and (count := np.count_nonzero(span[still])):
            warn(
                f"{counted(count, 'cell')} vary by under {_STILL:g} of the most on their layer, as "
                "by round-off; each keeps its variance, and is correlated with no other"
            )
        return cls(still, np.where(span[still] > 0, 1e-3 * span[still], _STILL * widest[still]))

    def rows(self, whole: Centering, comm: Comm) -> Rows:
        """This rank's share of them, as the last steps. Collective."""
        count, rank = len(self.unknowns), 0 if comm is None else comm.rank
        mine = np.array_split(np.arange(count), rank_count(comm))[rank]
        samples = collect(whole.field, self.unknowns[mine], comm)
        mean, variance = np.empty((2, len(mine)))
        with together(comm):
            seasonal = whole.empty_seasonal(len(mine))
            for place, part in whole.blocks(samples):
                mean[place], variance[place] = part.mean, part.variance
                seasonal[place] = part.seasonal
        scale, ones = np.maximum(np.sqrt(variance), self.least[mine]), np.ones(len(mine))
        steps = (whole.field.size - count + mine).astype(np.int32)
        start = offsets(np.zeros(len(mine), dtype=np.int64))
        return Rows(steps, start, steps[:0], ones[:0], ones, scale, mean, ones, seasonal)
