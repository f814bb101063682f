"""Writing values of a layout's unknowns as ordinary NetCDF: CF on grids, UGRID on meshes."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations, zip_longest
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats
from sparsecov._atomic import PathLike
from sparsecov.cf.grid_mapping import mapping_among
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Coordinate, Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.quantities import Place, Quantity
from sparsecov.geometry.state_arrays import coordinates_of, with_distinct_names
from sparsecov.io.netcdf import new_dataset, portable_names, write_attributes, write_coordinate
from sparsecov.samples.field import CHUNK_VALUES

AttrsOf = Callable[[str, Place | None], Mapping[str, Any]]
_UNNAMED = "samples"


class FieldWriter:
    """Fields of an open file, each as a variable for every quantity.

    The field "" takes each quantity's own name. Unknowns without places lie along `variable`.
    """

    def __init__(self, dataset: Any, layout: Layout, fields: Iterable[str]) -> None:
        self._dataset, self._layout = dataset, layout
        self._quantities = quantities = with_distinct_names(layout.quantities)
        if not quantities:
            dataset.createDimension("variable", layout.size)
        elif len(quantities) == 1 and layout.grid is None:
            dataset.setncattr("quantity", quantities[0].name)
        for first, second in combinations((quantity.name for quantity in quantities), 2):
            if portable(first) == portable(second):
                raise InputError(
                    f"the quantities {first!r} and {second!r} would have one name in the file, "
                    "where spaces and slashes become _; rename one in the samples, and fit again"
                )
        taken = {"sample", *(self._name(q, field) for q in quantities for field in fields)}
        axes = portable_names((n for q in quantities for n in (*q.dims, *coordinates_of(q))), taken)
        # Only the files of one layer on a grid keep to ASCII.
        taken |= {old for old in axes if portable(old) in {*taken, *axes} - {old}}
        self._renamed = {old: new for old, new in axes.items() if layout.grid or old in taken}
        self._references = [self._place(quantity) for quantity in quantities]
        self._leading: tuple[str, ...] = ()
        # How many samples to lay out at a time.
        self.batch = max(1, CHUNK_VALUES // stored_size(layout))

    def add_times(self, times: np.ndarray) -> None:
        """Give the fields to come a leading `time`, along which `write` counts."""
        attrs = {"axis": "T"}
        if times.dtype.kind == "M":
            start = times[0].astype("datetime64[D]")
            attrs |= {"standard_name": "time", "units": f"seconds since {start}"}
            attrs["calendar"] = "proleptic_gregorian"
            times = (times - start) / np.timedelta64(1, "s")
        if "time" in (*self._dataset.dimensions, *self._dataset.variables):
            raise InputError(
                "the model's grid has a coordinate called time; rename it, and fit again"
            )
        self._leading = (self._array("time", ("time",), times, attrs),)

    def add_steps(self, labels: Any) -> None:
        """As `add_times`, with the user's own coordinate: a DataArray along its dimension."""
        from xarray.conventions import encode_cf_variable

        name, variable = str(labels.dims[0]), labels.variable
        if variable.dtype.kind in "mMO":
            variable = encode_cf_variable(variable, name=name)
        self._leading = (self._array(name, (name,), variable.values, dict(variable.attrs)),)

    def add_attributes(self, attrs: Mapping[str, Any]) -> None:
        write_attributes(self._dataset, attrs)

    def add_scalars(self, scalars: Mapping[str, Any]) -> None:
        """Give the fields to come these scalar coordinates, which are xarray's variables."""
        for name, variable in scalars.items():
            if portable(name) in (*self._dataset.dimensions, *self._dataset.variables):
                continue
            if variable.dtype.kind in "mMO":
                from xarray.conventions import encode_cf_variable

                variable = encode_cf_variable(variable, name=name)
            stored = self._array(name, (), variable.values, dict(variable.attrs))
            for references in self._references:
                references["coordinates"] = f"{references.get('coordinates', '')} {stored}".strip()

    def add(self, field: str, attrs_of: AttrsOf, n_samples: int | None = None) -> None:
        """Declare one field, or `n_samples` of them, with the attributes attrs_of(field, place)."""
        leading = self._leading if n_samples is None else (self._dimension("sample", n_samples),)

        def declare(name: str, dims: Iterable[str], attrs: Mapping[str, Any]) -> None:
            variable = self._dataset.createVariable(
                name, "f8", (*leading, *dims), fill_value=np.nan
            )
            write_attributes(variable, attrs)

        if not self._quantities:
            declare(field or _UNNAMED, ["variable"], attrs_of(field, None))
        for quantity, references in zip(self._quantities, self._references, strict=True):
            attrs = {**attrs_of(field, quantity.places[0]), **references}
            declare(self._name(quantity, field), map(self._stored, quantity.dims), attrs)

    def write(
        self, field: str, values: Floats, first: int = 0, *, outside: Sequence[Floats | None] = ()
    ) -> None:
        """Store one field (n,), or samples (k, n) from number `first` on.

        `outside` may have a whole field for each quantity, for the cells that are no unknowns.
        """
        if values.ndim == 1:
            self._store(field, ..., values, outside)
            return
        for start in range(0, len(values), self.batch):
            part = values[start : start + self.batch]
            self._store(field, slice(first + start, first + start + len(part)), part, outside)

    def _store(self, field: str, where: Any, values: Floats, outside: Sequence[Any]) -> None:
        if not self._quantities:
            self._dataset[field or _UNNAMED][where] = values
        for (quantity, run), rest in zip_longest(self._layout.by_quantity(), outside):
            whole = quantity.unpack(values[..., run])
            if rest is not None:
                np.copyto(whole, rest, where=np.isnan(whole))
            self._dataset[self._name(quantity, field)][where] = whole

    def _name(self, quantity: Quantity, field: str) -> str:
        if self._layout.grid is not None:
            return field or (self._layout.grid.name or _UNNAMED).replace("/", "_")
        return portable(self._layout.field_name(quantity, field) if field else quantity.name)

    def _stored(self, name: str) -> str:
        """What the file calls a dimension or a coordinate."""
        return self._renamed.get(name) or portable(name)

    def _dimension(self, stored: str, length: int) -> str:
        if stored not in self._dataset.dimensions:
            self._dataset.createDimension(stored, length)
        return stored

    def _array(self, name: str, dims: tuple[str, ...], values: Any, attrs: dict[str, Any]) -> str:
        if (name := self._stored(name)) not in self._dataset.variables:
            stored = tuple(map(self._dimension, map(self._stored, dims), np.shape(values)))
            write_coordinate(self._dataset, name, Coordinate(stored, values, attrs))
        return name

    def _place(self, quantity: Quantity) -> dict[str, str]:
        """Add its coordinates, and return the attributes by which its fields refer to them."""
        for dim, length in zip(quantity.dims, quantity.shape, strict=True):
            self._dimension(self._stored(dim), length)
        references, auxiliary, place = {}, [], quantity.places[0]
        for name, c in coordinates_of(quantity).items():
            vertical = {"axis": "Z"} if quantity.levels and name == quantity.levels.name else {}
            stored = self._array(name, c.dims, c.values, c.attrs | vertical)
            if name == mapping_among(place.coords):
                references["grid_mapping"] = stored
            elif name not in quantity.dims:
                auxiliary.append(stored)
        if auxiliary:
            references["coordinates"] = " ".join(auxiliary)
        return references | (self._topology(place) if isinstance(place, Mesh) else {})

    def _topology(self, mesh: Mesh) -> dict[str, str]:
        topology = mesh.topology
        if topology is None or topology.faces is None or topology.nodes is None:
            return {}
        location, own = topology.location, self._stored(mesh.dims[0])
        if location == "edge":
            return {}
        name, points = f"mesh_{own}", " ".join(map(self._stored, (mesh.x_name, mesh.y_name)))
        faces = own if location == "face" else f"{name}_face"
        description = {"cf_role": "mesh_topology", "topology_dimension": np.int32(2)}
        description |= {f"{location}_coordinates": points, "face_dimension": faces}
        if location == "face":
            axes = zip("xy", (mesh.x_name, mesh.y_name), topology.nodes.T, strict=True)
            description["node_coordinates"] = " ".join(
                self._array(f"{name}_node_{axis}", (f"{name}_node",), values, _kind(mesh, like))
                for axis, like, values in axes
            )
        table = f"{name}_face_nodes"
        if name not in self._dataset.variables:
            dims = map(self._dimension, (faces, f"{name}_corner"), topology.faces.shape)
            variable = self._dataset.createVariable(table, np.int32, tuple(dims), fill_value=-1)
            variable[...] = topology.faces
            variable.setncatts({"cf_role": "face_node_connectivity", "start_index": np.int32(0)})
            self._dataset.createVariable(name, np.int32).setncatts(
                description | {"face_node_connectivity": table}
            )
            self._dataset.setncattr("Conventions", "CF-1.8 UGRID-1.0")
        return {"mesh": name, "location": location}


