"""Edge lists without a table of nodes, lists with a relation in each row, and the edges' own data."""

import numpy as np
import pytest

from dgtp_launch.spec.errors import InputError
from tests.data.helpers import read_data, save_ring
from tests.data.tables.views import data_of, edges_of, splits_of

TRIPLES = ["a likes b", "b knows c", "c likes a"]
TYPED = "source,target,type\na,b,likes\nb,c,knows\nc,a,likes\n"
NODES = "id,age\na,1\nb,2\nc,3\n"


@pytest.fixture
def edges(save):
    def read(content, nodes=None, **flags):
        files = {"edges": save("edges.txt", content), "nodes": nodes and save("nodes.csv", nodes)}
        return read_data(**files, **{"task": "link", "directed": True} | flags)

    return read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("30 7\n7 1000\n", ["30 - 7", "7 - 1000"]),
        ("# FromNodeId\tToNodeId\n30\t7\n", ["30 - 7"]),
        ("007,7\n7,8\n", ["007 - 7", "7 - 8"]),
        pytest.param("7,8\n" * 300 + "007,8\n", ["007 - 8", "7 - 8"], id="late zeros"),
        ("ann,bob\nbob,cy\n", ["ann - bob", "bob - cy"]),
        ("follower,followee\nann,bob\n", ["ann - bob"]),
        ("src,dst\nzo\xeb,ann\nbob,zoe\u0308\n", ["bob - zo\xeb", "zo\xeb - ann"]),
        ("to,from\nann,bob\n", ["bob - ann"]),
        ("1,2,0.5\n2,3,oops\n3,1,2.5\n", ["1 - 2", "2 - 3", "3 - 1"]),
        ("1 2 1700000000\n2 3 1700000009\n", ["1 - 2", "2 - 3"]),
        ("Source,Target,Type\na,b,Directed\nb,c,Undirected\n", ["a - b", "b - c"]),
        ("pred,succ,weight\n1,2,3\n2,3,1\n", ["1 - 2", "2 - 3"]),
        ("user_id,item_id\n1,10\n2,10\n", ["1 - 10", "2 - 10"]),
        ({"u": ["a", "b"], "v": ["b", "c"]}, ["a - b", "b - c"]),
    ],
    ids=str,
)
def test_edges_alone_are_a_graph_without_features(edges, content, expected):
    graph = edges(content)
    ids = {end for edge in expected for end in edge.split(" - ")}
    assert (edges_of(graph), graph.feature_rows().shape) == (expected, (len(ids), 0))


@pytest.mark.parametrize(
    "content",
    [
        TYPED,
        "a\tlikes\tb\nb\tknows\tc\nc\tlikes\ta\n",
        "a b likes\nb c knows\nc a likes\n",
        "a likes b .\nb knows c .\nc likes a .\n",
        "t,r,h\nb,likes,a\nc,knows,b\na,likes,c\n",
        "predicate,subject,object\nlikes,a,b\nknows,b,c\nlikes,c,a\n",
        ":START_ID,:TYPE,:END_ID\na,likes,b\nb,knows,c\nc,likes,a\n",
        {"head": ["a", "b", "c"], "relation": ["likes", "knows", "likes"], "tail": ["b", "c", "a"]},
    ],
    ids=str,
)
def test_a_column_of_relations_is_found(edges, content):
    assert edges_of(edges(content)) == TRIPLES


@pytest.mark.parametrize(
    ("relation", "expected"),
    [("2", ["1 2 3", "2 3 1"]), ("3", ["1 3 2", "2 1 3"]), ("none", ["1 - 2", "2 - 3"])],
)
def test_the_flag_decides_among_numbers(edges, relation, expected):
    assert edges_of(edges("1 2 3\n2 3 1\n", relation=relation)) == expected


@pytest.mark.parametrize("flags", [{"relation": "none"}, {"ignore": ["type"]}, {"nodes": NODES}], ids=str)
def test_the_relations_can_be_left_out(edges, flags):
    graph = edges(TYPED, **flags)
    assert (edges_of(graph), graph.reading.unused) == (["a - b", "b - c", "c - a"], ["type"])


