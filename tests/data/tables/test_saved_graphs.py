"""Files from dgl.save_graphs, and the flags on a DGL partition."""

import sys

import numpy as np
import pytest

from dgtp_launch.spec.errors import InputError
from tests.data.helpers import graph_content, read_data, ring_arrays, save_ring


@pytest.fixture
def dgl():
    return pytest.importorskip("dgl")


def with_ring_data(graph):
    import torch

    ring = ring_arrays()
    graph.ndata.update({name: torch.from_numpy(ring[name]) for name in ("feat", "label")})
    for name, split in (("train_mask", "train"), ("val_mask", "valid"), ("test_mask", "test")):
        graph.ndata[name] = torch.from_numpy(np.isin(np.arange(12), ring[split]))
    return graph


def test_a_saved_graph_is_read(dgl, tmp_path):
    graph, file = with_ring_data(dgl.graph(tuple(ring_arrays()["edges"].T))), tmp_path / "graph.bin"
    graph.edata.update({"train_mask": graph.ndata["train_mask"], "test_mask": graph.ndata["test_mask"]})
    dgl.save_graphs(str(file), [graph])
    assert graph_content(read_data(file)) == graph_content(read_data(save_ring(tmp_path / "ring.npz")))
    assert read_data(file, task="link").links["test"].tolist() == [[10, 11], [11, 0]]
    dgl.save_graphs(str(file), [graph, graph])
    with pytest.raises(InputError, match="holds 2 graphs"):
        read_data(file)


def test_a_saved_graph_without_features_and_with_weights(dgl, tmp_path):
    import torch

    graph, file = dgl.graph(([0, 1, 2], [1, 2, 0]), num_nodes=4), tmp_path / "graph.bin"
    graph.edata["w"] = torch.tensor([0.5, 1.5, 2.5])
    dgl.save_graphs(str(file), [graph])
    read = read_data(file, task="link", directed=True, edge_data=True)
    assert read.feature_rows().shape == (4, 0)
    assert (read.indices.tolist(), read.edge_data[:, 0].tolist()) == ([2, 0, 1], [2.5, 0.5, 1.5])


def test_a_partition_takes_the_flags(dgl, tmp_path):
    graph = with_ring_data(dgl.graph(tuple(ring_arrays()["edges"].T)))
    graph.ndata["label"] = graph.ndata["label"] * 500 + 100
    dgl.distributed.partition_graph(graph, "ring", 2, str(tmp_path))
    assert read_data(tmp_path).reading.class_labels == [100, 600, 1100]
    numbers = read_data(tmp_path, task="regress", self_loops=True)
    assert (numbers.labels.max(), numbers.edges) == (1100, 24)


def test_without_dgl_the_message_gives_the_way_out(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dgl", None)
    (tmp_path / "graph.bin").write_bytes(bytes.fromhex("3fa1b446f04f2edd"))
    with pytest.raises(InputError, match=r"Python 3\.11, or convert.*numpy\.savez"):
        read_data(tmp_path / "graph.bin")
