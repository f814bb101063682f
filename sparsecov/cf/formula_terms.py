"""The depth, height or pressure of a model's levels in each column, from other variables."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsecov._arrays import Indices
from sparsecov.cf.axes import role
from sparsecov.cf.units import is_geopotential, metres_in, pascals_in
from sparsecov.cf.vertical import DEPTH, GRAVITY, HEIGHT, LENGTH, PRESSURE, Scale, downward
from sparsecov.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

# The coordinate in which an array carries them, in m or Pa, with the attribute `kind`.
POSITIONS = "vertical_position"
# Terms that move, such as the surface pressure, are averaged over so many evenly spaced steps.
STEPS = 16

Variables = Mapping[Any, "xr.DataArray"]

# FESOM's and MPAS's, which declare too little to be found by their attributes.
_MESH_LEVELS = {"nz1": DEPTH, "nz": DEPTH, "Z": DEPTH, "zbar": DEPTH, "refZMid": DEPTH}
_MESH_LEVELS |= {"refBottomDepth": DEPTH, "zgrid": HEIGHT}
_STAGGERING = r"(_(rho|u|v|psi|stag)|P1)$"


def positions_of(
    array: xr.DataArray, dim: str, variables: Variables, named: Sequence[str], steps: int = STEPS
) -> xr.Variable | None:
    """Where the levels along `dim` lie, or None if nothing says.

    The first of the `named` fields that fits decides, each a variable or a sum such as P+PB. With
    none, `formula_terms` do, a coordinate that varies by column, or a mesh's own depths.
    """
    reader = _Reader(array, dim, variables, steps)
    own = [str(n) for n, c in array.coords.items() if dim in c.dims and c.ndim > 1]
    found = reader.first_field(named) if named else reader.by_formula() or reader.first_field(own)
    if found is None and not named and not Scale.of(dim, array[dim].attrs).kind:
        found = reader.by_mesh()
    if found is None:
        return None
    kind, values = found
    if kind != PRESSURE and np.nanmedian(values) < 0:
        kind, values = DEPTH, -values
    result = values.transpose(dim, ...).astype(np.float32)
    result.attrs, result.encoding = {"kind": kind}, {}
    return result


def evenly_spaced(length: int, count: int) -> Indices:
    return np.unique(np.linspace(0, length - 1, count).round().astype(int))


class _Reader:
    def __init__(self, array: xr.DataArray, dim: str, variables: Variables, steps: int) -> None:
        self.array, self.dim, self.steps = array, dim, steps
        self.variables = {**{name: array[name] for name in array.coords}, **variables}

    def first_field(self, names: Sequence[str]) -> tuple[str, xr.Variable] | None:
        for name in names:
            parts = [self.term(part) for part in name.split("+")]
            if all(part is not None and self.dim in part.dims for part in parts):
                first = name.split("+")[0]
                attrs, total = self.variables[first].attrs, sum(parts[1:], parts[0])
                if name == first and str(attrs.get("description")).startswith("perturbation"):
                    raise InputError(f"{name} is only a perturbation; add its base: {name}+{name}B")
                if is_geopotential(attrs.get("units")):
                    return HEIGHT, total / GRAVITY
                if (kind := Scale.of(first, attrs).kind) in (DEPTH, HEIGHT, LENGTH, PRESSURE):
                    return kind, total
        return None

    def by_mesh(self) -> tuple[str, xr.Variable] | None:
        for name, kind in _MESH_LEVELS.items():
            attrs = self.variables[name].attrs if name in self.variables else {}
            described = name not in ("nz1", "nz", "Z") or Scale.of("", attrs).kind == DEPTH
            values = self.term(name) if described else None
            if values is not None and self.dim in values.dims and values.any():
                if name == "refBottomDepth":
                    values = (values + values.shift({self.dim: 1}, 0.0)) / 2
                return kind, values.copy(data=downward(values.values)) if kind == DEPTH else values
        return None

    def by_formula(self) -> tuple[str, xr.Variable] | None:
        for name, coordinate in self.variables.items():
            text = coordinate.attrs.get("formula_terms", coordinate.encoding.get("formula_terms"))
            if not text or self.dim not in coordinate.dims:
                continue
            if name != self.dim and name not in self.array.coords:
                continue  # Such as the levels' bounds.
            names = {key.lower(): own for key, own in re.findall(r"(\w+):\s*(\S+)", str(text))}
            # FVCOM's interfaces name the layers' sigma as their own.
            names |= {"sigma": name} if str(name).startswith("sigl") else {}
            terms = {key: term for key in names if (term := self.term(names[key])) is not None}
            lacks_ps = "ps" not in terms or names["ps"] == "lnsp"
            if lacks_ps and (logarithm := self.term("lnsp")) is not None:
                terms["ps"] = np.exp(logarithm)
            terms |= {} if "ptop" in names else {"ptop": 0.0}
            try:
                return _evaluated(str(coordinate.attrs.get("standard_name")), terms)
            except KeyError as lacking:
                logger.info("%s has formula_terms, but no usable %s", name, lacking)
        return None

    def term(self, name: str) -> Any:
        """A variable in m or Pa at the array's points, averaged over time; None if it cannot be."""
        source = self.variables.get(name)
        if source is None or source.dtype.kind not in "fiu":
            return None
        values = source.variable.to_base_variable()
        for dim in source.dims:
            length = source.sizes[dim]
            if _counts_samples(source, dim) or (length == 1 and dim not in self.array.dims):
                values = values.isel({dim: evenly_spaced(length, self.steps)})
            elif dim in source.indexes and dim in self.array.indexes:
                if (places := _places(self.array.indexes[dim], source.indexes[dim])) is None:
                    return None
                values = values.isel({dim: places})
        values = values.compute().astype(np.float64)
        for dim in source.dims:
            if _counts_samples(source, dim) or (source.sizes[dim] == 1 and dim != self.dim):
                values = values.mean([dim])
        for dim in values.dims:
            if (values := self._at_own_points(values, str(dim))) is None:
                return None
        units = source.attrs.get("units")
        return values * (pascals_in(units) or metres_in(units) or 1.0)

    def _at_own_points(self, values: xr.Variable, dim: str) -> Any:
        import xarray as xr

        sizes, length = self.array.sizes, values.sizes[dim]
        if dim in sizes:
            return values if sizes[dim] == length else None
        numbers = self.array[self.dim].values
        if dim == "nhym" and len(numbers) < length and np.isin(numbers, range(1, length + 1)).all():
            # CDO keeps the coefficients of all levels beside a choice of them.
            return xr.Variable(self.dim, values.values[numbers.astype(int) - 1])
        nodes = self.variables.get("nv")
        if dim == "node" and nodes is not None and nodes.ndim == 2 and "nele" in sizes:
            corners = xr.Variable(nodes.dims, nodes.values.astype(np.int64) - 1)
            return values.isel(node=corners).mean([d for d in nodes.dims if d != "nele"])
        stem = re.sub(_STAGGERING, "", dim)
        twins = [d for d in sizes if re.sub(_STAGGERING, "", str(d)) == stem]
        twins = twins or [
            d for d in sizes if sizes[d] == length and not _counts_samples(self.array, d)
        ]
        twins = [d for d in twins if d not in values.dims]
        if len(twins) != 1 or abs(excess := sizes[twins[0]] - length) > 1:
            return None
        if excess > 0:
            values = values.pad({dim: 1}, mode="reflect", reflect_type="odd")
        if excess:
            values = (values.isel({dim: slice(1, None)}) + values.isel({dim: slice(-1)})) / 2
        return xr.Variable([twins[0] if d == dim else d for d in values.dims], values.values)


