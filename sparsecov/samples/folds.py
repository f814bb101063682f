"""Holding samples out in unbroken runs, which part neither an ensemble nor a sample's copies."""

import numpy as np

from sparsecov._arrays import Indices
from sparsecov.errors import NoEstimateError
from sparsecov.samples.ensembles import boundaries
from sparsecov.samples.field import Field


def field_folds(field: Field, n_folds: int) -> list[tuple[Indices, Indices]]:
    """Return (training, held-out) samples: `n_folds` pairs, or fewer if the field has no more."""
    order, edges = _cuts(field)
    parts = np.array_split(np.arange(len(edges) - 1), min(n_folds, len(edges) - 1))
    runs = [np.sort(order[edges[part[0]] : edges[part[-1] + 1]]) for part in parts]
    return [(np.setdiff1d(order, run), run) for run in runs]


def last_part(field: Field, share: float) -> tuple[Indices, Indices]:
    """Return the earlier samples, and about `share` of all at the end."""
    order, edges = _cuts(field)
    cut = edges[-1 - max(1, round(share * (len(edges) - 1)))]
    return np.sort(order[:cut]), np.sort(order[cut:])


def independent_share(field: Field) -> float:
    """The share of the samples that is left when copies count once."""
    return 1.0 if field.family is None else len(np.unique(field.family)) / field.n_samples


def _cuts(field: Field) -> tuple[Indices, Indices]:
    """The samples with each one's copies behind it, and the places where they may be parted."""
    order, edges = np.arange(field.n_samples), boundaries(field)
    if field.ensemble is not None and len(edges) > 2:
        return order, edges
    edges = np.arange(field.n_samples + 1)
    if field.family is not None:
        order = np.argsort(field.family, kind="stable")
        edges = np.r_[0, np.flatnonzero(np.diff(field.family[order])) + 1, field.n_samples]
    if field.ensemble is None:
        return order, edges
    # One time remains, so its members are parted in pairs: each part needs a mean of its own.
    if (count := len(edges) - 1) < 4:
        raise NoEstimateError(
            f"the {count} members of one time are too few to hold any out; give more times"
        )
    return order, np.append(edges[: count - 1 : 2], field.n_samples)