def _kind(mesh: Mesh, coordinate: str) -> dict[str, Any]:
    attrs = mesh.coords[coordinate].attrs
    return {key: attrs[key] for key in ("standard_name", "units") if key in attrs}


def portable(name: str) -> str:
    return name.replace("/", "_").replace(" ", "_")


def stored_size(layout: Layout) -> int:
    """How many numbers one field takes in a file, land too."""
    return sum(math.prod(quantity.shape) for quantity in layout.quantities) or layout.size


@contextmanager
def fields_file(
    path: PathLike, layout: Layout, attrs: Mapping[str, Any], *, fields: Iterable[str] = ("",)
) -> Iterator[FieldWriter]:
    """Yield a writer whose file replaces `path` once it is complete.

    A coordinate that has the name of one of the `fields` to come is renamed.
    """
    with new_dataset(path) as dataset:
        write_attributes(dataset, {"Conventions": "CF-1.8", **attrs})
        yield FieldWriter(dataset, layout, list(fields))


def write_gridded(
    path: PathLike,
    grid: Grid | None,
    variables: Mapping[str, tuple[ArrayLike, Mapping[str, Any]]],
    *,
    attrs: Mapping[str, Any] | None = None,
) -> None:
    """Write `variables`, each (values, attributes) with values (n,) or (samples, n)."""
    arrays = {name: np.asarray(values, np.float64) for name, (values, _) in variables.items()}
    layout = Layout.of(grid) if grid else Layout(next(iter(arrays.values())).shape[-1])
    with fields_file(path, layout, attrs or {}, fields=arrays) as writer:
        for name, values in arrays.items():
            count = len(values) if values.ndim == 2 else None
            writer.add(name, lambda field, _: variables[field][1], count)
            writer.write(name, values)
