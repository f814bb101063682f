"""Standard deviations times a correlation whose contours are ellipses."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.covariance.isotropic_forms import DenseForm, SparseForm
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.sphere import cartesian_km

_SHAPE = ("axis_ratio", "azimuth", "center_lat", "center_lon")


def tangent_axes(lat: float, lon: float) -> Floats:
    """Unit vectors (2, 3) east and north."""
    phi, lam = np.radians([lat, lon])
    north = [-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)]
    return np.array([[-np.sin(lam), np.cos(lam), 0.0], north])


class AnisotropicCovariance(Covariance):
    """Σᵢⱼ = σᵢ σⱼ ρ(‖T(xᵢ - xⱼ)‖), for a linear map T of space, so Σ is valid wherever ρ is.

    In the plane that touches the Earth at `center`, the length scale is L √axis_ratio along the
    `azimuth` and L / √axis_ratio across it.

    Attributes:
        correlation, sigma, lat, lon: as in `IsotropicCovariance`.
        axis_ratio: of the ellipses' long axis to their short one.
        azimuth: of the long axis, in degrees clockwise from north.
        center: the latitude and longitude at which that direction holds.
    """

    _kind, _format_version = "anisotropic", 2

    def __init__(
        self,
        correlation: Correlation,
        sigma: ArrayLike = 1.0,
        *,
        axis_ratio: float,
        azimuth: float,
        center: tuple[float, float],
        grid: Grid | None = None,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> None:
        checked = IsotropicCovariance(correlation, sigma, grid=grid, lat=lat, lon=lon)
        super().__init__(checked.size, mean=mean, grid=grid)
        self.correlation, self.sigma = correlation, checked.sigma
        self.lat, self.lon = checked.lat, checked.lon
        self.axis_ratio = float(finite_array(axis_ratio, "axis_ratio", ndim=0))
        self.azimuth = float(finite_array(azimuth, "azimuth", ndim=0))
        place = finite_array(center, "center", ndim=1)
        if self.axis_ratio < 1 or place.shape != (2,) or abs(place[0]) > 90:
            raise InputError("axis_ratio must be at least 1, and center a latitude and a longitude")
        self.center = float(place[0]), float(place[1])

    @cached_property
    def _form(self) -> DenseForm | SparseForm:
        sine, cosine = np.sin(np.radians(self.azimuth)), np.cos(np.radians(self.azimuth))
        axes = np.array([[sine, cosine], [cosine, -sine]]) @ tangent_axes(*self.center)
        change = self.axis_ratio ** np.array([-0.5, 0.5]) - 1
        positions = cartesian_km(self.lat, self.lon)
        form = SparseForm if np.isfinite(self.correlation.reach_km) else DenseForm
        return form(self.correlation, 0.0, positions + (positions @ axes.T * change) @ axes)

    def diagonal(self) -> Floats:
        return self.sigma**2

    def logdet(self) -> float:
        return self._form.logdet() + 2 * float(np.log(self.sigma).sum())

    def _matvec(self, vectors: Floats) -> Floats:
        return self.sigma * self._form.matvec(vectors * self.sigma)

    def _solve(self, vectors: Floats) -> Floats:
        return self._form.solve(vectors / self.sigma) / self.sigma

    def _sqrt(self, control: Floats) -> Floats:
        return self.sigma * self._form.root(control)

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return self._form.root_adjoint(vectors * self.sigma)

    def _contents(self) -> dict[str, Any]:
        arrays = {"sigma": self.sigma, "point_lat": self.lat, "point_lon": self.lon}
        labelled = {name: (("variable",), values) for name, values in arrays.items()}
        shape = dict(zip(_SHAPE, (self.axis_ratio, self.azimuth, *self.center), strict=True))
        return {**self.correlation._contents(), **shape, **labelled}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        ratio, azimuth, lat, lon = (contents[name] for name in _SHAPE)
        return cls(
            Correlation._from_contents(contents),
            contents["sigma"],
            axis_ratio=ratio,
            azimuth=azimuth,
            center=(lat, lon),
            lat=contents["point_lat"],
            lon=contents["point_lon"],
        )

    def __repr__(self) -> str:
        return (
            f"AnisotropicCovariance({self.correlation}, {self.axis_ratio:.3g} times as long at "
            f"{self.azimuth:.0f}°, {self.grid or f'{self.size} points'})"
        )
