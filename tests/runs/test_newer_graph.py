"""A user's own table by `n_id` keeps its meaning when `predict` gets other nodes."""

import shutil

import numpy as np
import pytest
import torch

from dgtp_launch import api
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.prediction.graph import graph_to_predict
from dgtp_launch.run.prediction.trained_nodes import numbering_for
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.model import ModelCode
from dgtp_launch.spec.progress import Progress
from tests.running import cli, train

pytestmark = pytest.mark.slow
TABLE = """import torch
class Table(torch.nn.Module):
    def __init__(self, out_channels, num_nodes):
        super().__init__()
        self.rows = torch.nn.Embedding(num_nodes, out_channels)
    def forward(self, x, edge_index, n_id):
        return self.rows(n_id)
"""
NAMES = [f"n{number:02}" for number in range(40)]


def write_ring(folder, names):
    folder.mkdir(exist_ok=True)
    nodes = [f"{name},{place / 7},{place % 2}\n" for place, name in enumerate(names)]
    (folder / "nodes.csv").write_text("id,size,label\n" + "".join(nodes))
    edges = [f"{names[place - 1]},{name},{1 + place}\n" for place, name in enumerate(names)]
    (folder / "edges.csv").write_text("source,target,weight\n" + "".join(edges))
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    (folder / "table.py").write_text(TABLE)
    job = ["--dataset", write_ring(folder / "ring", NAMES), "--data-dir", folder / "cache", "--epochs", 1]
    train(
        folder / "run", *job, "--model", f"{folder}/table.py:Table", "--fanout", 2, "--placement", "colocate"
    )
    return folder / "run"


def test_each_node_keeps_its_row_when_others_are_removed(tmp_path, run):
    found = np.load(api.predict(run, dataset=write_ring(tmp_path, NAMES[1::3]), out=tmp_path / "p.npz"))
    rows = torch.load(run / "model.pt", weights_only=True)["rows.weight"]
    assert found["node_ids"].tolist() == NAMES[1::3]
    assert found["scores"] == pytest.approx(rows[1::3].softmax(1).numpy(), abs=1e-6)


def test_a_new_node_without_a_row_is_refused_even_if_another_left(tmp_path, run):
    newer = write_ring(tmp_path, ["a", *NAMES[1:]])
    printed = cli("predict", run, "--dataset", newer, "--out", tmp_path / "p.npz", status=2).stderr
    assert "1 node is new since training, such as a, and the model fails" in " ".join(printed.split())


@pytest.mark.parametrize(("has_cache", "has_data"), [(True, False), (False, True), (False, False)])
def test_a_run_without_keys_finds_its_nodes_or_says_so(tmp_path, run, has_cache, has_data):
    old = RunFolder(shutil.copytree(run, tmp_path / "run"))
    old.node_keys.unlink()
    moved = {} if has_cache else {"data_dir": tmp_path / "cache"}
    moved |= {} if has_data else {"dataset": str(write_ring(tmp_path / "changed", NAMES[::-1][:-1]))}
    old.config.write_text(load_job(old.config, moved).to_yaml())
    job = load_job(old.config, {"dataset": str(write_ring(tmp_path / "newer", NAMES[1::3]))})
    data, code = graph_to_predict(job, old, 1, False, Progress()), ModelCode(path="", name="", source=TABLE)

    found = numbering_for(job, code, old, data, tmp_path, Progress())

    assert found.trained_counts == [40]
    if has_cache or has_data:
        assert np.load(found.files["ranks"][0])[data.ids.nodes_of(0)].tolist() == list(range(1, 40, 3))
    else:
        assert found.differs and "has no record of its nodes' ids" in found.doubt
