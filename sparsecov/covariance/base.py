"""The interface that every estimator returns and every analysis takes."""

from __future__ import annotations

import copy
import logging
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsecov._arrays import Floats, Seed, finite_array, whole_number
from sparsecov.errors import ConvergenceError, InputError
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.transforms import from_transformed, logged, to_transformed, warn_if_negative
from sparsecov.linalg.cg import solve_systems
from sparsecov.samples.seasons import Seasons, as_dates

if TYPE_CHECKING:
    import xarray as xr

# The classes that a model file can hold, by the name of their kind.
KINDS: dict[str, type[Covariance]] = {}
# The default solve: its relative residual, what round-off may add to that, and its iterations.
_SOLVE_TOLERANCE, _ROUND_OFF_ALLOWANCE, _MOST_ITERATIONS = 1e-10, 100, 20_000

logger = logging.getLogger(__name__)


class Covariance(ABC):
    """A covariance matrix Σ of n variables, and the mean that goes with it.

    Methods take one vector (n,) or many (k, n) and return the same shape. With a grid,
    `matvec`, `solve` and `score` take an `xarray.DataArray` too, and the first two then
    return one; a model of several quantities takes and returns a Dataset.

    `a + b` and `0.3 * a` are covariances too. A weight leaves the mean as it is, and a sum has
    the first of its terms' means that is not all zero.

    If a quantity was fitted with a transform, Σ and `mean` are those of its logarithm. Only
    `sample` and `score` then work in the quantity's own units.

    Attributes:
        size: n.
        mean: the variables' means (n,); zero unless given.
        grid: where the variables lie, if that is one layer on a grid; else None.
        attrs: how the estimate was made; kept in the model file.
    """

    # Subclasses implement the underscored methods on checked arrays (k, n). One that names
    # a `_kind` and implements `_contents` and `_from_contents` can be saved.
    _kind: ClassVar[str | None] = None
    # The least version of the model file that knows that kind.
    _format_version: ClassVar[int] = 1
    # (Σ₀, w) if this was made as w * Σ₀. A sum then holds Σ₀, whose factors may exist already.
    _multiple_of: tuple[Covariance, float] | None = None
    # What the fit removed besides the mean. They go wherever the mean goes.
    _seasons: Seasons | None = None
    # NumPy's numbers leave `w * a` to `__rmul__`.
    __array_ufunc__ = None

    def __init_subclass__(cls) -> None:
        if kind := cls.__dict__.get("_kind"):
            KINDS[kind] = cls

    def __init__(
        self, size: int, *, mean: ArrayLike | None = None, grid: Grid | None = None
    ) -> None:
        if size < 1:
            raise InputError("a covariance needs at least one variable")
        self.size = size
        self.attrs: dict[str, Any] = {}
        self._place(mean, Layout.of(grid, size))

    @property
    def grid(self) -> Grid | None:
        return self._layout.grid

    @grid.setter
    def grid(self, grid: Grid | None) -> None:
        self._layout = Layout.of(grid, self.size)

    def matvec(self, vectors: ArrayLike) -> Any:
        """Return Σv."""
        return self._apply(self._matvec, vectors)

    def solve(self, vectors: ArrayLike) -> Any:
        """Return Σ⁻¹v."""
        return self._apply(self._solve, vectors)

    def sqrt(self, control: ArrayLike) -> Floats:
        """Return Uz, where Σ = UUᵀ and z has length `control_size`.

        This is the preconditioning transform of variational assimilation: with
        x = x_b + Uz, the background cost is zᵀz / 2.
        """
        return rowwise(self._sqrt, control, self.control_size)

    def sqrt_adjoint(self, vectors: ArrayLike) -> Floats:
        """Return Uᵀv, of length `control_size`."""
        return rowwise(self._sqrt_adjoint, self._layout.match_rows(vectors)[0], self.size)

    @property
    def control_size(self) -> int:
        """The number of columns of U; n for most models."""
        return self.size

    @abstractmethod
    def diagonal(self) -> Floats:
        """Return the variances (n,)."""

    def logdet(self) -> float:
        """Return log det Σ. A sum has none to give, and raises InputError."""
        raise InputError(
            f"a {type(self).__name__} has no determinant, and so no log-density; judge it by its "
            "analyses, or if it is small use DenseCovariance(model.matvec(np.eye(model.size)))"
        )

    def sample(self, n_samples: int = 1, *, rng: Seed = None, date: Any = None) -> Floats:
        """Draw Gaussian samples (n_samples, n) about `mean`.

        A `date`, such as "2016-01", puts back the seasons and the trend that the fit removed.
        """
        if date is not None:
            return on_date(self, date).sample(n_samples, rng=rng)
        shape = whole_number(n_samples, "n_samples", minimum=1), self.control_size
        draws = self.mean + self._sqrt(np.random.default_rng(rng).standard_normal(shape))
        warn_if_negative(self._layout, draws, self.mean, "these draws")
        return from_transformed(self._layout, draws)

    def score(self, samples: ArrayLike) -> float:
        """Return the mean Gaussian log-density of `samples`, about `mean`."""

        def log_density(rows: Floats) -> Floats:
            rows = to_transformed(self._layout, rows, "the input")
            jacobian = sum(rows[:, run].sum(axis=1) for _, run in logged(self._layout))
            return self._log_density(rows) - jacobian

        return float(np.mean(rowwise(log_density, self._layout.match_rows(samples)[0], self.size)))

    def to_xarray(self, values: ArrayLike) -> xr.Dataset:
        """Lay variables (n,) or (samples, n) on the input's coordinates, quantity by quantity."""
        return self._layout.to_dataset(values)

    def from_xarray(self, data: xr.Dataset | xr.DataArray) -> Floats:
        """Pick the variables (n,) or (samples, n) out of fields, by name, level and position."""
        if not self._layout.quantities:
            raise InputError("the covariance has no grid, so nothing says which values are its own")
        return np.asarray(self._layout.match_rows(data)[0])

    def as_operator(self) -> LinearOperator:
        """Return Σ as a SciPy operator, which takes vectors as columns."""

        def product(columns: Floats) -> Floats:
            return self.matvec(np.transpose(columns)).T

        return LinearOperator(
            (self.size, self.size), product, product, product, dtype=np.float64, rmatmat=product
        )

    def __add__(self, other: Covariance | int) -> Covariance:
        from sparsecov.covariance.sums import added

        if isinstance(other, Covariance):
            return added(self, other)
        # Python's sum() starts from 0.
        return self if isinstance(other, numbers.Real) and other == 0 else NotImplemented

    def __mul__(self, weight: float) -> Covariance:
        from sparsecov.covariance.sums import weighted

        number = np.asarray(weight)
        is_real = number.ndim == 0 and number.dtype.kind in "iuf"
        return weighted(self, float(number)) if is_real else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    @abstractmethod
    def _matvec(self, vectors: Floats) -> Floats: ...

    def _solve(self, vectors: Floats) -> Floats:
        """By CG on the correlations, so that quantities in unlike units count alike."""
        variance = self.diagonal()
        if count := np.count_nonzero(variance <= 0):
            raise InputError(f"{count} variables have no variance, so there is no inverse")

        def norms(residuals: Floats) -> Floats:
            return np.sqrt(residuals**2 @ (1 / variance))

        def report(count: int, left: Floats) -> None:
            if count % 100 == 0:
                logger.info("solving with the covariance: %d iterations of CG", count)

        goals, limit = _SOLVE_TOLERANCE * norms(vectors), min(100 * self.size, _MOST_ITERATIONS)
        solution = solve_systems(
            self._matvec, vectors, lambda rows: rows / variance, norms, goals, limit, report
        )[0]
        # CG's own residual drifts from the true one if the matrix is nearly singular.
        if not np.all(norms(vectors - self._matvec(solution)) <= _ROUND_OFF_ALLOWANCE * goals):
            raise ConvergenceError(
                f"conjugate gradients found no solution in {limit:,} iterations, so the covariance "
                "is singular or nearly so; add a small DiagonalCovariance to it",
                solution,
            )
        return solution

    @abstractmethod
    def _sqrt(self, control: Floats) -> Floats: ...

    @abstractmethod
    def _sqrt_adjoint(self, vectors: Floats) -> Floats: ...

    def _log_density(self, samples: Floats) -> Floats:
        logdet, departures = self.logdet(), samples - self.mean
        distances = np.einsum("ki,ki->k", departures, self._solve(departures))
        return -0.5 * (self.size * math.log(2 * math.pi) + logdet + distances)

    def _inverse_entries(self) -> int | None:
        """About how many entries `_sparse_inverse` has, without forming it; None if it is None."""
        return None

    def _sparse_inverse(self) -> Any:
        """Σ⁻¹ as a `csc_array`, if the model holds it as a sparse matrix."""
        return None

    def _contents(self) -> dict[str, Any]:
        """What a file must keep besides mean, grid and attrs.

        Each value is a number, a string, a Covariance, or a pair (dimension names, array).
        """
        raise InputError(f"a {type(self).__name__} cannot be saved; save its parts instead")

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        """Rebuild from a file's untrusted `_contents`, whose arrays come without their names."""
        raise InputError(f"a {cls.__name__} cannot be loaded")

    def _with(
        self,
        *,
        mean: ArrayLike | None = None,
        grid: Grid | None = None,
        layout: Layout | None = None,
        attrs: Mapping[str, Any] | None = None,
        seasons: Seasons | None = None,
    ) -> Self:
        """The same matrix with a new mean, grid or layout, or with more attrs.

        A new mean has no seasons but those that come with it.
        """
        other = copy.copy(self)
        other._seasons = seasons or (self._seasons if mean is None else None)
        layout = layout or (Layout.of(grid, self.size) if grid else self._layout)
        other._place(self.mean if mean is None else mean, layout)
        other.attrs = {**self.attrs, **(attrs or {})}
        return other

    def _place(self, mean: ArrayLike | None, layout: Layout) -> None:
        self.mean = np.zeros(self.size) if mean is None else finite_array(mean, "mean").copy()
        if self.mean.shape != (self.size,):
            raise InputError(f"mean must have shape ({self.size},), not {self.mean.shape}")
        if layout.size != self.size:
            raise InputError(f"the grid has {layout.size} variables, the covariance {self.size}")
        self._layout = layout

    def _apply(self, operation: Callable[[Floats], Floats], vectors: Any) -> Any:
        packed, restore = self._layout.match_rows(vectors)
        return restore(rowwise(operation, packed, self.size))

    def __getstate__(self) -> dict[str, Any]:
        """Factors are remade on demand; CHOLMOD's cannot be pickled."""
        cached = ("_factor", "_factors", "_products", "_whitened", "_multiple_of")
        return {key: value for key, value in vars(self).items() if key not in cached}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._layout})"


