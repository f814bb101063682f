"""A mesh's points in an order that suits the solver, and the fit back in the user's order.

The preconditioner regresses each variable on its earlier neighbours. That works in a sweep across
the mesh, as reverse Cuthill-McKee gives; in a scattered order it takes twice the products.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sparsecov._arrays import Indices
from sparsecov.covariance.base import copy_with, layout_of, seasons_of
from sparsecov.covariance.precision import SparsePrecision
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh import Mesh, Topology
from sparsecov.geometry.quantities import Quantity
from sparsecov.geometry.state_graphs import stencil_matrix
from sparsecov.samples.field import Field
from sparsecov.selection.result import Failure, PrecisionFit


class Renumbering:
    """The identity unless the field lies on a mesh.

    Attributes:
        field: the same samples, on meshes whose points are renumbered.
        order: for each of its variables, the given field's.
    """

    def __init__(self, given: Field) -> None:
        self._given, self.field, self.order = given.layout, given, np.arange(given.size)
        if not any(isinstance(quantity.places[0], Mesh) for quantity in given.layout.state):
            return
        quantities = []
        for quantity, run in given.layout.by_quantity():
            swept, order = _swept(quantity)
            quantities.append(swept)
            self.order[run] = run.start + order
        self.field = replace(
            given, cells=given.cells[self.order], layout=Layout.of_state(quantities)
        )

    def restored(self, result: PrecisionFit | Failure) -> PrecisionFit | Failure:
        if self.field.layout is self._given:
            return result
        if isinstance(result, Failure):
            last, back = result.error.last_iterate, np.argsort(self.order)
            whole = getattr(last, "shape", None) == (len(back), len(back))
            result.error.last_iterate = last[back][:, back] if whole else None
            return result
        model, kept = result.covariance, []
        pairs = zip(self.field.layout.by_quantity(), layout_of(model).state, strict=True)
        for (quantity, run), fitted in pairs:
            kept.append(self.order[run][np.searchsorted(quantity.index(), fitted.index())])
        back = np.argsort(unknowns := np.concatenate(kept))
        precision = SparsePrecision(
            model.precision[back][:, back],
            mean=model.mean[back],
            nugget=model.nugget[back],
            block=None if model.block is None else model.block[back],
        )
        layout = self._given.restricted(unknowns[back])
        seasons = (swept := seasons_of(model)) and swept.take(back)
        restored = copy_with(precision, layout=layout, attrs=model.attrs, seasons=seasons)
        return replace(result, covariance=restored)


def _swept(quantity: Quantity) -> tuple[Quantity, Indices]:
    """The quantity on a renumbered mesh, and for each of its unknowns the given one."""
    mesh = quantity.places[0]
    if not isinstance(mesh, Mesh):
        return quantity, np.arange(quantity.size)
    # By the whole mesh, so that quantities that share it still share their columns.
    mesh = replace(mesh, cell=np.flatnonzero(np.isfinite(np.add(*mesh.x_y()))))
    sweep = mesh.cell[reverse_cuthill_mckee(stencil_matrix(mesh, 4), symmetric_mode=True)]
    points = np.append(sweep, np.setdiff1d(np.arange(mesh.shape[0]), sweep))
    number = np.argsort(points)
    coords = {name: replace(c, values=c.values[points]) for name, c in mesh.coords.items()}
    topology = mesh.topology and Topology(mesh.topology.location, number[mesh.topology.links])
    index = quantity.level_numbers() * mesh.shape[0] + number[quantity.cells()]
    order = np.argsort(index)
    swept = replace(mesh, coords=coords, topology=topology)
    return Quantity.of(swept, quantity.levels, index[order]), order
