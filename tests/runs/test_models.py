"""Users' models in whole runs."""

import runpy

import numpy as np
import pytest
import torch
from torch_geometric.nn import GraphSAGE
from torch_geometric.utils import to_undirected

from tests.running import REPOSITORY, train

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
