"""One region's share of a fit: its samples, its graphs, and the moments on them."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import EstimationError, InputError, NoEstimateError
from sparsecov.geometry.graph import Graph, pattern_of
from sparsecov.parallel.checkpoint import Checkpoint
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import together
from sparsecov.samples.anomalies import Climatology
from sparsecov.samples.field import Field
from sparsecov.samples.seasons import Seasons
from sparsecov.selection.newton.fitter import Fitter, Settings, Solution
from sparsecov.selection.newton.objective import Narrower
from sparsecov.selection.newton.saving import Slot
from sparsecov.selection.newton.target import Moments, require_variance
from sparsecov.selection.newton.tiled_start import TileFits
from sparsecov.selection.plan.shrinkage import Fold, folds_of

# The estimate on a narrower stencil than this misleads.
_WARM_FROM = 8


@dataclass(frozen=True, eq=False)
class Plan:
    """What all regions of a run have in common.

    Attributes:
        graphs_on: gives the candidate graphs for a field; the last contains the others.
        drops_constant: whether variables that do not vary are left out, or refused.
    """

    graphs_on: Callable[[Field], list[Graph]]
    drops_constant: bool
    anomaly_options: dict[str, bool]
    settings: Settings


@dataclass(frozen=True, eq=False)
class Piece:
    """One graph's outcome on one region, whose `variables` are numbered as in the whole field."""

    variables: Indices
    graph: Graph
    mean: Floats
    outcome: Solution | EstimationError
    seconds: float
    seasons: Seasons | None = None


