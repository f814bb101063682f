"""Where a model file's variables lie: on one grid, or from version 2 in the layers of a state."""

import json
import math
from typing import Any

import numpy as np

from sparsecov._arrays import Indices, finite_array, index_array
from sparsecov.cf.grid_mapping import mapping_among
from sparsecov.cf.vertical import DEPTH, HEIGHT, LENGTH, PRESSURE
from sparsecov.errors import InputError
from sparsecov.geometry.from_xarray import require_whole_axes
from sparsecov.geometry.grid import Coordinate, Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.logarithm import Transform
from sparsecov.geometry.mesh import Mesh, Topology
from sparsecov.geometry.quantities import Levels, Place, Positions, Quantity, transform_of
from sparsecov.io.model_arrays import checksum, read_group, require_checksums, write_checked
from sparsecov.io.netcdf import read_attributes, write_attributes, write_grid
from sparsecov.samples.intake.screening import MAX_CELLS

# The group that describes a state.
LAYOUT = "layout"

Arrays = dict[str, np.ndarray]


def write_layout(group: Any, layout: Layout) -> None:
    """Describe the layout, in a group that has its `mean` and `cell` already."""
    if layout.grid is not None:
        write_attributes(group["mean"], layout.grid.attrs, lambda name: name == "crc32")
        _write_place(group, layout.grid)
    if not layout.state:
        return
    own = group.createGroup(LAYOUT)
    own.setncattr("n_quantities", np.int32(len(layout.state)))
    table = {
        "quantity": [layer.quantity_number for layer in layout.layers],
        "level_index": [layer.level_number for layer in layout.layers],
        "start": [layer.unknowns.start for layer in layout.layers],
        "count": [layer.place.size for layer in layout.layers],
    }
    for name, column in table.items():
        write_checked(own, name, ("layer",), np.array(column, dtype=np.int32))
    for number, quantity in enumerate(layout.state):
        _write_quantity(own.createGroup(f"quantity_{number}"), quantity)


def read_layout(group: Any, own: dict[str, Any], arrays: Arrays) -> Layout | None:
    """Undo `write_layout`, given the group's attributes and arrays."""
    if LAYOUT in group.groups:
        return _read_state(group[LAYOUT], arrays["cell"])
    if "grid_dimensions" not in own:
        return None
    grid = _read_place(group, own, arrays, _described(group["mean"]))
    return Layout.of_state([Quantity.of(grid, None, _ascending(arrays["cell"], grid.shape))])


def _write_quantity(group: Any, quantity: Quantity) -> None:
    place, levels = quantity.places[0], quantity.levels
    if levels is not None:
        variable = write_checked(group, "level", ("level",), levels.values)
        write_attributes(variable, levels.attrs)
        group.setncattr("grid_level", levels.name)
        if (positions := levels.positions) is not None:
            write_checked(group, "level_position", ("level", "n_columns"), positions.values)
            group.setncattr("grid_level_position", positions.kind)
    if isinstance(place, Mesh) and (topology := place.topology) is not None:
        group.setncattr("grid_location", topology.location)
        write_checked(group, "link", ("n_links", "two"), topology.links.astype(np.int32))
        if topology.nodes is not None and topology.faces is not None:
            write_checked(group, "node_position", ("n_nodes", "two"), topology.nodes)
            corners = topology.faces.astype(np.int32)
            write_checked(group, "face_node", ("n_faces", "n_corners"), corners)
    _write_place(group, place)
    write_attributes(group, place.attrs, _describes_place)


def _describes_place(name: str) -> bool:
    return name.startswith("grid_")


