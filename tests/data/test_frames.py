"""Data in memory is read as the same data in files is."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch_geometric.data import Data, HeteroData

from dgtp_launch.data import frames
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import read_data

RANDOM = np.random.default_rng(0)
X, Y, ENDS = RANDOM.normal(size=(40, 3)).astype("f"), np.arange(40) % 3, RANDOM.integers(40, size=(150, 2))
NODES = pd.DataFrame(X, columns=["a", "b", "c"]).assign(id=range(40), label=Y)
EDGES = pd.DataFrame(ENDS, columns=["source", "target"])
KEYED = Preparation(partitioner="streaming")  # METIS draws otherwise each time within one process.


@pytest.fixture
def digest(partition_here, tmp_path):
    """Equal partitions give equal losses, since a job's draws follow from its seed and its arrays."""

    def of(**given):
        with frames.stored(given, tmp_path / "data") as (settings, _):
            return partition_here(settings.pop("dataset", None), how=KEYED, **settings)[0].digest

    return of


def test_frames_and_graph_objects_give_the_partition_of_the_files(digest, tmp_path):
    np.savez(tmp_path / "graph.npz", feat=X, label=Y, edges=ENDS)
    data = Data(x=torch.tensor(X, requires_grad=True), y=torch.tensor(Y), edge_index=torch.tensor(ENDS).T)
    forms = [
        {"nodes": NODES, "edges": EDGES},
        {"nodes": NODES.set_index("id"), "edges": EDGES.set_axis(range(500, 650))},
        {"nodes": pl.from_pandas(NODES), "edges": pl.from_pandas(EDGES).lazy()},
        {"nodes": pa.table(NODES), "edges": pa.table(EDGES)},
        {"dataset": data},
    ]
    assert {digest(**each) for each in forms} == {digest(dataset=tmp_path / "graph.npz")}
    assert data.x.requires_grad
    assert not list((tmp_path / "data").glob(".inspect-*"))


def test_a_dgl_graph_does_too(digest):
    graph = pytest.importorskip("dgl").graph(tuple(torch.tensor(ENDS).T), num_nodes=40)
    graph.ndata.update(feat=torch.tensor(X), label=torch.tensor(Y))
    assert digest(dataset=graph) == digest(nodes=NODES, edges=EDGES)


def test_dicts_by_type_equal_hetero_data(digest):
    data = HeteroData()
    data["user"].x, data["user"].y, data["shop"].num_nodes = torch.tensor(X), torch.tensor(Y), 40
    data["user", "visits", "shop"].edge_index = torch.tensor(ENDS).T
    nodes = {"user": NODES, "shop": NODES[["id"]]}
    assert digest(nodes=nodes, edges={("user", "visits", "shop"): EDGES}) == digest(dataset=data)


@pytest.mark.parametrize(
    ("given", "problem"),
    [
        ({"nodes": NODES[1:], "edges": EDGES}, r"^edges, row \d+: node '0' is not in nodes"),
        ({"nodes": {"u": NODES[1:]}, "edges": {("u", "r", "u"): EDGES}}, r"^edges\[\('u', 'r', 'u'\)\], row"),
        ({"nodes": NODES.assign(a=[*X[:-1, 0], "x"]), "edges": EDGES}, "^nodes, row 40: a is 'x'"),
        ({"nodes": NODES.assign(a=[1, object()] * 20), "edges": EDGES}, "^nodes, row 2: a holds a object"),
        ({"nodes": NODES.set_axis(list("aacde"), axis=1), "edges": EDGES}, "two columns named a"),
        ({"nodes": NODES, "edges": {("u", "r", "u"): EDGES}}, "give both as dicts"),
        ({"edges": ENDS}, "edges is of the type ndarray"),
        ({"dataset": NODES}, "Tables go in nodes and edges"),
    ],
)
def test_an_error_names_the_argument_and_not_the_frame(given, problem, tmp_path):
    with pytest.raises(InputError, match=problem) as caught, frames.stored(given, tmp_path) as (settings, _):
        read_data(**settings)
    assert len(str(caught.value)) < 300
