import itertools

import numpy as np
import pytest

from dgtp_launch.spec.data.types import GraphTypes, NodeType, Relation
from dgtp_launch.tasks.batches.hidden import Giveaways, hidden_among, stored_among

NODES = 6


def typed(*relations):
    named = [Relation(name=f"r{number}", **each) for number, each in enumerate(relations)]
    return GraphTypes(node_types=[NodeType(name="n", nodes=NODES, feature_width=1)], relations=named)


def dropped(types, links):
    """From a graph that has every possible edge, each as source, destination and relation."""
    count = len(types.relations)
    every = np.array([(s, d, r) for d, r, s in itertools.product(range(NODES), range(count), range(NODES))])
    edges = {"neighbours": every[:, 0]} | ({"relations": every[:, 2].astype(np.uint8)} if count > 1 else {})
    hidden = Giveaways(types).of(np.array(links, np.int32).reshape(-1, 2 + (count > 1)))
    places = hidden_among(np.arange(NODES), np.full(NODES, NODES * count), edges, hidden)
    return {*map(tuple, every[places].tolist())}


def both_ways(source, destination, *relations):
    return {(*ends, each) for ends in ((source, destination), (destination, source)) for each in relations}


def test_a_plain_graphs_links_are_hidden_both_ways():
    plain = GraphTypes.plain(NODES, 0, 1)
    assert dropped(plain, [[1, 2], [5, 0]]) == both_ways(1, 2, 0) | both_ways(5, 0, 0)
    assert dropped(plain, []) == set()


def test_without_echoes_a_link_is_hidden_both_ways_in_its_relation_and_the_reverse():
    types = typed({"reverse": 2}, {}, {"reverse": 0}, {"reverse": 3})
    expected = both_ways(1, 2, 0, 2) | both_ways(3, 4, 1) | both_ways(0, 5, 3) | both_ways(2, 3, 0, 2)
    assert dropped(types, [[1, 2, 0], [3, 4, 1], [0, 5, 3], [2, 3, 2]]) == expected


@pytest.mark.parametrize(
    ("reverse", "echoes", "more"),
    [
        (1, [(2, False), (3, True)], {(1, 2, 2), (2, 1, 3)}),
        (1, [(2, True), (2, False)], both_ways(1, 2, 2)),
        (1, [(0, True)], set()),
        (None, [(2, True)], {(2, 1, 2)}),
        (0, [(2, False)], both_ways(1, 2, 2)),
    ],
    ids=["a copy and its reverse", "both ways", "itself", "no reverse", "undirected"],
)
def test_a_link_is_hidden_in_its_echoes_and_nowhere_else(reverse, echoes, more):
    types = typed({"reverse": reverse, "echoes": echoes}, {}, {}, {}, {})
    own = both_ways(1, 2, 0, reverse or 0)
    assert dropped(types, [[1, 2, 0], [4, 5, 4]]) == own | more | both_ways(4, 5, 4)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_store_counts_each_stored_edge_among_the_pairs_once(dtype):
    """The part owns the nodes from 10 up. An edge and a pair are each listed twice."""
    indptr, indices = np.array([0, 4, 4, 6, 7], dtype), np.array([7, 3, 12, 3, 0, 10, 5], dtype)
    pairs = np.array([[10, 3], [10, 4], [10, 12], [10, 12], [11, 3], [12, 10], [12, 11]], dtype)
    assert stored_among(indptr, indices, 10, pairs).tolist() == [3, 0, 1]


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_an_edge_of_another_relation_between_the_same_nodes_is_not_counted(dtype):
    indptr, indices, relations = np.array([0, 3, 4]), np.array([7, 3, 7, 7]), np.array([0, 1, 1, 2], dtype)
    pairs = np.array([[10, 3, 0], [10, 7, 1], [11, 7, 0]])
    assert stored_among(indptr, indices, 10, pairs, relations).tolist() == [1, 0]
