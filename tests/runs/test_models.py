"""Users' models in whole runs."""

import runpy

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.nn import GraphSAGE
from torch_geometric.utils import to_undirected

from tests.running import REPOSITORY, train, write_graph
from tests.shop import write_shop

GAT_FILE = REPOSITORY / "examples/pyg_gat.py"
MODELS = {"GraphSAGE": "torch_geometric.nn.models:GraphSAGE", "GAT": f"{GAT_FILE}:GAT"}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_pyg_model_learns_cora_and_plain_pyg_repeats_its_score(tmp_path, graphs, name):
    job = ["--dataset", graphs / "cora.npz", "--model", MODELS[name], "--hidden", 64, "--fanout", "10,10"]
    job += ["--workers", 2, "--batch-size", 35, "--lr", 0.01, "--weight-decay", 0.0005, "--epochs", 20]
    summary = train(tmp_path / "run", *job, "--profile-iterations", 5, "--placement", "colocate")

    data = np.load(graphs / "cora.npz")
    features, test = torch.tensor(data["feat"]).float(), data["test"]
    build = GraphSAGE if name == "GraphSAGE" else runpy.run_path(str(GAT_FILE))["GAT"]
    plain = build(features.shape[1], 64, num_layers=2, out_channels=7, dropout=0.5).eval()
    plain.load_state_dict(torch.load(tmp_path / "run/model.pt", weights_only=True))
    predicted = plain(features, to_undirected(torch.tensor(data["edges"]).long().T)).argmax(1).numpy()

    assert summary["test_accuracy"] >= 0.76
    assert summary["test_accuracy"] == pytest.approx(np.mean(predicted[test] == data["label"][test]))
    assert np.array_equal(np.load(tmp_path / "run/predictions.npz")["predictions"], predicted[np.sort(test)])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "library"), [("hetero_dgl.py:RGCN", "dgl"), ("hetero_pyg.py:HGT", "torch")])
def test_the_heterogeneous_examples_learn(tmp_path, name, library):
    """On 240 test nodes. An item's own features tell its class about 63% of the time, at best."""
    pytest.importorskip(library)
    job = ["--dataset", write_shop(tmp_path / "shop", scale=8), "--ignore", "price", "--workers", 2]
    job += ["--model", REPOSITORY / "examples" / name, "--hidden", 16, "--fanout", "3,3", "--lr", 0.01]
    assert train(tmp_path / "run", *job, "--batch-size", 24, "--epochs", 6)["test_score"] > 0.75


@pytest.mark.slow
def test_a_bare_edge_lists_weights_reach_a_model_on_other_hosts(tmp_path, model):
    edges = np.load(write_graph(tmp_path / "g.npz"))["edges"]
    edges = np.unique(edges, return_inverse=True)[1].reshape(-1, 2)
    table = pd.DataFrame(edges, columns=["source", "target"]).assign(weight=edges.prod(1) % 64 / 64 + 0.5)
    table.to_csv(tmp_path / "edges.csv", index=False)
    job = ["--edges", tmp_path / "edges.csv", "--task", "link", *model("Weighted"), "--fanout", 5]
    job += ["--hidden", 16, "--workers", 2, "--batch-size", 100, "--placement", "random", "--epochs", 4]

    summary = train(tmp_path / "run", *job, "--lr", 0.01, "--profile-iterations", 5)

    assert (tmp_path / "weighed").exists()
    assert summary["epoch_losses"] == sorted(summary["epoch_losses"], reverse=True)
    assert np.load(tmp_path / "run/embeddings.npz")["embeddings"].shape == (edges.max() + 1, 16)


SET_MODEL = """
from torch import nn


class Walker(nn.Module):
    def __init__(self, in_channels, out_channels):
        super().__init__()
        self.heads = nn.ModuleDict({name: nn.Linear(in_channels, out_channels) for name in set("abcdefgh")})

    def forward(self, x, edge_index):
        return sum(head(x) for head in self.heads.values())
"""


@pytest.mark.slow
def test_a_model_that_walks_a_set_is_the_same_on_every_host(tmp_path, small_job):
    (tmp_path / "walker.py").write_text(SET_MODEL)
    summary = train(tmp_path / "run", *small_job, "--model", f"{tmp_path}/walker.py:Walker", "--epochs", 2)
    assert summary["epoch_losses"][1] < summary["epoch_losses"][0]
