"""A table of places as the network of observations by which estimators are compared."""

from typing import Any

import numpy as np
import pandas as pd

from sparsecov.analysis.operator import ObservationOperator
from sparsecov.assimilation.observation_errors import Sigma, sigma_of_each, stated_variance
from sparsecov.assimilation.placing import operator_for
from sparsecov.covariance.base import copy_with
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.geometry.layout import Layout


def network_and_errors(
    layout: Layout, frame: pd.DataFrame | None, sigma_o: Sigma
) -> tuple[ObservationOperator | None, Any]:
    """The `network` and `sigma_o` of `compare`. Without a table, errors are for each variable."""
    if frame is not None:
        placed = copy_with(DiagonalCovariance(np.ones(layout.size)), layout=layout)
        variance = stated_variance(frame, sigma_of_each(layout, frame, sigma_o))
        return operator_for(placed, frame, "auto"), None if variance is None else np.sqrt(variance)
    if not isinstance(sigma_o, dict):
        return None, sigma_o
    names = pd.DataFrame({"variable": [each.name for each in layout.quantities]})
    sizes = [each.size for each in layout.quantities]
    return None, np.repeat(np.asarray(sigma_of_each(layout, names, sigma_o)), sizes)
