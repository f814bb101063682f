"""The prior of the regressions, as smooth functions of the scale and the layer.

A variable and its parents have the scaled sample covariance S. Their posterior mean covariance
is taken to be T ∘ S + weight C + nugget I, where the taper T and the centre C fall with distance
(csrc/regression.h). The row's coefficients and residual variance are those of that matrix, and
the variance is then multiplied by the inflation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices
from sparsecov.multiscale.ordering import COINCIDENT, SCALES_PER_OCTAVE, SPACING, Ordering

# Each number's value where the samples say nothing. Distances are in units of the row's spacing.
USUAL = {
    "taper_rough": 0.003,
    "taper_smooth": 0.01,
    "taper_level": 0.01,
    "taper_quantity": 0.03,
    "weight": 0.03,
    "centre_rough": 0.03,
    "centre_smooth": 0.2,
    "centre_level": 0.1,
    "nugget": 1e-5,
    "inflation": 1.0,
}
# The least residual variance, of a scaled variable. It keeps the precision within 10⁹ or so of
# the variances' inverses, even where cells repeat each other.
FLOOR = 1e-9
_LEAST = np.log([1e-11 if name == "nugget" else 1e-12 for name in USUAL])
_MOST = np.log(1e6)

# The prior's own prior: how far a logarithm strays, in standard deviations.
_FROM_USUAL = 8.0
_BEND_IN_AN_OCTAVE = 1.0
_BETWEEN_LEVELS = 0.3
_OF_A_LAYER = 1.5


@dataclass(frozen=True, eq=False)
class Knots:
    """The terms that add up to a row's log prior.

    They are one for each octave of spacing from `coarsest` on, with straight lines between them;
    one for coincident columns; and one for each layer, if there are several.
    """

    coarsest: int
    n_octaves: int
    layers: np.ndarray

    @classmethod
    def of(cls, ordering: Ordering) -> Knots:
        used = np.flatnonzero(np.diff(ordering.scale_start[: COINCIDENT + 1]))
        coarsest = int(used[min(1, len(used) - 1)])
        count = -(-int(used[-1] - coarsest) // SCALES_PER_OCTAVE) + 1
        layers = ordering.layers.coordinates
        return cls(coarsest, count, layers if len(layers) > 1 else layers[:0])

    @property
    def size(self) -> int:
        return self.n_octaves + 1 + len(self.layers)

    def octave(self, scale: Indices) -> Floats:
        """The place among the knots."""
        place = np.maximum(scale - self.coarsest, 0) / SCALES_PER_OCTAVE
        return np.where(scale == COINCIDENT, self.n_octaves, place)

    def design(self, scale: Indices, layer: np.ndarray) -> sp.csr_array:
        """The weight (rows, size) of each term in each row."""
        octave = self.octave(scale)
        below, part = octave.astype(np.int64), octave % 1
        terms = [(below, 1 - part), (below + (part > 0), part)]
        if len(self.layers):
            terms.append((self.n_octaves + 1 + layer, np.ones(len(layer))))
        columns, weights = (np.column_stack(each).ravel() for each in zip(*terms, strict=True))
        start = len(terms) * np.arange(len(scale) + 1)
        return sp.csr_array((weights, columns, start), (len(scale), self.size))

    def penalty(self) -> Floats:
        """The precision (size, size) of each number's terms, about zero."""
        unit = np.eye(self.size)
        octaves, layers = unit[: self.n_octaves], unit[self.n_octaves + 1 :]
        same_quantity = np.diff(self.layers[:, 1]) == 0
        contrasts = np.vstack(
            [
                unit[: self.n_octaves + 1] / _FROM_USUAL,
                np.diff(octaves, 2, axis=0) / _BEND_IN_AN_OCTAVE,
                layers / _OF_A_LAYER,
                np.diff(layers, axis=0)[same_quantity] / _BETWEEN_LEVELS,
            ]
        )
        return contrasts.T @ contrasts


def values_of(design: sp.csr_array, terms: Floats) -> Floats:
    """Each row's numbers (rows, USUAL), from the terms (knots, USUAL) of their logarithms."""
    return np.exp(np.clip(design @ terms + np.log(list(USUAL.values())), _LEAST, _MOST))


def within_bounds(values: Floats) -> np.ndarray:
    return (values > 1.0001 * np.exp(_LEAST)) & (values < 0.9999 * np.exp(_MOST))


@dataclass(frozen=True, eq=False)
class Prior:
    knots: Knots
    terms: Floats
    least_nugget: float = 0.0

    def values(self, scale: Indices, layer: np.ndarray) -> Floats:
        """The numbers (rows, USUAL) of rows with these scales and layers."""
        n_layers = max(len(self.knots.layers), 1)
        kinds, kind = np.unique(scale * n_layers + layer, return_inverse=True)
        table = values_of(self.knots.design(*np.divmod(kinds, n_layers)), self.terms)
        nugget = list(USUAL).index("nugget")
        table[:, nugget] = np.maximum(table[:, nugget], self.least_nugget)
        return np.take(table, kind, axis=0)

    def for_all_samples(self, in_folds: float, in_all: float, n_parents: int) -> Prior:
        """With the inflation that suits the degrees of freedom `in_all`, if tuned `in_folds`.

        A regression with m free coefficients predicts with a variance that goes as 1 + m / N.
        """
        free, terms = min(n_parents, in_folds / 4), self.terms.copy()
        terms[: self.knots.n_octaves + 1, -1] += np.log1p(free / in_all) - np.log1p(free / in_folds)
        return Prior(self.knots, terms)

    def with_tapers_times(self, factor: float) -> Prior:
        terms, tapers = self.terms.copy(), [name.startswith("taper") for name in USUAL]
        terms[: self.knots.n_octaves + 1, tapers] += np.log(factor)
        return Prior(self.knots, terms)

    def table(self, lattice_step: float) -> list[dict[str, float]]:
        """Each octave's spacing and numbers, averaged over the layers, for users to read."""
        knots, rows = self.knots, []
        layers = self.terms[knots.n_octaves + 1 :]
        logs = self.terms[: knots.n_octaves] + layers.sum(axis=0) / max(len(layers), 1)
        for octave, values in enumerate(values_of(sp.eye_array(len(logs), format="csr"), logs)):
            rows.append({"spacing": float(lattice_step * SPACING[knots.coarsest] / 2**octave)})
            for name, value in zip(USUAL, values.tolist(), strict=True):
                if len(layers) or not name.endswith(("level", "quantity")):
                    rows[-1][name] = value
        return rows
