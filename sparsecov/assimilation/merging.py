"""Super-observations of a table, none of which mixes layers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sparsecov.analysis.superobs import super_observations
from sparsecov.assimilation.observations import USED, Observations
from sparsecov.assimilation.placing import observed_layers
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout


def merge_in_tiles(observations: Observations, layout: Layout, spacing_km: float) -> Observations:
    """The weighted means of the used observations in each tile of each layer.

    A mean has the quantity, level and time of the observation that weighs most in it.
    """
    if observations.projected:
        raise InputError("--superob-km needs latitudes and longitudes, and the mesh is projected")
    used = observations.select(observations.used)
    errors = np.ones(len(used)) if used.errors is None else used.errors
    several = len(layout.layers) > 1
    layer = observed_layers(layout, used.operator) if several else np.zeros(len(used))
    if isinstance(errors, Covariance) and np.ptp(layer):
        raise InputError(
            "--superob-km cannot merge correlated errors of several layers; leave it out"
        )
    labels = used.table.filter(["variable", "level", "vertical", "time"])
    (lat, lon), tables, operators, merged_errors = used.places, [], [], []
    for number in np.unique(layer):
        rows = np.flatnonzero(layer == number)
        means = super_observations(
            lat[rows],
            lon[rows],
            used.values[rows],
            error_variance=errors if isinstance(errors, Covariance) else errors[rows],
            spacing_km=spacing_km,
        )
        heaviest = labels.iloc[rows[means.weights.argmax(axis=1)]]
        tables.append(heaviest.assign(lat=means.lat, lon=means.lon, value=means.values))
        operators.append(means.weights @ used.operator[rows])
        merged_errors.append(means.error_variance)
    table = pd.concat(tables, ignore_index=True)
    correlated = merged_errors[0] if isinstance(merged_errors[0], Covariance) else None
    return replace(
        used,
        table=table,
        aside=None,
        status=np.full(len(table), USED, dtype=object),
        operator=sp.vstack(operators, "csr"),
        variance=np.concatenate(merged_errors) if correlated is None else None,  # type: ignore[arg-type]
        correlated=correlated,
    )
