"""Positions on the Earth. Euclidean distance between them is chordal distance."""

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats

EARTH_RADIUS_KM = 6371.0


def cartesian_km(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Return positions (..., 3) in km for latitudes and longitudes in degrees."""
    phi = np.radians(np.asarray(lat, dtype=np.float64))
    lam = np.radians(np.asarray(lon, dtype=np.float64))
    axes = np.broadcast_arrays(np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi))
    return EARTH_RADIUS_KM * np.stack(axes, axis=-1)