class Region:
    """Some variables of a field. It reads nothing until the rank that owns it asks."""

    def __init__(self, field: Field, variables: Indices, label: int | None, plan: Plan) -> None:
        self._whole, self._given, self._plan = field, variables, plan
        self._suffix = "" if label is None else f", block {label}"
        self._task = "all" if label is None else f"block{label}"
        self._degenerate: dict[tuple[float | None, ...], NDArray[np.bool_]] = {}
        self._narrowed: dict[int, Moments] = {}
        self._widest_fitter: Fitter | None = None
        self.checkpoint: Checkpoint | None = None
        self._latest: tuple[Graph, float, Floats] | None = None
        # For each graph whose tile stage is over: its outcome, and the seconds that it took.
        self._tiles: dict[int, tuple[TileFits | EstimationError | None, float]] = {}
        self._latest_tiles: TileFits | None = None

    @property
    def size(self) -> int:
        return len(self._given)

    @cached_property
    def _content(self) -> tuple[Indices, Field, list[Graph], Moments] | None:
        """The variables that vary, and their field, graphs and moments; None if none does."""
        variables = self._given
        while len(variables):
            field = self._whole.restrict(variables)
            graphs = self._plan.graphs_on(field)
            climatology = Climatology.fit(field, **self._plan.anomaly_options)
            require_variance(field.n_samples, field.n_samples - climatology.rank)
            moments = Moments.of(field, pattern_of(graphs[-1]), climatology)
            if moments.varies.all():
                return variables, field, graphs, moments
            if not self._plan.drops_constant:
                constant = np.flatnonzero(~moments.varies)
                raise InputError(
                    f"{len(constant)} of the variables do not vary, the first being number "
                    f"{constant[0]}; leave them out of the samples and the graph"
                )
            variables = variables[moments.varies]
        return None

    def digest(self) -> str:
        """A hash of the samples, which is the same on any number of ranks."""
        digest = hashlib.sha256()
        for _, chunk in self._whole.restrict(self._given).chunks():
            digest.update(np.ascontiguousarray(chunk).data)
        return digest.hexdigest()

    def read(self) -> Graph | None:
        """Read now, and return the widest graph; refuse it if it is too large."""
        if self._content is None:
            return None
        widest = self._content[2][-1]
        self._widest_fitter = self._fitter(widest)
        self._widest_fitter.analyze()
        return widest

    def folds(self, index: int) -> list[Fold]:
        """The folds that choose the shrinkage for graph `index`."""
        if self._content is None:
            return []
        _, field, graphs, _ = self._content
        fitter, slot = self._fitter(graphs[index], ", held-out fit"), self._slot(graphs[index])
        return folds_of(field, fitter, self._plan.anomaly_options, slot)

    def fit_tiles(self, index: int, shrinkages: Sequence[float | None], comm: Comm = None) -> bool:
        """Do the tile stage of graph `index`, and return whether it has one. Collective."""
        shrinkage, began = shrinkages[index], time.perf_counter()
        fits: TileFits | EstimationError | None = None
        if shrinkage is None or self._content is None:
            return False
        _, _, graphs, widest = self._content
        graph, earlier = graphs[index], self._latest_tiles
        with together(comm):
            degenerate = self._common_degenerate(tuple(shrinkages), graphs, widest)
        if (moments := self._narrowed.get(index)) is not None:
            narrower = earlier if earlier and _leads_to(earlier.graph, graph) else None
            problem, slot = (moments, shrinkage, degenerate), self._slot(graph)
            try:
                fits = self._fitter(graph).tiles(*problem, narrower=narrower, slot=slot, comm=comm)
                self._latest_tiles = fits
            except EstimationError as error:
                fits = error.with_traceback(None)
        self._tiles[index] = fits, time.perf_counter() - began
        return fits is not None

    def fit(
        self, index: int, shrinkages: Sequence[float | None], comm: Comm = None
    ) -> Piece | None:
        """Fit graph `index`. `shrinkages` has one for each graph, or None where none was found."""
        shrinkage = shrinkages[index]
        assert shrinkage is not None
        if self._content is None:
            return None
        variables, _, graphs, widest = self._content
        if index not in self._tiles:
            self.fit_tiles(index, shrinkages)
        tiles, seconds = self._tiles.pop(index)
        graph, began = graphs[index], time.perf_counter() - seconds
        outcome: Solution | EstimationError
        try:
            degenerate = self._common_degenerate(tuple(shrinkages), graphs, widest)
            if (moments := self._narrowed.pop(index, None)) is None:
                moments = widest.on(pattern_of(graph))
                moments.require_enough(shrinkage)
            if isinstance(tiles, EstimationError):
                raise tiles
            outcome = self._fitter(graph).solve(
                moments,
                shrinkage,
                degenerate,
                start=tiles or self._narrower(graph, shrinkage),
                slot=self._slot(graph),
                comm=comm,
            )
            self._latest = graph, shrinkage, outcome.values
        except EstimationError as error:
            # A traceback would keep the failed fit's factors alive.
            outcome = error.with_traceback(None)
        seconds = time.perf_counter() - began
        return Piece(variables, graph, widest.mean, outcome, seconds, widest.seasons)

    def _narrower(self, graph: Graph, shrinkage: float) -> Narrower | None:
        """The last estimate, if it is worth starting from."""
        if self._latest is None:
            return None
        smaller, earlier_shrinkage, values = self._latest
        useful = _leads_to(smaller, graph) and earlier_shrinkage == shrinkage
        return (pattern_of(smaller), values) if useful else None

    def _common_degenerate(
        self, shrinkages: tuple[float | None, ...], graphs: list[Graph], widest: Moments
    ) -> NDArray[np.bool_]:
        """One nugget serves all graphs that can be fitted, so that their criteria compare."""
        if shrinkages not in self._degenerate:
            marked = np.zeros(widest.pattern.size, dtype=bool)
            for index, shrinkage in enumerate(shrinkages):
                if shrinkage is None:
                    continue
                moments = widest.on(pattern_of(graphs[index]))
                try:
                    moments.require_enough(shrinkage)
                except NoEstimateError:
                    continue
                marked |= moments.degenerate(shrinkage)
                self._narrowed[index] = moments  # with its cover, until its fit
            self._degenerate[shrinkages] = marked
        return self._degenerate[shrinkages]

    def _fitter(self, graph: Graph, purpose: str = "") -> Fitter:
        if self._widest_fitter and self._widest_fitter.graph is graph and not purpose:
            return self._widest_fitter
        return Fitter(
            graph, self._plan.settings, label_of(graph.neighbors) + self._suffix + purpose
        )

    def _slot(self, graph: Graph) -> Slot:
        name = "graph" if graph.neighbors is None else f"neighbors{graph.neighbors}"
        return Slot(self.checkpoint, f"{self._task}-{name}")


def _leads_to(smaller: Graph, graph: Graph) -> bool:
    return _WARM_FROM <= (smaller.neighbors or 0) < (graph.neighbors or 0)


def label_of(neighbors: int | None) -> str:
    return "fit" if neighbors is None else f"{neighbors} neighbors"
