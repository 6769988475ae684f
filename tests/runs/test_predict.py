"""What `predict` makes of a run of each task."""

import csv
import shutil

import numpy as np
import pytest
import torch
from pyarrow import parquet
from sklearn import metrics

from dgtp_launch import api
from dgtp_launch.run.legs import builder
from dgtp_launch.run.prediction import predict as prediction
from dgtp_launch.spec import ranking
from tests.reference import (
    ROUNDING,
    saved_model,
    whole_graph_sage,
)
from tests.running import REPOSITORY, assert_clean, cli, on, summary_of, train


def test_a_regression_reports_and_predicts_in_the_users_units(tmp_path, regression, prices):
    data, summary = np.load(prices), summary_of(regression)
    cli("predict", regression, "--out", tmp_path / "p.parquet", "--embeddings")

    table = parquet.read_table(tmp_path / "p.parquet").to_pandas()
    predicted, targets = table[["prediction_0", "prediction_1"]].to_numpy(), data["label"][data["train"]]
    outputs, hidden = whole_graph_sage(saved_model(regression), data)
    assert table["node_id"].tolist() == list(range(600))
    assert (predicted - targets.mean(0)) / targets.std(0) == pytest.approx(outputs, **ROUNDING)
    assert table.filter(like="embedding_").to_numpy() == pytest.approx(hidden, **ROUNDING)
    for split in ("valid", "test"):
        error = metrics.root_mean_squared_error(data["label"][data[split]], predicted[data[split]])
        assert summary[f"{split}_score"] == pytest.approx(error, rel=1e-4)
    assert summary["valid_score"] == min(summary["valid_scores"]) > 100
    assert (summary["metric"], summary["test_accuracy"]) == ("rmse", None)
    assert "Validation rmse" in (regression / "report.html").read_text()
    (events,) = (regression / "tensorboard").iterdir()
    assert (events.read_bytes().count(b"train/loss"), events.read_bytes().count(b"valid/rmse")) == (24, 3)


def test_each_nodes_best_new_links_are_those_of_the_whole_graph(tmp_path, monkeypatch, links, graph):
    data = np.load(graph)
    # With so little memory, the layers take several rounds.
    monkeypatch.setattr(builder, "_predictor_bytes", lambda _, placement: dict.fromkeys(placement, 12_000))
    top = np.load(api.predict(links, out=tmp_path / "top.npz", top=5))

    embeddings, _ = whole_graph_sage(saved_model(links), data)
    scores = embeddings @ embeddings.T
    scores[tuple(data["edges"].T)] = scores[tuple(data["edges"].T[::-1])] = -np.inf
    np.fill_diagonal(scores, -np.inf)
    assert top["scores"] == pytest.approx(-np.sort(-scores)[:, :5], **ROUNDING)
    assert np.take_along_axis(scores, top["predictions"], 1) == pytest.approx(top["scores"], **ROUNDING)


class Notes(api.Progress):
    def __init__(self):
        self.text = ""

    def note(self, text):
        self.text += f"{text}\n"


@pytest.mark.slow
def test_a_large_ranking_is_approximate_and_says_so_unless_it_is_to_be_exact(tmp_path, monkeypatch, links):
    monkeypatch.setattr(ranking, "_LEAST_PAIRS", 0)
    monkeypatch.setattr(ranking, "_LEAST_CANDIDATES", 0)
    scores, orders, ask = {}, [], prediction._ask
    monkeypatch.setattr(prediction, "_ask", lambda *given: orders.append(given[1].order) or ask(*given))
    for exact in (True, False):
        out = api.predict(links, out=tmp_path / "top.npz", top=5, exact=exact, progress=(notes := Notes()))
        assert ("--top is approximate" in notes.text) == orders[-1].approximate == (not exact)
        scores[exact] = np.load(out)["scores"]
    assert np.mean(scores[False] >= scores[True][:, -1:] - 1e-4) > 0.95
    assert (scores[False] <= scores[True] + 1e-4).all()


