"""What each released format version stored still opens. The samples are of a small generated graph."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from dgtp_launch import api
from tests.reference import whole_graph_sage
from tests.running import cli, records, summary_of

OLDEST, *LATER = sorted(Path(__file__).parent.glob("version-*"))
SAMPLES = [OLDEST, *(pytest.param(each, marks=pytest.mark.slow) for each in LATER)]


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def sample(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "copy")


def test_a_stored_run_reports_plans_and_resumes(sample):
    run = sample / "run"
    before = summary_of(run)

    cli("report", run)
    assert (run / "report.html").read_text().count("<svg") >= 2
    assert "Lower bound" in cli("plan", run).stdout
    printed = cli("--resume", run, "--plan", run / "plan.json", "--epochs", 3).stderr

    assert "Resuming after 6 iterations" in printed
    assert "METIS" not in printed
    assert summary_of(run)["epoch_losses"][:-1] == before["epoch_losses"]
    assert summary_of(run)["valid_scores"][:-1] == before["valid_accuracies"]


def test_an_interrupted_run_finishes_its_open_epoch(sample):
    run = sample / "interrupted"
    before, done = summary_of(run), len(records(run, "iteration"))
    cli("report", run)

    printed = cli("--resume", run, "--epochs", epochs := len(before["epoch_losses"]) + 2).stderr

    assert (before["status"], done % 3 != 0) == ("interrupted", True)
    assert "starts again" not in printed
    assert summary_of(run)["epoch_losses"][:-2] == before["epoch_losses"]
    assert [(each["epoch"], each["step"]) for each in records(run, "iteration")] == [
        divmod(i, 3) for i in range(3 * epochs)
    ]
    assert len({each["nodes"] for each in records(run, "epoch")}) == 1


def test_a_stored_runs_model_predicts_and_other_data_is_refused(sample):
    graph = dict(np.load(sample / "graph.npz"))
    cli("predict", sample / "run", "--out", sample / "all.npz")
    outputs, _ = whole_graph_sage(torch.load(sample / "run" / "model.pt"), graph)
    assert np.load(sample / "all.npz")["predictions"].tolist() == outputs.argmax(1).tolist()
    loaded = api.load(sample / "run").predict(range(len(outputs))).filter(like="score_")
    np.testing.assert_allclose(loaded, torch.tensor(outputs).softmax(1), atol=1e-4)

    np.savez(sample / "graph.npz", **graph | {"label": np.roll(graph["label"], 1)})
    assert "trained on other data" in cli("--resume", sample / "run", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("is_cached", [True, False])
def test_a_run_keeps_a_reading_that_has_since_been_corrected(tmp_path, is_cached):
    """Its key `shop_id` was a feature, and its classes 010 and 10 were one."""
    tables = shutil.copytree(OLDEST.with_name("version-2") / "tables", tmp_path / "tables")
    before = summary_of(run := tables / "run")
    if not is_cached:
        shutil.rmtree(tables / "data")

    printed = cli("--resume", run, "--epochs", 3).stderr
    with (tables / "nodes.csv").open("a") as nodes:
        nodes.write("40,99,0.5,\n")
    cli("predict", run, "--out", tmp_path / "all.npz")

    assert ("METIS" in printed, "from shop_id, size" in printed) == (not is_cached, True)
    assert summary_of(run)["epoch_losses"][:-1] == before["epoch_losses"]
    predictions = np.load(tmp_path / "all.npz")["predictions"]
    assert (len(predictions), set(predictions.tolist()) <= {10, 20}) == (41, True)
    today = cli("inspect", "--dataset", tables).stdout
    assert "1 per node, from size" in today and "3 classes: 010, 10, 20" in today


@pytest.mark.slow
def test_learned_embeddings_of_format_2_predict_and_train_on_as_they_did(tmp_path):
    run = shutil.copytree(OLDEST.with_name("version-2") / "embedded", tmp_path / "copy") / "run"
    before, saved = summary_of(run), dict(np.load(run / "embeddings.npz"))
    cli("predict", run, "--embeddings", "--parts", 3, "--out", tmp_path / "all.npz")
    (run / "checkpoints" / "000000004.npz").unlink()

    assert "Resuming after 2 iterations" in cli("--resume", run).stderr

    assert np.array_equal(np.load(tmp_path / "all.npz")["learned_embeddings"], saved["embeddings"])
    assert summary_of(run)["epoch_losses"] == pytest.approx(before["epoch_losses"], rel=1e-5)
    np.testing.assert_allclose(np.load(run / "embeddings.npz")["embeddings"], saved["embeddings"], atol=1e-4)
