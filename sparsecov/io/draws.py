"""A file of random fields from a model, drawn and written a batch at a time."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from sparsecov._atomic import require_space
from sparsecov.covariance.base import Covariance, copy_with, layout_of
from sparsecov.geometry.quantities import SELECTED, Place, transform_of
from sparsecov.geometry.transforms import without_transforms
from sparsecov.io.gridded import fields_file, stored_size

logger = logging.getLogger(__name__)

# What the fit chose from its input describes the model, and not a draw.
_CHOICES = (SELECTED, "other_quantities")


def own_attrs(place: Place | None) -> dict[str, Any]:
    """The attributes that the quantity on these places had in the user's data."""
    return {k: v for k, v in place.attrs.items() if not k.startswith(_CHOICES)} if place else {}


def write_draws(
    path: Path, covariance: Covariance, n_samples: int, seed: int, *, anomalies: bool, source: str
) -> str:
    """Write `covariance.sample(n_samples, rng=seed)`, and return the names of its variables."""
    layout, size = layout_of(covariance), covariance.size
    needed = 8 * n_samples * stored_size(layout)
    require_space(path, needed, "draw fewer samples, or write elsewhere")
    if anomalies:
        covariance = copy_with(covariance, mean=np.zeros(size), layout=without_transforms(layout))

    def attrs_of(field: str, place: Any) -> dict[str, Any]:
        attrs = own_attrs(place)
        if anomalies and place and transform_of(place).log:
            return {"long_name": f"anomaly of the logarithm of {place.name}", "units": "1"}
        return {key: attrs[key] for key in attrs if not (anomalies and key == "standard_name")}

    rng = np.random.default_rng(seed)
    record = {"model": source, "seed": seed, "anomalies": anomalies}
    with fields_file(path, layout, record) as writer:
        writer.add("", attrs_of, n_samples)
        batch = max(1, writer.batch * size // max(covariance.control_size, size))
        for first in range(0, n_samples, batch):
            last = min(first + batch, n_samples)
            writer.write("", covariance.sample(last - first, rng=rng), first)
            logger.info(
                "drew %d of %d samples", last, n_samples, extra={"progress": (last, n_samples)}
            )
    names = [(q.places[0].name or "samples").replace("/", "_") for q in layout.quantities]
    return ", ".join(names) or "samples"
