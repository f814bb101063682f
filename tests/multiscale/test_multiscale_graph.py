"""The order and the parents, against brute force."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from states import ocean
from threadpoolctl import threadpool_limits

from sparsecov import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.multiscale.layers import Layers
from sparsecov.multiscale.ordering import Ordering, steps_of
from sparsecov.multiscale.parents import ParentSearch, parent_counts
from sparsecov.samples.intake.stages import as_field


def cloud(kind, rng, size=700):
    if kind == "lattice":
        return np.indices((25, 28)).reshape(2, -1).T.astype(float)
    if kind == "repeats":
        return rng.integers(0, 4, (size, 2)).astype(float)
    if kind == "clusters":
        return rng.standard_normal((size, 3)) * 10.0 ** rng.integers(-4, 1, (size, 1))
    return rng.random((size, 1))


def graph(positions, n_parents, layout=None):
    layout = layout or Layout(len(positions))
    ordering = Ordering.of(positions, Layers.of(layout))
    steps = np.arange(len(positions), dtype=np.int32)
    families = ParentSearch(ordering, layout, n_parents).families(steps)
    return ordering, np.split(families.parents, families.start[1:-1])


@pytest.mark.parametrize("kind", ["lattice", "repeats", "clusters", "line"])
def test_each_next_point_is_nearly_the_farthest_and_has_the_nearest_parents(kind):
    ordering, parents = graph(cloud(kind, np.random.default_rng(0)), 12)
    size = ordering.size
    assert np.array_equal(np.sort(ordering.unknown), np.arange(size))
    points = ordering.places.points[ordering.column].astype(float)
    squares = cdist(points, points, "sqeuclidean").astype(np.float32)
    gaps = np.minimum.accumulate(squares, axis=0)
    counts = parent_counts(np.arange(size), size, 12)
    for step in range(1, size):
        assert gaps[step - 1, step] >= gaps[step - 1, step:].max() / 2**0.5 * (1 - 1e-6)
        expected = np.argsort(squares[step, :step], kind="stable")[: counts[step]]
        assert np.array_equal(parents[step], expected)
    assert parent_counts(np.arange(10**5), 10**5, 12).mean() == pytest.approx(12, rel=0.02)


def test_threads_and_storage_do_not_change_the_order_and_pieces_cover_it():
    rng = np.random.default_rng(1)
    positions, shuffle = rng.random((30_000, 2)), rng.permutation(30_000)
    layers = Layers.of(Layout(30_000))
    ordering = Ordering.of(positions, layers)
    with threadpool_limits(3, "openmp"):
        other = Ordering.of(1000 * positions[shuffle] + 7, layers)
    assert np.array_equal(shuffle[other.unknown], ordering.unknown)
    pieces = [steps_of(piece) for piece in ordering.pieces(7)]
    assert np.array_equal(np.sort(np.concatenate(pieces)), np.arange(30_000))
    assert np.ptp([len(piece) for piece in pieces]) <= 1


def test_fine_parents_do_not_cross_a_peninsula():
    mask = np.ones((40, 41), dtype=bool)
    mask[:34, 20] = False
    layout = Layout.of(Grid.from_mask(mask))
    positions = layout.positions()[0]

    def crossings(layout):
        ordering, parents = graph(positions, 12, layout)
        y, x = positions[ordering.unknown].T
        rows = [step for step in range(len(y) // 4, len(y)) if y[step] < 25]
        return sum(np.sum((x[parents[step]] > 20) != (x[step] > 20)) for step in rows)

    assert crossings(None) > 50
    assert crossings(layout) == 0


def test_a_variable_has_parents_above_it_and_in_the_other_quantities():
    layout = as_field(ocean(10, (9, 10))).layout
    ordering, parents = graph(layout.positions()[0], 30, layout)
    names = np.array([str(layer) for layer in layout.layers])[ordering.layer]
    salt = layout.layers[4]
    step = np.flatnonzero(names == str(salt))[-1]
    beside = ordering.column[parents[step]] != ordering.column[step]
    above, temp = str(layout.layers[3]), str(layout.layers[1])
    assert {above, temp} <= set(names[parents[step][~beside]])
    assert {str(salt), above, temp} <= set(names[parents[step][beside]])
    assert all(len(set(row)) == len(row) and np.all(row < k) for k, row in enumerate(parents))


def test_chains_of_dependence_are_short():
    _, parents = graph(np.indices((320, 320)).reshape(2, -1).T.astype(float), 30)
    depth = np.ones(len(parents), dtype=int)
    for step in range(1, len(parents)):
        depth[step] += depth[parents[step]].max()
    assert depth.max() < 700