def _places(own: Any, theirs: Any) -> Indices | slice | None:
    """Where the values of one index lie in another file's, which may run the other way."""
    if own.equals(theirs):
        return slice(None)
    if own.dtype.kind not in "fiu" or theirs.dtype.kind not in "fiu" or not theirs.is_unique:
        return None
    order, slack = np.argsort(theirs.values), 1e-6 * np.abs(own.values).max()
    places = theirs[order].astype(float).get_indexer(own.astype(float), "nearest", tolerance=slack)
    return None if np.any(places < 0) else order[places]


def _counts_samples(array: xr.DataArray, dim: Any) -> bool:
    return role(array, dim) in ("time", "member", "lead")


def _evaluated(standard_name: str, t: dict[str, Any]) -> tuple[str, xr.Variable]:
    """CF's Appendix D. Depths count from the moving surface, as instruments measure them."""
    eta = t.get("eta", 0.0)
    match standard_name.removesuffix("_coordinate"):
        case "atmosphere_hybrid_sigma_pressure" | "hybrid_sigma_pressure":
            return PRESSURE, (t["ap"] if "ap" in t else t["a"] * t["p0"]) + t["b"] * t["ps"]
        case "atmosphere_sigma":
            return PRESSURE, t["ptop"] * (1 - t["sigma"]) + t["sigma"] * t["ps"]
        case "atmosphere_ln_pressure":
            return PRESSURE, t["p0"] * np.exp(-t["lev"])
        case "atmosphere_hybrid_height":
            return HEIGHT, t["a"] + t["b"] * t["orog"]
        case "ocean_sigma" | "ocean_sigma/general":
            return DEPTH, -t["sigma"] * (t["depth"] + eta)
        case "ocean_s":
            # With a = 0 there is no stretching, which is the formula's limit.
            s, a, b = t["s"], np.maximum(t["a"], 1e-8), t["b"]
            curve = (1 - b) * np.sinh(a * s) / np.sinh(a)
            curve = curve + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
            return DEPTH, -(eta + t["depth_c"]) * s - (t["depth"] - t["depth_c"]) * curve
        case "ocean_s_coordinate_g1":
            rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
            return DEPTH, -rest * (1 + eta / t["depth"])
        case "ocean_s_coordinate_g2":
            share = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
            return DEPTH, -share * (t["depth"] + eta)
    raise KeyError(f"formula for {standard_name}")