def _write_place(group: Any, place: Place) -> None:
    if math.prod(place.shape) > MAX_CELLS:
        raise InputError(f"a model file holds a grid of at most {MAX_CELLS:,} cells, not {place}")
    stored = write_grid(group, place, {*group.variables, *group.dimensions, *group.groups})
    for name, coordinate in place.coords.items():
        group[stored[name]].setncattr("crc32", checksum(np.asarray(coordinate.values)))
    renamed = {new: old for old, new in stored.items() if new != old}
    description: dict[str, Any] = {
        "grid_dimensions": " ".join(stored[dim] for dim in place.dims),
        "grid_coordinates": " ".join(stored[name] for name in place.coords) or None,
        "grid_latitude": place.lat_name and stored[place.lat_name],
        "grid_longitude": place.lon_name and stored[place.lon_name],
    }
    if isinstance(place, Grid):
        description["grid_x_axis"] = np.int32(place.x_axis)
        description["grid_periodic"] = np.int8(place.periodic)
        description["grid_fold"] = place.fold and np.array(place.fold, np.int32)
        description["grid_mapping"] = stored.get(mapping_among(place.coords) or "")
    elif not place.geographic:
        description |= {"grid_x": stored[place.x_name], "grid_y": stored[place.y_name]}
    transform = transform_of(place)
    description |= {
        "grid_quantity": place.name,
        "grid_transform": "log" if transform.log else None,
        "grid_transform_offset": transform.offset if transform.log else None,
        "grid_never_negative": np.int8(1) if transform.never_negative else None,
        "grid_renamed": json.dumps(renamed) if renamed else None,
        "units": place.attrs.get("units"),
    }
    group.setncatts({name: value for name, value in description.items() if value is not None})


def _described(variable: Any) -> dict[str, Any]:
    return read_attributes(variable, lambda key: key in ("crc32", "dtype"))


def _ascending(cell: np.ndarray, shape: tuple[int, ...]) -> Indices:
    cell = index_array(cell, "the index cell", math.prod(shape))
    if cell.ndim != 1 or np.any(np.diff(cell) <= 0):
        raise InputError("the index cell must ascend without repeats")
    return cell


def _read_state(group: Any, cell: np.ndarray) -> Layout:
    own, table = read_group(group)
    number = index_array(table["quantity"], "the layers' quantity", own["n_quantities"])
    start, count = (
        index_array(table[n], f"the layers' {n}", len(cell) + 1) for n in ("start", "count")
    )
    ends = np.cumsum(count)
    if np.any(np.diff(number) < 0) or np.any(start != ends - count) or ends[-1] != len(cell):
        raise InputError("its layers must follow each other by quantity, and hold every variable")
    owner, level = np.repeat(number, count), np.repeat(table["level_index"], count)
    quantities = [
        _read_quantity(group.groups[f"quantity_{k}"], level[owner == k], cell[owner == k])
        for k in range(own["n_quantities"])
    ]
    if len({quantity.name for quantity in quantities}) < len(quantities):
        raise InputError("two of its quantities have one name")
    require_checksums(group, table)
    return Layout.of_state(quantities)


def _read_quantity(group: Any, level: np.ndarray, cell: np.ndarray) -> Quantity:
    own, arrays = read_group(group)
    place = _read_place(group, own, arrays, read_attributes(group, _describes_place))
    levels, n_levels, n_cells = None, 1, math.prod(place.shape)
    if "grid_level" in own:
        n_levels = len(finite_array(arrays["level"], "level", ndim=1))
        positions = None
        if kind := own.get("grid_level_position"):
            positions = Positions(kind, arrays["level_position"])
            fits = positions.values.shape in ((n_levels, 1), (n_levels, n_cells))
            if not fits or kind not in (DEPTH, HEIGHT, LENGTH, PRESSURE):
                raise InputError("its level_position does not fit its levels and cells")
        about = _described(group["level"])
        levels = Levels(str(own["grid_level"]), arrays["level"], about, positions)
    index = index_array(level, "the layers' level_index", n_levels) * n_cells
    index = _ascending(index + index_array(cell, "the index cell", n_cells), (n_levels, n_cells))
    require_checksums(group, arrays)
    return Quantity.of(place, levels, index)


