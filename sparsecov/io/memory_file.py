"""The file that carries an ensemble's memory between cycles. docs/file-format.md specifies it."""

import os
from typing import Any

import netCDF4
import numpy as np

from sparsecov._arrays import finite_array, index_array, offsets
from sparsecov._atomic import PathLike
from sparsecov._core import substitution
from sparsecov.ensembles.memory import Learned, Memory, fingerprint, other_grid
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.octree import Places
from sparsecov.io.hdf5_guard import require_safe_hdf5
from sparsecov.io.model_arrays import read_group, require_checksums, write_checked
from sparsecov.io.netcdf import new_dataset
from sparsecov.io.signature import file_type, has_sound_heaps
from sparsecov.multiscale.layers import Layers
from sparsecov.multiscale.ordering import N_RUNS, Ordering
from sparsecov.multiscale.parents import Families
from sparsecov.multiscale.prior import USUAL
from sparsecov.multiscale.refitting import Graph

MEMORY_VERSION = 1
_DIMENSIONS = {
    "tracks": ("quantity", "track"),
    "regional": ("variable",),
    "share_scores": ("share",),
    "terms": ("knot", "number"),
}


def write_memory(memory: Memory, path: PathLike) -> None:
    with new_dataset(path) as file:
        file.setncattr("memory_version", np.int32(MEMORY_VERSION))
        file.setncatts({"places": memory.places, "inputs": memory.inputs})
        for name, learned in ("before", memory.before), ("after", memory.after):
            (group := file.createGroup(name)).setncattr("cycles", np.int64(learned.cycles))
            for key, dims in _DIMENSIONS.items():
                if (values := getattr(learned, key)) is not None:
                    write_checked(group, key, dims, values)
        if (graph := memory.graph) is not None:
            group, ordering = file.createGroup("graph"), graph.ordering
            write_checked(group, "varying", ("variable",), graph.varying)
            write_checked(group, "order", ("step",), ordering.unknown)
            write_checked(group, "column", ("step",), ordering.column)
            write_checked(group, "point", ("place", "axis"), ordering.places.points)
            write_checked(group, "run_start", ("run",), ordering.run_start)
            write_checked(group, "n_parents", ("step",), np.diff(graph.families.start).astype("i4"))
            write_checked(group, "parent", ("entry",), graph.families.parents)


def read_memory(path: PathLike, layout: Layout) -> Memory:
    """Raises InputError if the file is foreign, damaged, too new, or not of this `layout`."""
    foreign = InputError(f"{path} is not the memory of an ensemble; name a new file for that")
    if not file_type(path).startswith("netcdf"):
        raise foreign
    if not has_sound_heaps(path):
        raise _damaged(path, "it is truncated or corrupt")
    require_safe_hdf5(path)
    try:
        with netCDF4.Dataset(os.path.abspath(path)) as file:
            file.set_auto_maskandscale(False)
            if "memory_version" not in file.ncattrs():
                raise foreign
            if (version := file.memory_version) != MEMORY_VERSION:
                raise InputError(f"{path} is a memory of version {version}; upgrade sparsecov")
            if file.places != fingerprint(layout):
                raise other_grid(str(path))
            try:
                before, after = (_learned(file[name], layout) for name in ("before", "after"))
                graph = _graph(file["graph"], layout) if "graph" in file.groups else None
            except InputError as error:
                raise _damaged(path, str(error)) from None
            return Memory(file.places, str(file.inputs), before, after, graph)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, AttributeError, TypeError, ValueError) as error:
        raise _damaged(path, f"its contents are corrupt ({error})") from None


def _learned(group: Any, layout: Layout) -> Learned:
    (own, arrays), usual = read_group(group), Learned.nothing(layout)
    require_checksums(group, arrays)
    found: dict[str, Any] = {name: finite_array(values, name) for name, values in arrays.items()}
    terms = found.pop("terms", None)
    shapes_fit = all(values.shape == getattr(usual, name).shape for name, values in found.items())
    if not shapes_fit or (terms is not None and terms.shape[1:] != (len(USUAL),)):
        raise InputError("the shapes of its arrays do not agree")
    return Learned(int(own["cycles"]), terms=terms, **found)


def _graph(group: Any, layout: Layout) -> Graph:
    arrays = read_group(group)[1]
    require_checksums(group, arrays)
    varying, points, parents = arrays["varying"].astype(bool), arrays["point"], arrays["parent"]
    size = int(varying.sum())
    order, counts = (index_array(arrays[name], name, size) for name in ("order", "n_parents"))
    column = index_array(arrays["column"], "column", len(points)).astype(np.int32)
    runs, start = index_array(arrays["run_start"], "run_start", size + 1), offsets(counts)
    if (
        (varying.shape, points.shape[1:], runs.shape) != ((layout.size,), (3,), (N_RUNS + 1,))
        or not order.shape == counts.shape == column.shape == (size,)
        or (runs[0], runs[-1], parents.shape, parents.dtype) != (0, size, (start[-1],), np.int32)
        or np.any(np.diff(runs) < 0)
        or np.any(np.bincount(order, minlength=size) != 1)
        or not substitution.is_strictly_lower(start, parents)
    ):
        raise InputError("its order and parents do not agree")
    layers, of_unknowns = (
        Layers.of(layout.restricted(np.flatnonzero(varying))),
        np.empty_like(column),
    )
    of_unknowns[order] = column
    # The tree and the table of steps serve only the search for parents.
    places = Places(points.astype(np.float32), np.empty(0), of_unknowns, 1.0)
    layer = layers.numbers()[order].astype(np.int32)
    ordering = Ordering(places, layers, order.astype(np.int32), column, layer, runs, column[:0])
    return Graph(varying, ordering, Families(np.arange(size, dtype=np.int32), start, parents))


def _damaged(path: PathLike, cause: str) -> InputError:
    return InputError(
        f"the memory {path} cannot be used: {cause}. Copy it again, or delete it, and the next "
        "cycles learn afresh"
    )
