import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from sparsecov import Graph, InputError

RADIUS_SQUARED = {0: 0, 4: 1, 8: 2, 12: 4, 20: 5, 24: 8, 28: 9, 36: 10}


@pytest.mark.parametrize("neighbors", RADIUS_SQUARED)
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(9, 11), (5, 3), (6, 1), (1, 7), (4, 2)])
def test_stencils_join_the_cells_within_their_radius(neighbors, periodic, shape):
    mask = np.random.default_rng(neighbors).random(shape) < 0.75
    y, x = np.nonzero(mask)
    dx = np.abs(x[:, None] - x)
    if periodic:
        dx = np.minimum(dx, shape[1] - dx)
    distance = (y[:, None] - y) ** 2 + dx**2
    graph = Graph.from_grid(mask, neighbors, periodic=periodic)
    expected = (distance > 0) & (distance <= RADIUS_SQUARED[neighbors])
    np.testing.assert_array_equal(graph.adjacency.toarray(), expected)
    assert graph.n_parameters == mask.sum() + expected.sum() // 2


@pytest.mark.parametrize("neighbors", RADIUS_SQUARED)
def test_an_inner_cell_has_the_named_number_of_neighbors(neighbors):
    assert Graph.from_grid(np.ones((7, 7), bool), neighbors).adjacency.sum(axis=0)[24] == neighbors


def test_masked_cells_of_a_mask_are_land():
    field = np.ma.masked_array(np.ones((2, 3)), [[0, 1, 0], [0, 0, 0]])
    assert Graph.from_grid(np.isfinite(field), 4).n == 5


def test_edges_and_adjacency_ignore_direction_repeats_and_loops():
    graph = Graph.from_edges(5, [(3, 1), (1, 3), (2, 2), (0, 1)])
    assert graph.edges.tolist() == [[0, 1], [1, 3]]
    one_way = sp.triu(graph.adjacency) + sp.eye_array(5)
    for adjacency in one_way, one_way.toarray(), one_way.toarray() > 0:
        assert Graph.from_adjacency(adjacency).edges.tolist() == graph.edges.tolist()
    assert Graph.from_edges(3, []).n_parameters == 3
    assert pickle.loads(pickle.dumps(graph)).edges.tolist() == graph.edges.tolist()


def test_points_are_joined_to_their_nearest():
    points = np.random.default_rng(0).random((40, 3))
    expected = np.zeros((40, 40), bool)
    np.put_along_axis(expected, np.argsort(cdist(points, points))[:, 1:5], True, axis=1)
    adjacency = Graph.from_points(points, 4).adjacency.toarray()
    np.testing.assert_array_equal(adjacency, expected | expected.T)
    assert Graph.from_points(np.zeros((6, 2)), 2).adjacency.sum(axis=0).min() >= 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Graph.from_grid(np.ones((3, 3), bool), 5), "one of 0, 4, 8"),
        (lambda: Graph.from_grid(np.zeros((3, 3), bool), 4), "no True cell"),
        (lambda: Graph.from_grid(np.ones(3, bool), 4), "shape"),
        (lambda: Graph.from_grid(np.full((3, 3), np.nan), 4), "booleans"),
        (lambda: Graph.from_grid(np.ones((3, 3), bool), 4, periodic="no"), "True or False"),
        (lambda: Graph.from_edges(3, [(0, 3)]), "from 0 to 2"),
        (lambda: Graph.from_edges(3, [(0, -1)]), "from 0 to 2"),
        (lambda: Graph.from_edges(3, [(0.5, 1)]), "whole numbers"),
        (lambda: Graph.from_edges(3, [0, 1, 2]), "shape"),
        (lambda: Graph.from_edges(3, [(0, 1), (2,)]), "whole numbers"),
        (lambda: Graph.from_edges(2**40, []), "at most"),
        (lambda: Graph.from_adjacency(np.ones((2, 3))), "square"),
        (lambda: Graph.from_points(np.ones((3, 2)), 3), "fewer neighbors"),
    ],
)
def test_bad_graphs_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