def _read_place(group: Any, own: dict[str, Any], arrays: Arrays, attrs: dict[str, Any]) -> Place:
    """The grid or the mesh, with no variables yet."""
    renamed = json.loads(own.get("grid_renamed", "{}"))

    def original(name: Any) -> Any:
        return renamed.get(name, name)

    dims = own["grid_dimensions"].split()
    shape: Any = tuple(len(group.dimensions[dim]) for dim in dims)
    on_grid = len(dims) != 1 or "grid_x_axis" in own
    if on_grid:
        first, second = dims
        if first == second or math.prod(shape) > MAX_CELLS or own["grid_x_axis"] not in (0, 1):
            raise InputError(f"its grid {shape} is malformed or has over {MAX_CELLS:,} cells")
    coords = {}
    for name in own.get("grid_coordinates", "").split():
        along = group.variables[name].dimensions
        if len(set(along) & set(dims)) < len(along):
            raise InputError(f"the coordinate {name} does not lie on the grid")
        coords[original(name)] = Coordinate(
            tuple(map(original, along)), arrays[name], _described(group[name])
        )
    lat, lon, x, y = (original(own.get(f"grid_{n}")) for n in ("latitude", "longitude", "x", "y"))
    for name in {lat, lon, x, y} - {None}:
        if not coords[name].dims or coords[name].values.dtype.kind not in "fiu":
            raise InputError(f"the coordinate {name} must hold numbers along the grid")
    common: dict[str, Any] = {
        "dims": tuple(map(original, dims)),
        "shape": shape,
        "cell": np.arange(0),
        "coords": coords,
        "name": str(own["grid_quantity"]) if "grid_quantity" in own else None,
        "attrs": attrs,
        "_transform": _read_transform(own),
    }
    if on_grid:
        x_axis, periodic = int(own["grid_x_axis"]), bool(own["grid_periodic"])
        common["fold"] = _checked_fold(own.get("grid_fold"), shape[1 - x_axis])
        grid = Grid(**common, lat_name=lat, lon_name=lon, x_axis=x_axis, periodic=periodic)
        require_whole_axes(grid)
        return grid
    x, y = (x, y) if lat is None else (lon, lat)
    if x is None or y is None:
        raise InputError("its mesh lacks a coordinate")
    topology = _read_topology(own, arrays, shape[0]) if "grid_location" in own else None
    return Mesh(**common, x_name=x, y_name=y, geographic=lat is not None, topology=topology)


def _read_transform(own: dict[str, Any]) -> Transform:
    never_negative = bool(own.get("grid_never_negative"))
    if "grid_transform" not in own:
        return Transform(never_negative=never_negative)
    kind, offset = own["grid_transform"], float(own["grid_transform_offset"])
    if kind != "log" or not 0 <= offset < math.inf:
        raise InputError(f"its transform {kind!r} with the offset {offset} is unknown")
    return Transform(True, offset, never_negative)


def _checked_fold(fold: Any, n_rows: int) -> tuple[int, int] | None:
    if fold is None:
        return None
    rows, columns = map(int, fold)
    if rows not in (-1, 0, 2 * n_rows - 2, 2 * n_rows - 1):
        raise InputError(f"its grid_fold {fold} lies at neither end of the grid")
    return rows, columns


def _read_topology(own: dict[str, Any], arrays: Arrays, n_points: int) -> Topology:
    location, links = own["grid_location"], index_array(arrays["link"], "link", n_points)
    if location not in ("node", "face", "edge") or links.shape[1:] != (2,):
        raise InputError("the grid_location or the links of its mesh are malformed")
    if "face_node" not in arrays:
        return Topology(location, links)
    nodes = finite_array(arrays["node_position"], "node_position", ndim=2)
    faces = index_array(arrays["face_node"] + 1, "face_node + 1", len(nodes) + 1) - 1
    count = {"node": len(nodes), "face": len(faces), "edge": n_points}[location]
    if nodes.shape[1] != 2 or faces.ndim != 2 or count != n_points:
        raise InputError("the nodes and faces of its mesh do not fit its points")
    return Topology(location, links, nodes, faces)
