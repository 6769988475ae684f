from dataclasses import replace

import numpy as np
import pytest

from dgtp_launch.data.content import content_digest
from dgtp_launch.data.dataset import EdgeSet, NodeSet, Targets
from dgtp_launch.data.derived import node_array
from dgtp_launch.data.graph.targets import target_node_type
from dgtp_launch.spec.data.dataset import DataOptions, Encoding
from dgtp_launch.spec.errors import InputError
from tests.data.typed.shop import assemble, edge_data_of, shop, store, users_edges, with_reverses

AB = [NodeSet("a", np.arange(3)), NodeSet("b", np.arange(3))]
PAIRS = np.array([[0, 1], [1, 2]])


def relations_of(graph):
    return [(each.name, each.reverse, each.is_added) for each in graph.types.relations]


@pytest.mark.parametrize(("parts", "directed"), [(1, False), (3, True), (20, False)])
def test_parts_hold_the_users_edges_and_features(tmp_path, parts, directed):
    nodes, edges = shop()
    stored, given = (
        store(assemble(nodes, edges, directed=directed), parts, tmp_path),
        users_edges(nodes, edges),
    )
    assert stored.edges() == (given if directed else with_reverses(given))
    assert stored.features() == {
        (each.name, own): [] if each.features is None else each.features.whole[row].tolist()
        for each in nodes
        for row, own in enumerate(each.ids.tolist())
    }
    assert (stored.partition.feature_dtype, stored.partition.feature_width) == ("float16", 3)


def test_labels_stay_with_the_target_type(tmp_path):
    nodes, edges = shop()
    nodes[1] = replace(
        nodes[1], targets=Targets(np.arange(30, dtype=np.int32) % 4, 4), splits={"train": np.arange(9)}
    )
    stored = store(assemble(nodes, edges, task="classify"), 3, tmp_path)
    found = dict(
        zip([stored.nodes[n] for n in stored.load("train_ids")], stored.load("train_labels"), strict=True)
    )
    assert (found, stored.partition.types.target_type) == ({("item", n): n % 4 for n in range(9)}, 1)
    with pytest.raises(InputError, match="no edge leads to the node type item"):
        assemble(nodes, edges[2:], task="classify", directed=True)


@pytest.mark.parametrize("directed", [False, True])
def test_reverses_that_the_data_has_are_linked_and_not_added(directed):
    edges = [
        EdgeSet("b", "rev_r", "a", PAIRS[:, ::-1]),
        EdgeSet("a", "r", "b", PAIRS),
        EdgeSet("a", "r", "a", np.concatenate([PAIRS, PAIRS[:, ::-1]])),
    ]
    graph = assemble(AB, edges, directed=directed)
    assert relations_of(graph) == [("rev_r", 1, False), ("r", 0, False), ("r", 2, False)]
    assert graph.types.target_relations == [1, 2]
    assert assemble(AB, edges, target="a, r, b").types.target_relations == [1]
    for target, message in (("r", "a,r,b; a,r,a"), ("s", "b,rev_r,a; a,r,b")):
        with pytest.raises(InputError, match=message):
            assemble(AB, edges, target=target)


def test_a_taken_name_and_empty_sets():
    edges = [
        EdgeSet("a", "r", "b", PAIRS),
        EdgeSet("b", "rev_r", "a", PAIRS),
        EdgeSet("c", "s", "c", PAIRS[:0]),
    ]
    graph = assemble([*AB, NodeSet("c", np.array([], str))], edges)
    assert [name for name, *_ in relations_of(graph)][3:] == ["rev_r_2", "rev_rev_r", "rev_s"]
    assert (graph.types.target_relations, graph.original_ids.dtype.kind) == ([0, 1], "i")
    with pytest.raises(InputError, match="--self-loops"):
        assemble(AB, edges[:1], self_loops=True)


def test_many_relations_are_announced_shortly():
    graph = assemble(AB, [EdgeSet("a", f"r{number}", "b", PAIRS) for number in range(200)])
    assert (graph.relations.dtype, graph.relations.max()) == (np.uint16, 399)
    assert len("".join(graph.reading.text)) < 500


