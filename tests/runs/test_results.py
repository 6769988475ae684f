"""What runs on loopback print and leave."""

import json
import os
import runpy
import shutil
import subprocess

import numpy as np
import pytest
import torch
import yaml

from dgtp_launch import api
from dgtp_launch.spec.job import load_job
from tests.data.ogb_folder import write_products
from tests.running import COMMAND, REPOSITORY, cli, records, summary_of, train, write_graph


@pytest.fixture(scope="module")
def finished(tmp_path_factory, small_job):
    out = tmp_path_factory.mktemp("finished") / "a run; $(x)"
    return out, cli(*small_job, "--epochs", 6, "--out", out)


def test_results_go_to_stdout_and_progress_to_stderr(finished):
    out, printed = finished
    assert f"{summary_of(out)['test_accuracy']:.4f}" in printed.stdout
    assert all(
        word in printed.stdout for word in ("local-2", "worker-1", "ps-0", "Bottleneck", "report.html")
    )
    assert "Epoch 6/6" in printed.stderr
    assert "Epoch" not in printed.stdout


def test_the_folder_is_complete_and_versioned(finished):
    out, _ = finished
    summary = summary_of(out)
    assert (summary["status"], len(summary["epoch_losses"]), len(summary["placement"])) == ("done", 6, 10)
    assert summary["valid_accuracy"] == max(summary["valid_accuracies"])
    assert 0 < summary["seconds_to_first_iteration"] < summary["seconds_total"]
    assert min(summary["seconds_per_iteration"], summary["predicted_seconds_per_iteration"]) > 0
    for name in ("profile.json", "plan.json", "summary.json", "config.yaml"):
        assert yaml.safe_load((out / name).read_text())["version"] == 1
    assert load_job(out / "config.yaml", {}).fanout == [3, 4]
    assert len(list((out / "checkpoints").iterdir())) == 2
    assert "Epoch 6/6" in (out / "logs" / "launcher.log").read_text()


def test_the_profile_has_every_task_and_flow(finished):
    profile = json.loads((finished[0] / "profile.json").read_text())
    assert all(len(t["seconds"]) == 12 and sum(t["seconds"]) > 0 for t in profile["tasks"].values())
    assert all(demand["cpus"] > 0 and demand["memory_bytes"] > 0 for demand in profile["demands"].values())
    volumes = {
        (flow["kind"], flow["source"], flow["destination"]): flow["volumes"] for flow in profile["flows"]
    }
    parameters = 2 * 16 * 32 + 32 + 2 * 32 * 4 + 4
    assert volumes["gradients", "worker-1", "ps-0"] == [4 * parameters] * 12
    assert [size > 0 for size in volumes["batch", "sampler-1", "worker-0"]] == [False, True] * 6


def test_predictions_are_by_the_users_own_ids(finished, graph):
    out, _ = finished
    data, saved = np.load(graph), np.load(out / "predictions.npz")
    assert saved["node_ids"].tolist() == sorted(data["test"])
    assert (
        np.mean(data["label"][saved["node_ids"]] == saved["predictions"]) == summary_of(out)["test_accuracy"]
    )


def test_model_pt_loads_into_plain_dgl(finished, graph):
    dgl = pytest.importorskip("dgl")
    accuracy = runpy.run_path(str(REPOSITORY / "examples/evaluate.py"))["accuracy"]
    dgl.seed(0)
    repeated = np.mean([accuracy(finished[0], graph) for _ in range(10)])
    assert repeated == pytest.approx(summary_of(finished[0])["test_accuracy"], abs=0.08)


def test_the_trace_orders_work_across_hosts(finished):
    events = [
        e for e in json.loads((finished[0] / "trace.json").read_text())["traceEvents"] if e["ph"] == "X"
    ]
    last = [event for event in events if event["args"]["iteration"] == 47]
    starts = {
        kind: [e["ts"] for e in last if e["name"] == kind] for kind in ("hops", "gather", "compute", "update")
    }
    assert [len(found) for found in starts.values()] == [2, 2, 2, 1]
    assert min(starts["hops"]) < min(starts["gather"]) < max(starts["compute"]) < starts["update"][0]


def test_a_used_folder_is_never_overwritten(finished, small_job):
    out, _ = finished
    before = (out / "summary.json").read_bytes()
    assert "--resume" in cli(*small_job, "--out", out, status=2).stderr
    assert "--hidden cannot change" in cli("--resume", out, "--hidden", 8, status=2).stderr
    assert (out / "summary.json").read_bytes() == before


def test_other_data_is_refused_before_the_folder_is_touched(tmp_path, finished, graph):
    run, data = shutil.copytree(finished[0], tmp_path / "run"), dict(np.load(graph))
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    np.savez(tmp_path / graph.name, **data | {"label": (data["label"] + 1) % 4})
    assert (
        "trained on other data" in cli("--resume", run, "--dataset", tmp_path / graph.name, status=2).stderr
    )
    assert {path: path.read_bytes() for path in run.rglob("*") if path.is_file()} == before

    shutil.copy(graph, tmp_path)
    cli("--resume", run, "--dataset", tmp_path / graph.name, "--parts", 2)
    assert summary_of(run)["test_accuracy"] == summary_of(finished[0])["test_accuracy"]


