import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgtp_launch.spec.errors import InputError
from tests.data.helpers import RunsCode, graph_content, read_data, ring_arrays, save_ring

RING = ring_arrays()


def read_npz(path, directed):
    return read_data(path, directed=directed)


def with_value(name, place, value):
    array = RING[name].astype(type(value))
    array[place] = value
    return {name: array}


@pytest.fixture
def read(tmp_path):
    return lambda directed=False, **changes: read_npz(save_ring(tmp_path / "ring.npz", **changes), directed)


def test_edges_count_both_ways_unless_directed(read):
    listed = [tuple(edge) for edge in RING["edges"].tolist()]
    assert graph_content(read(directed=True))["edges"] == listed
    assert graph_content(read())["edges"] == sorted(listed + [edge[::-1] for edge in listed])


SAME_GRAPH = {
    "edges as rows": {"edges": RING["edges"].T},
    "repeated edges": {"edges": np.vstack([RING["edges"]] * 300 + [RING["edges"][:, ::-1]])},
    "float edges": {"edges": RING["edges"].astype(float)},
    "unsigned edges": {"edges": RING["edges"].astype(np.uint64)},
    "float labels in a column": {"label": RING["label"].astype(np.float32)[:, None]},
    "mask": {"train": np.arange(12) < 6},
    "mask of numbers": {"train": None, "Train_Mask": (np.arange(12) < 6).astype(np.uint8)},
    "repeated ids in any order": {"train": np.array([5, 4, 3, 2, 1, 0, 0])},
    "PyG's names": {"edges": None, "edge_index": RING["edges"].T, "feat": None, "x": RING["feat"]},
    "big-endian columns": {"feat": np.asfortranarray(RING["feat"].astype(">f4"))},
}


@pytest.mark.parametrize("form", SAME_GRAPH)
def test_other_forms_give_the_same_graph(read, form):
    assert graph_content(read(**SAME_GRAPH[form])) == graph_content(read())


@pytest.mark.parametrize(
    ("stored", "kept"),
    [
        ("uint8", "uint8"),
        ("float16", "float16"),
        ("float64", "float32"),
        ("bool", "uint8"),
        ("uint16", "float32"),
    ],
)
def test_feature_types(read, stored, kept):
    assert read(feat=RING["feat"].astype(stored)).feature_rows().dtype == kept


def test_isolated_nodes_and_self_loops_stay(read):
    graph = read(edges=np.array([[0, 0], [0, 0], [1, 2]]))
    assert (graph.nodes, graph_content(graph)["edges"]) == (12, [(0, 0), (1, 2), (2, 1)])


def test_nodes_outside_the_splits_need_no_label(read):
    graph = read(valid=np.array([]), test=None, **with_value("label", slice(6, None), np.nan))
    assert graph.labels.tolist() == [0, 1, 2, 0, 1, 2] + [-1] * 6


REFUSED = {
    "names node 12, but there are 12 nodes": {"edges": RING["edges"] + 1},
    "names node -1": with_value("train", 0, -1),
    "names node 0.5": with_value("edges", (0, 0), 0.5),
    "the edges have the shape": {"edges": np.zeros((5, 3))},
    "feature 1 of node 4 is nan": with_value("feat", (4, 1), np.nan),
    "feature 0 of node 2 is inf": with_value("feat", (2, 0), 1e300),
    "the features have the shape": {"feat": np.zeros((12, 2, 2))},
    "train and test splits overlap": {"test": np.array([3, 11])},
    "no training nodes": {"train": np.array([])},
    "mask has 5 entries": {"train": np.ones(5, dtype=bool)},
    "the train split has the shape": {"train": np.ones((5, 10), dtype=bool)},
    "node 7 is in the valid split but has no label": with_value("label", 7, -1),
    "has the label 0.25, which is no class.*--task regress": with_value("label", 0, 0.25),
    "the labels have the shape": {"label": np.zeros(11)},
    "must be 0 or 1": {"label": RING["feat"]},
    "not a real number": {"feat": RING["feat"].astype(complex)},
    "no array named feat or features. It has: edges.*--features emb": {"feat": None, "emb": RING["feat"]},
    "12 different ids": {"node_id": np.zeros(12)},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arrays_are_named(read, message):
    with pytest.raises(InputError, match=f"ring.npz.*{message}"):
        read(**REFUSED[message])


def test_pickled_arrays_are_not_run(read, tmp_path):
    with pytest.raises(InputError, match="could run code"):
        read(feat=np.array([RunsCode(tmp_path / "ran")]))
    assert not (tmp_path / "ran").exists()


@given(data=st.data())
def test_a_damaged_file_is_named_or_read_correctly(tmp_path_factory, data):
    path = save_ring(tmp_path_factory.getbasetemp() / "damaged.npz")
    whole, content = graph_content(read_npz(path, False)), bytearray(path.read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content[:place] if data.draw(st.booleans()) else content)
    try:
        assert graph_content(read_npz(path, False)) == whole
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(("name", "nodes", "edges"), [("cora", 2708, 5278), ("citeseer", 3327, 4552)])
def test_public_graphs_have_their_published_size(graphs, name, nodes, edges):
    graph = read_npz(graphs / f"{name}.npz", directed=False)
    destinations = np.repeat(np.arange(graph.nodes), np.diff(graph.indptr))
    assert (graph.nodes, np.count_nonzero(graph.indices < destinations)) == (nodes, edges)


def test_a_public_regression(graphs):
    graph = read_data(graphs / "chameleon.npz", task="regress")
    assert np.array_equal(graph.labels[:, 0], np.load(graphs / "chameleon.npz")["label"])


def test_a_sparse_matrix_that_points_outside_itself_is_refused(read):
    pieces = {"adj_indices": [0, 99], "adj_indptr": [0] + [2] * 12, "adj_shape": [12, 12]}
    with pytest.raises(InputError, match="do not make a sparse matrix"):
        read(edges=None, **pieces)


def test_text_ids_may_name_edges_and_splits(read):
    ids = np.array(list("lkjihgfedcba"))
    by_id = read(node_id=ids, edges=ids[RING["edges"]], train=ids[RING["train"]])
    assert graph_content(by_id) == graph_content(read(node_id=ids))
