"""Standard deviations times a correlation that depends on distance alone."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from sparsecov._arrays import Floats, Indices, finite_array, index_array
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic_forms import (
    KEPT_SIZE,
    DenseForm,
    SparseForm,
    ZonalForm,
    pair_distances,
)
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.sphere import cartesian_km


class IsotropicCovariance(Covariance):
    """Σᵢⱼ = σᵢ σⱼ (ρ(rᵢⱼ) + nugget δᵢⱼ) in chordal distance, on a `grid` or at `lat`, `lon`.

    `matvec` never holds a large dense matrix. It uses Fourier transforms on evenly spaced
    meridians, as `sqrt` does, and a sparse matrix if ρ has compact support. `solve` and
    `logdet` need a factor, which is dense unless ρ has compact support.

    Attributes:
        correlation: ρ.
        sigma: the standard deviations (n,); one number may be given for all.
        nugget: uncorrelated variance, as a fraction of σ².
        lat, lon: each variable's position in degrees (n,).
    """

    _kind = "isotropic"

    def __init__(
        self,
        correlation: Correlation,
        sigma: ArrayLike = 1.0,
        *,
        nugget: float = 0.0,
        grid: Grid | None = None,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> None:
        if not isinstance(correlation, Correlation):
            raise InputError(
                f"expected a correlation such as Correlation('soar', 500), not {correlation!r}"
            )
        if isinstance(grid, Grid) and lat is None and lon is None:
            lat, lon = Layout.of(grid).lat_lon()
        elif grid is not None or lat is None or lon is None:
            raise InputError("give either a Grid, or the lat and lon of the points")
        self.correlation = correlation
        self.lat = finite_array(lat, "lat", ndim=1).copy()
        self.lon = finite_array(lon, "lon", ndim=1).copy()
        if self.lat.shape != self.lon.shape or np.any(np.abs(self.lat) > 90.001):
            raise InputError("lat and lon must have one entry a point, with lat from -90 to 90")
        super().__init__(len(self.lat), mean=mean, grid=grid)
        spread = finite_array(sigma, "sigma")
        if spread.shape not in ((), (self.size,)) or np.any(spread <= 0):
            raise InputError(f"sigma must be one positive number or {self.size} of them")
        self.sigma = np.broadcast_to(spread, self.size).copy()
        self.nugget = float(finite_array(nugget, "nugget", ndim=0))
        if self.nugget < 0:
            raise InputError(f"the nugget is a variance and cannot be {nugget}")
        self._positions = cartesian_km(self.lat, self.lon)

    @property
    def control_size(self) -> int:
        """The number of columns of U: on evenly spaced meridians, whole latitude circles."""
        return self._products.control_size

    def diagonal(self) -> Floats:
        return (1 + self.nugget) * self.sigma**2

    def logdet(self) -> float:
        return self._factors.logdet() + 2 * float(np.log(self.sigma).sum())

    def block(self, rows: ArrayLike, columns: ArrayLike) -> Floats:
        """Return the dense submatrix of Σ for two lists of variables."""
        first = index_array(rows, "rows", self.size).ravel()
        second = index_array(columns, "columns", self.size).ravel()
        values = self.correlation(cdist(self._positions[first], self._positions[second]))
        if self.nugget:
            values[first[:, None] == second] += self.nugget
        return self.sigma[first, None] * values * self.sigma[second]

    def to_sparse(self) -> sp.csc_array:
        """Return Σ as a sparse matrix, for a correlation of compact support."""
        if not isinstance(self._factors, SparseForm):
            raise InputError(
                f"the {self.correlation.name} correlation is nowhere zero; use gaspari-cohn or "
                "windowed-powerlaw for a sparse matrix"
            )
        scale = sp.diags_array(self.sigma)
        return sp.csc_array(scale @ self._factors.matrix() @ scale)

    def _entries(self, first: Indices, second: Indices) -> Floats:
        """Σ at these pairs of variables."""
        distance = pair_distances(self._positions, first, second)
        correlation = self.correlation(distance) + self.nugget * (first == second)
        return self.sigma[first] * correlation * self.sigma[second]

    def _on(
        self, grid: Grid | None, sigma: ArrayLike, correlation: Correlation | None = None
    ) -> Self:
        """The model on a grid, with other standard deviations and perhaps another ρ."""
        rho = correlation or self.correlation
        return type(self)(rho, sigma, nugget=self.nugget, grid=grid)

    @cached_property
    def _factors(self) -> DenseForm | SparseForm:
        form = SparseForm if np.isfinite(self.correlation.reach_km) else DenseForm
        return form(self.correlation, self.nugget, self._positions)

    @cached_property
    def _products(self) -> DenseForm | SparseForm | ZonalForm:
        return ZonalForm.of(self.correlation, self.nugget, self.lat, self.lon) or self._factors

    def _matvec(self, vectors: Floats) -> Floats:
        form = self._products
        # A regional grid is a small part of its latitude circles, so for vectors that touch few
        # points, as interpolation weights do, their rows of C cost less than the transforms.
        if isinstance(form, ZonalForm) and self.size > KEPT_SIZE:
            touched = np.count_nonzero(vectors.any(axis=0))
            if touched * self.size < len(vectors) * form.control_size:
                form = DenseForm(self.correlation, self.nugget, self._positions)
        return self.sigma * form.matvec(vectors * self.sigma)

    def _solve(self, vectors: Floats) -> Floats:
        return self._factors.solve(vectors / self.sigma) / self.sigma

    def _sqrt(self, control: Floats) -> Floats:
        return self.sigma * self._products.root(control)

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        return self._products.root_adjoint(vectors * self.sigma)

    def _contents(self) -> dict[str, Any]:
        arrays = {"sigma": self.sigma, "point_lat": self.lat, "point_lon": self.lon}
        labelled = {name: (("variable",), values) for name, values in arrays.items()}
        return {**self.correlation._contents(), "nugget": self.nugget, **labelled}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        correlation = Correlation._from_contents(contents)
        return cls(
            correlation,
            contents["sigma"],
            nugget=contents["nugget"],
            lat=contents["point_lat"],
            lon=contents["point_lon"],
        )

    def __repr__(self) -> str:
        return f"IsotropicCovariance({self.correlation}, {self.grid or f'{self.size} points'})"


entries_at, on_grid = IsotropicCovariance._entries, IsotropicCovariance._on


def positions_of(covariance: IsotropicCovariance) -> Floats:
    return covariance._positions