DRAWING = """
import random, numpy, torch

class Drawing(torch.nn.Module):
    '''Its training is noisy, and its validation never changes.'''

    def __init__(self, in_channels, hidden_channels, out_channels):
        super().__init__()
        self.linear = torch.nn.Linear(in_channels, out_channels)
        self.register_buffer("steps", torch.tensor(0))

    def forward(self, x, edge_index):
        self.steps += self.training
        return self.linear(x) * (random.random() + numpy.random.rand()) * self.training
"""


def test_a_users_draws_repeat_and_the_last_of_equal_epochs_is_kept_until_patience_ends(tmp_path, small_job):
    (tmp_path / "net.py").write_text(DRAWING)
    job = [*small_job, "--model", f"{tmp_path}/net.py:Drawing", "--epochs", 50]
    longer, shorter = (train(tmp_path / str(patience), *job, "--patience", patience) for patience in (3, 1))
    assert (len(longer["epoch_losses"]), longer["best_epoch"]) == (4, 3)
    assert len(records(tmp_path / "3", "iteration")) == torch.load(tmp_path / "3" / "model.pt")["steps"] == 32
    assert shorter["epoch_losses"] == pytest.approx(longer["epoch_losses"][:2], rel=1e-6)


def test_profile_plan_and_run_as_separate_steps(tmp_path, small_job, finished):
    assert "dgtp-launch plan" in cli("profile", *small_job, "--out", tmp_path / "p").stdout
    watched = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    explained = cli("plan", tmp_path / "p", "--placement", "random", env=watched)
    assert all(word in explained.stdout for word in ("local-0", "Bottleneck", "Co-located", "Lower bound"))
    assert "numba" in explained.stderr
    assert " torch" not in explained.stderr
    saved = tmp_path / "p" / "plan.json"

    summary = train(tmp_path / "run", *small_job, "--plan", saved)

    placement = json.loads(saved.read_text())["placement"]
    assert summary["placement"] == {task: f"local-{host}" for task, host in placement.items()}
    assert summary["epoch_losses"] == pytest.approx(summary_of(finished[0])["epoch_losses"][:3], rel=1e-5)
    assert not (tmp_path / "run" / "profile.json").exists()


def test_the_api_stops_at_the_target_accuracy(tmp_path, graph):
    summary = api.launch(dataset=graph, out=tmp_path / "run", batch_size=16, epochs=50, target_accuracy=0.8)
    assert summary.valid_accuracies[-1] >= 0.8 > max(summary.valid_accuracies[:-1], default=0)
    assert 0 < summary.seconds_to_target < summary.seconds_total
    assert summary.test_accuracy > 0.7


def test_a_users_model_with_buffers_learns_multi_label_targets(tmp_path, small_job, model):
    pytest.importorskip("dgl")
    graph = write_graph(tmp_path / "multi.npz", multilabel=True)
    further = [
        "--dataset",
        graph,
        "--parameter-servers",
        2,
        "--wire-dtype",
        "float16",
        "--train-nodes",
        "random",
    ]
    summary = train(tmp_path / "run", *small_job, *model("Normalised"), *further)

    saved = torch.load(tmp_path / "run" / "model.pt", weights_only=True)
    assert saved["between.0.num_batches_tracked"] == 8 * (summary["best_epoch"] + 1)
    assert saved["between.0.running_mean"].min() > 0.01
    assert torch.equal(saved["constant"], torch.tensor([0.1, float("inf")]))
    assert saved["codes"].tolist() == [123456789, 2**53 + 1]
    assert np.load(tmp_path / "run" / "predictions.npz")["predictions"].shape == (100, 3)
    assert summary["metric"] == "micro-F1"
    assert summary["test_accuracy"] > 0.75


def test_a_fault_in_a_users_model_names_its_line(tmp_path, small_job, model):
    pytest.importorskip("dgl")
    flags = model("Faulty")
    line = (tmp_path / "my model.py").read_text().split("rows @ rows")[0].count("\n") + 1
    printed = cli(*small_job, *flags, "--out", tmp_path / "run", status=2).stderr
    assert f"my model.py, line {line}: RuntimeError" in printed
    assert any("rows @ rows" in log.read_text() for log in (tmp_path / "run" / "logs").iterdir())


def test_a_nan_loss_has_its_own_message(tmp_path, small_job):
    printed = cli(*small_job, "--lr", "1e30", "--out", tmp_path / "run", status=1).stderr
    assert "Lower --lr" in printed
    assert summary_of(tmp_path / "run")["status"] == "failed"
    assert records(tmp_path / "run", "epoch") == []


@pytest.mark.slow
def test_ogbn_products_runs_twice_with_stdin_closed(tmp_path):
    write_products(tmp_path)
    command = [
        *COMMAND,
        "--dataset",
        "ogbn-products",
        "--data-dir",
        ".",
        "--batch-size",
        "200",
        "--epochs",
        "2",
    ]
    for _ in range(2):
        subprocess.run(["sh", "-c", '"$@" <&-', "sh", *command], cwd=tmp_path, check=True)
    first, second = (summary_of(tmp_path / "runs" / name) for name in ("ogbn-products", "ogbn-products-2"))
    assert first["test_accuracy"] == second["test_accuracy"] > 0.2
