"""Orthonormal sines, cosines and Fourier modes on a rectangle, chosen axis by axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Indices, finite_array, whole_number
from sparsecov._core import streams
from sparsecov.errors import InputError
from sparsecov.linalg.threads import thread_count
from sparsecov.spectral.basis import Basis

AXIS_KINDS = ("sine", "cosine", "fourier")


class RectangularBasis(Basis):
    """Products of one-dimensional modes. Points and modes are both in C order.

    Along an axis of n points h apart, mode k = 0, ..., n - 1 has the wavenumber

    - "sine" (DST-I; zero one step beyond each end): π(k + 1) / ((n + 1) h),
    - "cosine" (DCT-II; no slope half a step beyond each end): πk / (nh),
    - "fourier" (periodic): 2π min(k, n - k) / (nh).

    Fourier modes are kept real as cos k·x + sin k·x, so that k and -k are partners.

    Attributes:
        shape: the points along each axis.
        kinds, spacing: each axis's kind and h; one of either may be given for all axes.
    """

    def __init__(
        self,
        shape: Sequence[int],
        kinds: str | Sequence[str] = "cosine",
        *,
        spacing: ArrayLike = 1.0,
    ) -> None:
        if np.ndim(shape) != 1 or len(shape) == 0:
            raise InputError(f"shape must list the points along each axis, not {shape!r}")
        self.shape = tuple(whole_number(n, "each axis's length", minimum=1) for n in shape)
        rank = len(self.shape)
        names = [kinds] if isinstance(kinds, str) else list(kinds)
        if len(names) not in (1, rank) or any(name not in AXIS_KINDS for name in names):
            raise InputError(
                f"a rectangle's basis is {', '.join(AXIS_KINDS)}, or one of them for each of "
                f"its {rank} axes, not {kinds!r}"
            )
        self.kinds = tuple(names * (rank // len(names)))
        steps = finite_array(spacing, "spacing")
        if steps.shape not in ((), (1,), (rank,)) or np.any((steps < 1e-30) | (steps > 1e30)):
            raise InputError(f"spacing must be one positive distance or {rank}, not {spacing!r}")
        self.spacing = tuple(np.broadcast_to(steps, rank).tolist())
        self.size = self.n_modes = math.prod(self.shape)

    @cached_property
    def eigenvalues(self) -> Floats:
        axes = zip(self.kinds, self.shape, self.spacing, strict=True)
        squares = [(_wavenumbers(kind, n) / step) ** 2 for kind, n, step in axes]
        eigenvalues = np.ravel(0.0 - sum(np.ix_(*squares)))
        eigenvalues.flags.writeable = False
        return eigenvalues

    @cached_property
    def _partner(self) -> Indices:
        return self._negated(np.arange(self.size).reshape(1, *self.shape)).ravel()

    def _project(self, vectors: Floats) -> Floats:
        return self._hartley(self._real_transforms(vectors, cosine_type=2))

    def _synthesize(self, coefficients: Floats) -> Floats:
        return self._hartley(self._real_transforms(coefficients, cosine_type=3))

    def _sums_of_squares(
        self, chunks: Iterable[Floats], witness: Callable[[Floats], None] | None = None
    ) -> tuple[Floats, float]:
        # The partners' mean square is |X|², so half of a complex transform is enough.
        periodic = self._axes("fourier")
        shape = [1, *self.shape]
        if periodic:
            shape[periodic[-1]] = shape[periodic[-1]] // 2 + 1
        total = np.zeros(math.prod(shape))
        for chunk in chunks:
            fields = self._real_transforms(chunk, cosine_type=2, overwrite=True)
            if periodic:
                half = scipy.fft.rfftn(fields, axes=periodic, norm="ortho", workers=thread_count())
                fields = np.ascontiguousarray(half).view(np.float64)
            flat = np.ascontiguousarray(fields).reshape(len(chunk), -1)
            if witness:
                witness(flat)
            streams.add_squares(flat, total, bool(periodic), thread_count())
        if not periodic:
            return total, 0.0
        squares = np.full((1, *self.shape), -1.0)
        squares[tuple(map(slice, shape))] = total.reshape(shape)
        return np.maximum(squares, self._negated(squares)).ravel(), 0.0

    def _pointwise_variance(self, spectrum: Floats, remainder: float) -> Floats:
        variance = spectrum.reshape(self.shape)
        for axis, kind in enumerate(self.kinds):
            variance = _squared_modes(kind, variance.swapaxes(axis, -1)).swapaxes(axis, -1)
        return variance.flatten()

    def _axes(self, kind: str) -> tuple[int, ...]:
        """The axes of this kind, counted after the samples' axis."""
        return tuple(axis + 1 for axis, name in enumerate(self.kinds) if name == kind)

    def _negated(self, fields: np.ndarray) -> np.ndarray:
        """The values at -k along the periodic axes."""
        periodic = self._axes("fourier")
        return np.roll(np.flip(fields, periodic), 1, periodic) if periodic else fields

    def _real_transforms(
        self, vectors: Floats, *, cosine_type: int, overwrite: bool = False
    ) -> Floats:
        fields = vectors.reshape(-1, *self.shape)
        options = {"norm": "ortho", "workers": thread_count(), "overwrite_x": overwrite}
        if axes := self._axes("sine"):
            fields = scipy.fft.dstn(fields, type=1, axes=axes, **options)
        if axes := self._axes("cosine"):
            fields = scipy.fft.dctn(fields, type=cosine_type, axes=axes, **options)
        return fields

    def _hartley(self, fields: Floats) -> Floats:
        """The real Fourier transform, which is its own inverse."""
        if axes := self._axes("fourier"):
            waves = scipy.fft.fftn(fields, axes=axes, norm="ortho", workers=thread_count())
            fields = waves.real - waves.imag
        return fields.reshape(-1, self.size)

    def _contents(self) -> dict[str, Any]:
        return {
            "basis": ",".join(self.kinds),
            "basis_shape": (("basis_axis",), np.array(self.shape)),
            "basis_spacing": (("basis_axis",), np.array(self.spacing)),
        }

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> RectangularBasis:
        kinds = str(contents["basis"]).split(",")
        return cls(contents["basis_shape"], kinds, spacing=contents["basis_spacing"])

    def __repr__(self) -> str:
        spacing = ", ".join(f"{step:.4g}" for step in self.spacing)
        return f"RectangularBasis({self.shape}, {self.kinds}, spacing=({spacing}))"


def _wavenumbers(kind: str, n: int) -> Floats:
    k = np.arange(n)
    if kind == "sine":
        return np.pi * (k + 1) / (n + 1)
    return np.pi * k / n if kind == "cosine" else 2 * np.pi * np.minimum(k, n - k) / n


def _squared_modes(kind: str, weights: Floats) -> Floats:
    """Σₖ wₖ qₖ(j)² along the last axis. By 2 cos²θ = 1 + cos 2θ it is one Fourier transform."""
    n = weights.shape[-1]
    total = weights.sum(axis=-1, keepdims=True)
    if kind == "fourier":
        return np.broadcast_to(total / n, weights.shape)
    if kind == "cosine":
        waves = scipy.fft.fft(weights * np.exp(-1j * np.pi * np.arange(n) / n)).real
        return (total - weights[..., :1] + waves) / n
    padded = np.concatenate([np.zeros_like(total), weights], axis=-1)
    return (total - scipy.fft.fft(padded).real[..., 1:]) / (n + 1)