def test_one_type_and_one_relation_is_homogeneous_with_its_edge_data(tmp_path):
    pairs = np.array([[0, 1], [1, 0], [1, 2], [1, 2], [2, 2]])
    data = edge_data_of({"Weight": np.arange(2.0, 7), "n": np.arange(5)})
    graph = assemble(AB[:1], [EdgeSet("a", "r", "a", pairs, data)], self_loops=True)
    found = {(a[1], b[1]): values for (a, _, b), values in store(graph, 2, tmp_path).edges().items()}
    given = {(0, 1): [2, 0], (1, 0): [3, 1], (1, 2): [4, 2], (2, 1): [4, 2], (2, 2): [6, 4]}
    assert found == given | {(0, 0): [1, 0], (1, 1): [1, 0]}
    assert (graph.types.triple(0), graph.relations) == (("", "", ""), None)


def test_the_target_type_is_named_or_the_only_one_with_labels():
    assert target_node_type(["a", "b"], ["b"], DataOptions()) == "b"
    assert target_node_type(["a", "b"], ["a", "b"], DataOptions(target="A")) == "a"
    for labelled, target in ((["a", "b"], None), ([], None), (["a"], "c")):
        with pytest.raises(InputError, match="a, b"):
            target_node_type(["a", "b"], labelled, DataOptions(target=target))


def test_a_newer_graph_is_numbered_as_the_model_knows_it(tmp_path):
    nodes, edges = shop()
    trained = assemble(nodes, edges, target="likes").types

    def newer(nodes, edges):
        return assemble(nodes, edges, trained_types=trained, for_prediction=Encoding())

    weights = next(iter(edges[0].data.values()))
    turned = edge_data_of({"day": np.arange(200), "new": np.ones(200), "weight": weights})
    graph = newer(nodes[1::-1], [edges[2], replace(edges[0], data=turned)])
    assert [graph.types.triple(n) for n in range(8)] == [trained.triple(n) for n in range(8)]
    assert (graph.types.target_relations, graph.types.feature_widths) == ([1], [0, 2, 3])
    assert store(graph, 2, tmp_path).edges() == with_reverses(users_edges(nodes, edges[::2]))
    for message, sets in {
        "node type a": ([*nodes, AB[0]], edges),
        "relation user,hates,item": (nodes, [replace(edges[1], name="hates")]),
        "weight on user,rates,item": (nodes, [replace(edges[0], data={})]),
        "2 features for each item": ([nodes[0], replace(nodes[1], features=None)], edges[:1]),
    }.items():
        with pytest.raises(InputError, match=message):
            newer(*sets)


def test_ids_are_the_users_own_type_by_type(tmp_path):
    stored = store(assemble(*shop()), 3, tmp_path)
    ids, users = stored.ids, stored.ids.nodes_of(0)
    assert ids.ids(users).tolist() == list(range(0, 120, 3))
    assert ids.find(np.array(["9", "09", "x", "117"])).tolist() == [users[3], -1, -1, users[-1]]
    assert ids.find(np.array([[9, 10, 999]])).tolist() == [[users[3], -1, -1]]
    assert stored.nodes[ids.find(np.array([10]), 2)[0]] == ("tag", "10")
    ranks = np.load(node_array(stored.partition, stored.folder, "ranks")[0])
    expected = {"user": lambda own: own // 3, "item": int, "tag": ["10", "x", "é"].index}
    assert ranks.tolist() == [expected[kind](own) for kind, own in stored.nodes]


def test_content_follows_types_relations_and_edge_data_but_not_the_cut(tmp_path):
    def digests(nodes, edges, parts=2, **options):
        stored = store(assemble(nodes, edges, **options), parts, tmp_path)
        return content_digest(stored.partition, stored.folder), stored.partition.digest

    nodes, edges = shop()
    content, digest = digests(nodes, edges)
    assert digests(nodes, edges, 5)[0] == content
    heavier = replace(edges[0], data={field: values + 1 for field, values in edges[0].data.items()})
    same_arrays = [
        digests(nodes, [replace(each, data={}) for each in edges]),
        digests(nodes, [heavier, *edges[1:]]),
    ]
    same_arrays.append(digests(nodes, [*edges[:3], replace(edges[3], name="is")]))
    assert {each[1] for each in same_arrays} == {digest}
    assert len({content, *(each[0] for each in same_arrays)}) == 4
    one, other = PAIRS[:1], PAIRS[1:]
    swapped = [
        [EdgeSet("a", "r", "b", r), EdgeSet("a", "s", "b", s)] for r, s in ((one, other), (other, one))
    ]
    assert digests(AB, swapped[0])[0] != digests(AB, swapped[1])[0]
