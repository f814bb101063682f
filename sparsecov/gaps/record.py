"""A record with gaps as the model sees it: in windows, by steps of the order, and scaled."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32
from sparsecov.errors import InputError, NoEstimateError
from sparsecov.gaps.conditioning import Mask
from sparsecov.multiscale.ordering import Ordering
from sparsecov.samples.field import Field

# A longer record is cut into windows, each of which also sees a margin of its neighbours.
LONGEST_WINDOW, MARGIN = 64, 4
_VALUES_IN_A_WINDOW, _SHORTEST_WINDOW = 10_000_000, 12
# The model is learned from at most so many steps and values.
_STEPS_TO_LEARN_FROM, _VALUES_TO_LEARN_FROM = 256, 12_000_000
_HIDING_PERIOD, _MOST_TIMES_HIDDEN, _MOST_HIDDEN = 4, 8, 0.6
_STEPS_FOR_A_CLIMATE = 16


@dataclass(frozen=True, eq=False)
class Record:
    """`times` are in typical steps. `centre` and `unit` (n,) are those of each variable's layer.

    Attributes:
        gappy: whether each quantity has a gap.
    """

    field: Field
    order: Indices32
    times: Floats
    centre: Floats
    unit: Floats
    windows: list[slice]
    share_of_gaps: float
    gappy: list[bool]

    @classmethod
    def of(cls, field: Field, ordering: Ordering) -> Record:
        times = np.arange(field.n_samples, dtype=float) if field.time is None else field.time
        if np.any((lapses := np.diff(times)) <= 0) or field.ensemble is not None:
            raise InputError("a record needs one field for each time; choose a member with --sel")
        times = (times - times[0]) / (np.median(lapses) if len(lapses) else 1)
        layer, sums = field.layout.layer_numbers(), np.zeros((3, ordering.layers.count))
        origin = np.full(len(sums[0]), np.nan)
        for _, chunk in field.chunks():
            for number, own in enumerate(field.layout.layers):
                if len(seen := (part := chunk[:, own.unknowns])[np.isfinite(part)]):
                    origin[number] = seen[0] if np.isnan(origin[number]) else origin[number]
                    seen -= origin[number]
                    sums[:, number] += np.array([len(seen), seen.sum(), seen @ seen])
        if (count := sums[0]).min() < 1:
            empty = field.layout.layers[int(np.argmin(count))]
            raise NoEstimateError(f"{empty} is never seen; leave it out with --sel or --var")
        shift = sums[1] / count
        unit = np.sqrt(np.maximum(sums[2] / count - shift**2, 0))
        unit = np.where(unit > 0, unit, 1e-30)
        longest = np.clip(_VALUES_IN_A_WINDOW // field.size, _SHORTEST_WINDOW, LONGEST_WINDOW)
        n_windows = -(-field.n_samples // int(longest))
        bounds = np.arange(n_windows + 1) * field.n_samples // n_windows
        of_steps, windows = (
            layer[ordering.unknown],
            [slice(*pair) for pair in pairwise(bounds.tolist())],
        )
        missing = field.n_samples * ordering.layers.sizes - count
        owners = [each.quantity_number for each in field.layout.layers]
        gappy = (np.bincount(owners, missing, len(field.layout.quantities)) > 0).tolist()
        share, centre = (
            float(missing.sum() / field.n_samples / field.size),
            (origin + shift)[of_steps],
        )
        return cls(field, ordering.unknown, times, centre, unit[of_steps], windows, share, gappy)

    def read(self, steps: slice) -> Floats:
        """The series (n, k), with NaN in the gaps."""
        values = self.field.source.read(self.field.steps[steps], self.field.cells).T[self.order]
        values[np.isinf(values)] = np.nan
        return (values - self.centre[:, None]) / self.unit[:, None]

    def in_units(self, series: np.ndarray, *, centred: bool) -> Floats:
        """From (n, ..., k) to (..., k, n) in the field's own order and units."""
        values = np.empty((*series.shape[1:], len(self.order)))
        values[..., self.order] = np.moveaxis(series, 0, -1) * self.unit + (
            0 if centred else self.centre
        )
        return values

    def windows_to_learn_from(self) -> list[slice]:
        """Some that are spread over the record."""
        most = min(_STEPS_TO_LEARN_FROM, _VALUES_TO_LEARN_FROM // self.field.size)
        count = np.clip(most * len(self.windows) // len(self.times), 1, len(self.windows))
        return [
            self.windows[k] for k in (2 * np.arange(count) + 1) * len(self.windows) // (2 * count)
        ]

    def design(self) -> Floats | None:
        """The terms (N, terms) of a mean, a trend and, over a year, seasons; None if too short."""
        if (count := len(self.times)) < _STEPS_FOR_A_CLIMATE:
            return None
        terms = [np.ones(count), self.times / self.times[-1] - 0.5]
        if self.field.calendar is not None and self.field.time is not None:
            years = self.field.time / self.field.calendar[1]
            for waves in range(1, min(count // 24, 3) + 1) if np.ptp(years) > 0.9 else ():
                terms += [np.cos(2 * np.pi * waves * years), np.sin(2 * np.pi * waves * years)]
        basis, sizes, _ = np.linalg.svd(np.transpose(terms), full_matrices=False)
        return basis[:, sizes > 0.03 * sizes[0]]


def hidden_under_other_gaps(gaps: Mask, ordering: Ordering, rng: np.random.Generator) -> Mask:
    """Observed values (n, T) of some times, that lie under the gaps of another.

    If no other time will do, as in one image, the gaps are turned about the domain's middle.
    """
    hidden, length = np.zeros(gaps.shape, dtype=bool), gaps.shape[1]
    seen, along_curve = (~gaps).sum(axis=0), np.lexsort((ordering.column, ordering.layer))
    turned = np.empty(len(gaps), dtype=np.int64)
    for run in np.split(along_curve, np.cumsum(ordering.layers.sizes)[:-1]):
        turned[run] = run[::-1]
    for run in np.array_split(
        np.arange(length), min(max(length // _HIDING_PERIOD, 1), _MOST_TIMES_HIDDEN)
    ):
        time: Indices = rng.choice(run, p=(seen[run] + 1e-9) / (seen[run] + 1e-9).sum())
        # In a random order, in which the times with more gaps tend to come first.
        others = np.argsort(rng.exponential(size=length) / (len(gaps) - seen + 1e-9))[:8]
        covers = [gaps[:, other] for other in others] + [gaps[turned, time]]
        if length > 2:  # whole steps that are missing cover all
            covers.sort(key=lambda cover: bool(cover.all()))
        for cover in covers:
            if (own := cover & ~gaps[:, time]).any():
                if length < 3 and own.sum() > _MOST_HIDDEN * seen[time]:
                    own &= ordering.column < np.quantile(ordering.column[own], 0.5)
                hidden[:, time] = own
                break
    return hidden