@pytest.mark.slow
@pytest.mark.thorough
def test_a_users_own_decoder_stays_exact_and_says_so(tmp_path, monkeypatch, link_job):
    model = f"{REPOSITORY / 'examples/link_decoder.py'}:LinkModel"
    train(run := tmp_path / "run", *link_job, "--model", model, "--epochs", 1, "--skip-test")
    monkeypatch.setattr(ranking, "_LEAST_PAIRS", 0)
    monkeypatch.setattr(ranking, "_LEAST_CANDIDATES", 0)
    top = np.load(api.predict(run, out=tmp_path / "top.npz", top=3, progress=(notes := Notes())))
    assert "--top is exact" in notes.text and "approximate" not in notes.text
    np.savez(tmp_path / "pairs.npz", pairs=np.column_stack([top["node_ids"], top["predictions"][:, 0]]))
    scored = np.load(api.predict(run, out=tmp_path / "scored.npz", pairs=tmp_path / "pairs.npz"))
    assert scored["scores"] == pytest.approx(top["scores"][:, 0], **ROUNDING)


def test_given_pairs_are_scored_in_order_on_a_newer_graph(tmp_path, links, graph):
    data = np.load(graph)
    newer = {
        "edges": np.vstack([data["edges"], [[600, 1]]]),
        "feat": np.vstack([data["feat"], data["feat"][:1]]),
    }
    np.savez(tmp_path / "newer.npz", **newer)
    (tmp_path / "pairs.csv").write_text("source,target\n600,7\n3,599\n600,7\n")

    cli("predict", links, "--dataset", "newer.npz", "--pairs", "pairs.csv", "--out", "p.csv", cwd=tmp_path)

    embeddings, _ = whole_graph_sage(saved_model(links), newer)
    _, *rows = csv.reader((tmp_path / "p.csv").read_text().splitlines())
    expected = [[u, v, embeddings[u] @ embeddings[v]] for u, v in ((600, 7), (3, 599), (600, 7))]
    assert np.array(rows, float) == pytest.approx(np.array(expected), **ROUNDING)


@pytest.mark.parametrize(
    ("wishes", "words"),
    [
        ({"out": "p.xlsx"}, r"End it in \.npz, \.csv, \.parquet"),
        ({"out": "none/p.csv"}, "a folder that exists"),
        ({"top": 3}, "needs a run with --task link"),
        ({"top": 0}, "from 1 up"),
        ({"top": 3, "embeddings": True}, "once for each"),
        ({"exact": True}, "--exact is for --top"),
        ({"hidden": 4}, "not a setting of `predict`"),
        ({"dataset": "g.npz", "out": "g.npz"}, "one of the files to be read"),
    ],
)
def test_a_wish_that_predict_cannot_meet_is_explained(
    tmp_path, monkeypatch, regression, prices, wishes, words
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(prices, "g.npz")
    with pytest.raises(api.InputError, match=words):
        api.predict(regression, **{"out": "p.csv"} | wishes)
    assert [path.name for path in tmp_path.iterdir()] == ["g.npz"]


@pytest.mark.slow
def test_a_full_disk_is_found_before_predicting_and_spares_the_earlier_file(
    tmp_path, monkeypatch, regression
):
    (out := tmp_path / "p.csv").write_text("earlier")
    usage = shutil.disk_usage
    monkeypatch.setattr(
        shutil,
        "disk_usage",
        lambda path: usage(path)._replace(free=20_000) if path == tmp_path else usage(path),
    )
    with pytest.raises(api.InputError, match=r"p\.csv and the answers .* need about .* choose another --out"):
        api.predict(regression, out=out, embeddings=True)
    assert (list(tmp_path.iterdir()), out.read_text()) == ([out], "earlier")


@pytest.mark.root
@pytest.mark.parametrize("name", ["cora", pytest.param("facebook", marks=pytest.mark.thorough)])
def test_predict_on_other_hosts_equals_the_whole_graph_in_one_process(tmp_path, graphs, two_hosts, name):
    brief = ["--epochs", 1, "--fanout", "2,2", "--hidden", 32, "--batch-size", 1000, "--skip-test"]
    train(tmp_path / "run", "--dataset", graphs / f"{name}.npz", *brief)
    printed = cli("predict", tmp_path / "run", *on(two_hosts), "--out", tmp_path / "p.npz").stderr

    outputs, _ = whole_graph_sage(saved_model(tmp_path / "run"), dict(np.load(graphs / f"{name}.npz")))
    assert "layer by layer" in printed
    assert np.load(tmp_path / "p.npz")["scores"] == pytest.approx(
        torch.tensor(outputs).softmax(1).numpy(), abs=1e-5
    )
    assert_clean(two_hosts)
