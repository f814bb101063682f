"""Weighted sums of covariances, which `a + b` and `0.3 * a` make."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array, offsets
from sparsecov.covariance.base import Covariance, copy_with, require_covariance
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.covariance.scaled import multiplied
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.quantities import same_horizontal


class SumCovariance(Covariance):
    """Σ = w₁Σ₁ + w₂Σ₂ + ..., with the square root U = [√w₁U₁, √w₂U₂, ...].

    Attributes:
        terms: the Σₖ, none of which is a sum. Only their matrices count, not their means or places.
        weights: the wₖ. They are positive, but in the zero matrix, which is one term of weight 0.
    """

    _kind = "sum"
    _format_version = 3

    def __init__(self, terms: Sequence[Covariance], weights: ArrayLike) -> None:
        factors = finite_array(weights, "the weights", ndim=1)
        if not 0 < len(terms) == len(factors) or np.any(factors < 0):
            raise InputError("a sum needs at least one term, and for each a weight of 0 or more")
        sizes = [require_covariance(term, "each term").size for term in terms]
        if len(set(sizes)) > 1:
            raise InputError(
                f"covariances of {' and '.join(map(str, sizes))} variables cannot be added; "
                "estimate them on the same cells"
            )
        pairs = [
            (part, factor * weight)
            for term, factor in zip(terms, factors.tolist(), strict=True)
            for part, weight in _weighted_terms(term)
        ]
        kept = [(part, weight) for part, weight in pairs if weight > 0] or pairs[:1]
        self.terms = tuple(part for part, _ in kept)
        self.weights = tuple(weight for _, weight in kept)
        super().__init__(sizes[0])

    @property
    def control_size(self) -> int:
        return sum(term.control_size for term in self.terms)

    def diagonal(self) -> Floats:
        return self._total(lambda term: term.diagonal())

    def _matvec(self, vectors: Floats) -> Floats:
        return self._total(lambda term: term._matvec(vectors))

    def _sqrt(self, control: Floats) -> Floats:
        ends = offsets([term.control_size for term in self.terms])[1:-1]
        parts = zip(self.terms, self.weights, np.split(control, ends, axis=1), strict=True)
        return np.asarray(sum(term._sqrt(math.sqrt(weight) * own) for term, weight, own in parts))

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        pairs = _weighted_terms(self)
        return np.hstack(
            [math.sqrt(weight) * term._sqrt_adjoint(vectors) for term, weight in pairs]
        )

    def _total(self, of_term: Callable[[Covariance], Floats]) -> Floats:
        return np.asarray(sum(weight * of_term(term) for term, weight in _weighted_terms(self)))

    def _contents(self) -> dict[str, Any]:
        groups = {f"term_{number}": term for number, term in enumerate(self.terms)}
        return {"weight": (("term",), np.array(self.weights)), **groups}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        count = sum(isinstance(part, Covariance) for part in contents.values())
        return cls([contents[f"term_{number}"] for number in range(count)], contents["weight"])


@multiplied.register
def _(covariance: SumCovariance, factor: float) -> Covariance:
    return SumCovariance([covariance], [factor])


def weighted(covariance: Covariance, weight: float) -> Covariance:
    """`weight * covariance`: with the same mean and places, and no attrs."""
    if not 0 <= weight < math.inf:
        raise InputError(f"a covariance's weight must be finite and 0 or more, not {weight}")
    return _finished(SumCovariance([covariance], [weight]), covariance, covariance._layout)


def added(first: Covariance, second: Covariance) -> Covariance:
    """`first + second`: with the first mean that is not all zero, their places, and no attrs."""
    total = SumCovariance([first, second], [1, 1])
    if cause := _disagreement(first, second):
        raise InputError(
            f"{first} and {second} cannot be added, because their {cause} differ; estimate both "
            "from fields with the same grid, mask, levels, transforms and order of quantities"
        )
    layout = (first if first._layout.quantities else second)._layout
    return _finished(total, first if first.mean.any() else second, layout)


def _weighted_terms(covariance: Covariance) -> list[tuple[Covariance, float]]:
    if isinstance(covariance, SumCovariance):
        return list(zip(covariance.terms, covariance.weights, strict=True))
    return [covariance._multiple_of or (covariance, 1.0)]


def _finished(total: SumCovariance, centered: Covariance, layout: Layout) -> Covariance:
    """One term keeps its kind, and so its exact solve, its determinant and its file's form."""
    mean, seasons = centered.mean, centered._seasons
    if len(total.terms) > 1 or total.weights[0] == 0:
        return copy_with(total, mean=mean, seasons=seasons, layout=layout)
    term, weight = total.terms[0], total.weights[0]
    matrix = term if weight == 1 else multiplied(term, weight)
    multiple = copy_with(matrix, mean=mean, seasons=seasons, layout=layout)
    multiple.attrs, multiple._multiple_of = {}, (term, weight)
    return multiple


def _disagreement(first: Covariance, second: Covariance) -> str | None:
    """What differs between the places of two covariances of one size, if both have places."""
    if first._layout.quantities and second._layout.quantities:
        return _layout_difference(first._layout, second._layout)
    if isinstance(first, IsotropicCovariance) and isinstance(second, IsotropicCovariance):
        apart = first.lat - second.lat, (first.lon - second.lon + 180) % 360 - 180
        return None if np.allclose(apart, 0, atol=1e-4) else "coordinates"
    return None


def _layout_difference(first: Layout, second: Layout) -> str | None:
    names = [[quantity.name for quantity in layout.quantities] for layout in (first, second)]
    # A lone quantity may go by two names, as in an ensemble and in a reanalysis.
    if max(map(len, names)) > 1 and names[0] != names[1]:
        return "quantities"
    for ours, theirs in zip(first.quantities, second.quantities, strict=True):
        if len(ours.places) != len(theirs.places) or (
            ours.levels
            and theirs.levels
            and not np.allclose(ours.levels.values, theirs.levels.values, rtol=1e-6, atol=0)
        ):
            return "levels"
        if not same_horizontal(ours.places[0], theirs.places[0]):
            return "coordinates"
        if not np.array_equal(ours.index(), theirs.index()):
            return "masks"
        if str(ours.transform) != str(theirs.transform):
            return f"transforms of {ours.name} ({ours.transform} and {theirs.transform})"
    return None
