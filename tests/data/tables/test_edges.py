"""Edge lists, edge splits, self-loops and pairs to score."""

import gzip
import re

import numpy as np
import pytest

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.pairs import read_pairs
from dgtp_launch.data.prepare import check_dataset
from dgtp_launch.data.splits.links import hold_out
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import graph_content, read_data, ring_arrays, save_ring

NODES = "id,age,label\n0,1,0\n1,2,1\n2,3,0\n3,4,1\n"
RING = ring_arrays()["edges"]
EXPORTS = {
    "SNAP": "# Directed graph: a.txt\n# Nodes: 4 Edges: 2\n# FromNodeId\tToNodeId\n2\t1\n0\t3\n",
    "SNAP, no header": "2 1\n0 3\n",
    "KONECT": "% sym unweighted\n% 2 4 4\n2 1 1 1700000\n0 3 1 1700001\n",
    "aligned": "  2    1\n  0 \t 3  \n",
    "networkx": "2 1 {}\n0 3 {}\n",
    "numpy.savetxt": f"{2:.18e} {1:.18e}\n{0:.18e} {3:.18e}\n",
    "Gephi": "Source,Target,Type,Id,Label,timeset,Weight\n2,1,Directed,0,,,1\n0,3,Directed,1,,,1\n",
    "Neo4j": ":END_ID(P),since:int,:START_ID(P),:TYPE\n1,9,2,KNOWS\n3,9,0,KNOWS\n",
    "pandas": ",0,1\n0,2,1\n1,0,3\n",
    "other names": "edge_id,id_1,id_2\n0,2,1\n1,0,3\n",
    "a relation's short name": "pred,succ,weight\n2,1,3\n0,3,1\n",
    "left and right": "l,r,cost\n2,1,3\n0,3,1\n",
    "a sentence in a comment": "# from to\nto,from\n1,2\n3,0\n",
    "Parquet of floats": {"u": [2.0, 0.0], "v": [1.0, 3.0]},
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_edge_lists_as_tools_export_them(tables, tool):
    assert graph_content(tables(NODES, EXPORTS[tool], directed=True))["edges"] == [(0, 3), (2, 1)]


@pytest.mark.parametrize("first", ["\t3", "#REF!\t3", "x\t3"])
def test_a_broken_first_edge_is_no_header(tables, first):
    with pytest.raises(InputError, match="line 1: node"):
        tables(NODES, f"{first}\n0\t1\n1\t2\n")


def test_a_hashtag_is_no_comment(tables):
    graph = tables("id,age,label\n#a,1,0\nb,2,1\n", "#made today\n#a b\nb b\n", directed=True)
    assert graph_content(graph)["edges"] == [("#a", "b"), ("b", "b")]


def test_neo4j_nodes(tables):
    nodes = "personId:ID,v:float[],:LABEL\na,1;2,Actor\nb,3;4,Writer\nc,5;6,Actor\n"
    graph = tables(nodes, ":START_ID,:END_ID\na,b\n")
    assert (graph.feature_rows()[1].tolist(), graph.labels.tolist()) == ([3, 4], [0, 1, 0])


def test_no_edges_are_warned_of(tables):
    assert "Warning: edges.csv" in tables(NODES, "src,dst\n").reading.text[-1]
    with pytest.raises(InputError, match="no links to learn"):
        tables(NODES, "src,dst\n", task="link")


@pytest.mark.parametrize("content", [gzip.compress(b"0,1\n" * 999)[:-12], b"PAR1 and no more", b"\xff\xfe0"])
def test_a_damaged_file_is_named(tables, content):
    with pytest.raises(InputError, match=r"Cannot read .*edges\.csv"):
        tables(NODES, content)


def test_self_loops_are_one_per_node(tables):
    graph = tables(NODES, "1,1\n1,1\n0,1\n2,1\n", self_loops=True, directed=True)
    assert (graph.indptr.tolist(), graph.indices.tolist()) == ([0, 1, 4, 5, 6], [0, 0, 1, 2, 2, 3])
    assert graph.reading.edges == 6


def listed(pairs):
    return {split: own.tolist() for split, own in pairs.items()}


def test_an_edge_table_gives_splits_and_negatives(tables):
    edges = "src,dst,split,label\n0,1,train,1\n3,2,train,1\n1,2,valid,1\n0,3,valid,0\n2,3,test,1\n"
    graph = tables(NODES, edges, task="link")
    held = hold_out(graph, DataOptions(), "edges")
    assert listed(held.links) == {"train": [[0, 1]], "valid": [[1, 2]], "test": [[2, 3]]}
    assert (listed(graph.negatives), graph.edges, graph.symmetric) == ({"valid": [[0, 3]]}, 6, True)
    assert (graph.classes, graph.feature_rows().shape[1], graph.reading.unused) == (0, 1, ["label"])
    resplit = tables(NODES, edges, task="link", split=[0.5, 0.2, 0.2])
    assert (resplit.links, resplit.negatives, resplit.edges) == ({}, {}, 6)


def test_arrays_give_splits_negatives_and_rivals(tmp_path):
    given = {"valid_edges": RING[:3, ::-1], "test_edges": RING[3:6].T, "label": None}
    wrong = {"valid_negatives": [[0, 5]], "test_negatives": np.full((3, 4), 9)}
    graph = read_data(save_ring(tmp_path / "ring.npz", **given, **wrong), task="link")
    assert (graph.links["train"].tolist(), graph.edges) == (RING[6:].tolist(), 24)
    assert (listed(graph.negatives), listed(graph.rivals)) == ({"valid": [[0, 5]]}, {"test": [[9] * 4] * 3})
    only_splits = save_ring(tmp_path / "ring.npz", **given, edges=None, train_edges=RING[6:])
    assert read_data(only_splits, task="link").reading.splits == {"train": 6, "valid": 3, "test": 3}


@pytest.mark.parametrize(("edges", "symmetric"), [("0,1\n1,0\n", True), ("0,1\n1,2\n", False)])
def test_a_directed_graph_knows_whether_it_is_symmetric(tables, edges, symmetric):
    assert tables(NODES, edges, task="link", directed=True).symmetric == symmetric


def test_flags_apply_to_a_named_set():
    reading = read_data(split=[0.5, 0.2, 0.3], self_loops=True).reading
    assert (reading.splits, reading.edges) == (
        {"train": 2500, "valid": 1000, "test": 1500},
        read_data().edges + 5000,
    )
    assert read_data(task="link").classes == 0
    with pytest.raises(InputError, match="--label chooses among your own columns"):
        check_dataset(DataOptions(label="y"))


def pairs_among(file, ids):
    types = GraphTypes.plain(len(ids), 0, 0)
    ranges = [0, len(ids)]
    partition = Partition.model_construct(types=types, boundaries=ranges, ranges=ranges)
    return read_pairs(file, NodeIds(partition, ids), types, (0, 0))


@pytest.mark.parametrize("ids", [np.array([30, 10, 20]), np.array(["c", "a", "b"])])
def test_pairs_keep_their_order_and_repeats(tmp_path, ids):
    places = [[2, 0], [1, 1], [2, 0]]
    np.savetxt(tmp_path / "pairs.csv", ids[places], "%s", ",")
    np.save(tmp_path / "pairs.npy", ids[places].T)
    np.savez(tmp_path / "pairs.npz", ids[places])
    for file in tmp_path.iterdir():
        assert pairs_among(file, ids).tolist() == places
        with pytest.raises(InputError, match=re.escape(f"node '{ids[0]}' is not in the graph")):
            pairs_among(file, ids[1:])