def require_covariance(part: Any, name: str) -> Covariance:
    if not isinstance(part, Covariance):
        raise InputError(
            f"{name} must be a Covariance, not a {type(part).__name__}; of a fit, give its "
            ".covariance; wrap a matrix in DenseCovariance, or variances in DiagonalCovariance"
        )
    return part


def rowwise(operation: Callable[[Floats], Floats], vectors: ArrayLike, length: int) -> Floats:
    array = finite_array(vectors, "the input")
    if array.ndim not in (1, 2) or array.shape[-1] != length or array.size == 0:
        raise InputError(
            f"expected shape ({length},) or (k, {length}), with vectors along the first "
            f"axis, not {array.shape}"
        )
    result = operation(np.atleast_2d(array))
    return result[0] if array.ndim == 1 else result


# For the other packages, and kept off the objects that users hold.
copy_with = Covariance._with


def layout_of(covariance: Covariance) -> Layout:
    return covariance._layout


def transformed_score(covariance: Covariance, samples: Floats) -> float:
    """`score` of samples (k, n) that are transformed already, as a Field's are."""
    return float(np.mean(rowwise(covariance._log_density, samples, covariance.size)))


def seasons_of(covariance: Covariance) -> Seasons | None:
    return covariance._seasons


def on_date(covariance: Covariance, date: Any) -> Covariance:
    """The same model, with the mean of a user's date."""
    if (seasons := covariance._seasons) is None:
        raise InputError(
            "this model has no seasons or trend to put back; fit it to dated samples with "
            "--deseason or --detrend, or give no date"
        )
    return copy_with(covariance, mean=covariance.mean + seasons.offset(as_dates(date)))


def sparse_inverse(covariance: Covariance) -> Any:
    return covariance._sparse_inverse()


def inverse_entries(covariance: Covariance) -> int | None:
    return covariance._inverse_entries()


def kind_of(covariance: Covariance) -> str | None:
    return covariance._kind


def format_version_of(covariance: Covariance) -> int:
    layout = covariance._layout
    return max(covariance._format_version, 3 if logged(layout) else 2 if layout.state else 1)


def contents_of(covariance: Covariance) -> dict[str, Any]:
    return covariance._contents()


def from_contents(kind: str, contents: Mapping[str, Any]) -> Covariance:
    return KINDS[kind]._from_contents(contents)