def test_beside_a_table_of_nodes_relations_are_offered(edges):
    assert "add --relation type" in " ".join(edges(TYPED, NODES).reading.text)
    assert edges_of(edges(TYPED, NODES, relation="type")) == TRIPLES
    assert edges_of(edges("\n".join(TRIPLES), NODES)) == TRIPLES
    graph = edges(TYPED, NODES, target="likes")
    assert [graph.types.relations[each].name for each in graph.types.target_relations] == ["likes"]


def test_a_folder_of_triples_has_its_splits_and_negatives(folder):
    files = {"train.txt": "\n".join(TRIPLES), "valid.txt": "a knows c\n", "test.txt": "d likes a\n"}
    graph = folder(files | {"test_negatives.txt": "d likes b\n"})
    expected = {"train": TRIPLES, "valid": ["a knows c"], "test": ["d likes a"]}
    assert splits_of(graph, graph.links) == expected
    assert splits_of(graph, graph.negatives) == {"test": ["d likes b"]}
    assert edges_of(graph) == sorted([*TRIPLES, "a knows c", "d likes a"])
    assert edges_of(folder({}, split=[0.6, 0.2, 0.2])) == edges_of(graph)


def test_one_file_of_a_split_names_the_others(tmp_path, save):
    save("test.txt", "a knows c\n")
    graph = read_data(edges=save("train.txt", "\n".join(TRIPLES)), task="link")
    assert "and not read: test.txt" in " ".join(graph.reading.text)


def test_codex(graphs):
    graph = read_data(graphs / "codex-s", task="link")
    assert (graph.nodes, len(graph.types.target_relations)) == (2034, 42)
    for split, count in (("train", 32_888), ("valid", 1827), ("test", 1828)):
        lines = (graphs / f"codex-s/{split}.txt").read_text().replace("\t", " ").splitlines()
        assert (splits_of(graph, graph.links)[split], len(lines)) == (sorted(lines), count)


@pytest.mark.parametrize(
    ("content", "flags", "problem"),
    [
        ("1 2 3\n2 3 1\n", {}, "could be read in several ways. Add --relation 2"),
        ("ann,bob\ncy,dee\n", {}, "could be an edge or a header"),
        ("source,target\n1,2\n2,NA\n", {}, "line 3: target is 'NA'"),
        ("source,target\n1,2\n2,3.5\n", {}, "line 3: target is '3.5'"),
        ("source,target\na,b\nb,\n", {}, "line 3: target is empty"),
        (TYPED + "a,c,\n", {}, "line 5: type is empty"),
        (TYPED, {"relation": "kind"}, "--relation kind does not name one column"),
        ("userId,movieId\n1,1\n2,1\n", {}, r"etype: \[user, has, movie\]"),
        ("author_id,paper_id\n1,2\n2,3\n", {}, r"etype: \[author, has, paper\]"),
        ("src,src_type,dst,dst_type\n1,user,2,item\n2,user,3,item\n", {}, "nodes of several types"),
        ("a likes b 1\nb knows c -1\nc likes a 1\n", {}, "may mark some rows as no edges"),
        ("1,2\n", {"task": "classify"}, "Without nodes there are no labels"),
        ("1,2\n", {"features": ["age"]}, "--features age needs a table of nodes"),
        ("source,target\n", {}, "no nodes"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(edges, content, flags, problem):
    with pytest.raises(InputError, match=problem):
        edges(content, **flags)


def test_types_beside_the_ends_do_no_harm_where_no_id_is_shared(edges):
    graph = edges("src,src_type,dst,dst_type\n1,user,8,item\n8,item,2,user\n")
    assert edges_of(graph) == ["1 - 8", "8 - 2"]


def test_an_id_that_looks_like_a_gap_is_warned_of(edges):
    assert "Warning: The edges name a node null." in " ".join(edges("src,dst\na,b\nb,null\n").reading.text)


def test_edge_data_follow_their_edges_both_ways(edges):
    content = 'id,src,dst,weight,day,place,note\n0,b,a,0.5,3,"[1, 2]",x\n1,b,c,2,4,"[3, 4]",y\n'
    graph = edges(content, edge_data=True, directed=False)
    first, second = [0.5, 3, 1, 2], [2, 4, 3, 4]
    assert data_of(graph) == {"b - a": first, "a - b": first, "b - c": second, "c - b": second}
    fields = [(f.name, f.width, f.is_weight, f.is_integer) for f in graph.types.relations[0].fields]
    assert fields == [("weight", 1, True, False), ("day", 1, False, True), ("place", 2, False, False)]
    assert (graph.reading.unused, edges(content).edge_data) == (["id", "note"], None)


def test_without_a_header_the_third_column_is_the_weight(edges):
    graph = edges("1 2 0.5\n2 3 1.5\n", edge_data=True)
    assert (data_of(graph), graph.types.relations[0].fields[0].name) == (
        {"1 - 2": [0.5], "2 - 3": [1.5]},
        "weight",
    )


@pytest.mark.parametrize(
    ("cell", "told"),
    [("", "weight lacks a finite number"), ("x", "line 3: weight is"), ('"0,5"', "decimal mark")],
)
def test_a_broken_weight_is_warned_of(edges, cell, told):
    graph = edges(f"src,dst,weight\n1,2,1\n2,3,{cell}\n3,1,2\n", edge_data=True)
    assert graph.edge_data is None and told in " ".join(graph.reading.text)


def test_numbered_splits_of_edges_must_be_all_three(edges):
    rows = "src,dst,split\n1,2,0\n2,3,1\n"
    assert edges(rows + "3,4,2\n").reading.splits == {"train": 1, "valid": 1, "test": 1}
    with pytest.raises(InputError, match="lacks one of 0, 1 and 2"):
        edges(rows)


def test_arrays_without_features(tmp_path):
    assert read_data(save_ring(tmp_path / "ring.npz", feat=None)).feature_rows().shape == (12, 0)
    np.savez(tmp_path / "bare.npz", edges=[[0, 1], [1, 4], [4, 0]], num_nodes=7)
    assert read_data(tmp_path / "bare.npz", task="link").feature_rows().shape == (7, 0)
    np.savez(tmp_path / "named.npz", src=["b", "c"], dst=["a", "b"])
    assert edges_of(read_data(tmp_path / "named.npz", task="link", directed=True)) == ["b - a", "c - b"]


@pytest.mark.parametrize(
    ("arrays", "problem"),
    [
        ({"edges": [[0, 1], [1, 2], [2, 10**9]]}, "Number the nodes from 0"),
        ({"edges": [[0, 1], [1, 2], [2, 0]], "vectors": np.ones((3, 4))}, "--features vectors"),
    ],
    ids=["ids", "a matrix"],
)
def test_arrays_that_only_seem_to_lack_features(tmp_path, arrays, problem):
    np.savez(tmp_path / "graph.npz", **arrays)
    with pytest.raises(InputError, match=problem):
        read_data(tmp_path / "graph.npz", task="link")


@pytest.mark.parametrize(
    "arrays",
    [
        {"edge_index": [[2, 0, 1], [0, 1, 2]], "edge_weight": [4.0, 2.0, 3.0]},
        {"adj": [[0, 2.0, 0], [0, 0, 3.0], [4.0, 0, 0]]},
    ],
    ids=["a list", "a matrix"],
)
def test_arrays_give_weights(tmp_path, arrays):
    np.savez(tmp_path / "graph.npz", **arrays)
    graph = read_data(tmp_path / "graph.npz", task="link", directed=True, edge_data=True)
    assert data_of(graph) == {"0 - 1": [2], "1 - 2": [3], "2 - 0": [4]}
