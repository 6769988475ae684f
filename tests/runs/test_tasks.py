"""Regression and links from end to end, and what `predict` makes of each task."""

import csv
import json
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
from tests.data.ogb_folder import write_citation2
from tests.reference import GcnReference, Reference, setup_of, training_batches, whole_graph_sage
from tests.running import REPOSITORY, assert_clean, cli, on, records, summary_of, train

SCATTERED = ["--placement", "random", "--cache", "off", "--parameter-servers", 2]
ROUNDING = {"rel": 1e-4, "abs": 1e-4}


def iteration_losses(run):
    return [record["loss"] for record in records(run, "iteration")]


def saved_model(run):
    return torch.load(run / "model.pt", weights_only=True)


def changed(graph, path, **arrays):
    np.savez(
        path, **{name: array for name, array in (dict(np.load(graph)) | arrays).items() if array is not None}
    )
    return path


@pytest.fixture(scope="module")
def prices(tmp_path_factory, graph):
    """Two targets, in units far from 0 and 1."""
    group = np.load(graph)["label"]
    return changed(
        graph,
        tmp_path_factory.mktemp("prices") / "g.npz",
        label=np.stack([5e5 + 1e4 * group, group % 2 / 50], 1),
    )


@pytest.fixture(scope="module")
def regression(tmp_path_factory, small_job, prices):
    run = tmp_path_factory.mktemp("regression") / "run"
    controls = ["--optimizer", "adamw", "--lr-schedule", "cosine", "--metric", "rmse", "--evaluation", "full"]
    train(run, *small_job, *SCATTERED, "--dataset", prices, "--task", "regress", *controls, "--tensorboard")
    return run


@pytest.fixture(scope="module")
def link_job(small_job):
    return [*small_job, "--task", "link", "--batch-size", 150, "--negatives", 2, "--hidden", 8, "--epochs", 2]


@pytest.fixture(scope="module")
def links(tmp_path_factory, link_job):
    run = tmp_path_factory.mktemp("links") / "run"
    train(run, *link_job, *SCATTERED)
    return run


@pytest.mark.parametrize("task", ["regression", "links"])
def test_steps_equal_one_process_on_the_global_batch(request, task):
    run = request.getfixturevalue(task)
    assert iteration_losses(run) == pytest.approx(Reference(run).losses(), rel=1e-4)


@pytest.mark.slow
def test_recommendations_with_shared_negatives_and_degrees(tmp_path, link_job):
    flags = ["--link-loss", "bpr", "--negatives", 20, "--degrees", "--metric", "recall@10"]
    summary = train(run := tmp_path / "run", *link_job, *SCATTERED, *flags)
    reference = Reference(run)
    assert iteration_losses(run) == pytest.approx(reference.losses(), rel=1e-4)

    def linked(*splits):
        matrix = np.zeros((len(reference.nodes),) * 2, bool)
        matrix[tuple(np.vstack([reference.array(f"{split}_edges") for split in splits]).T)] = True
        return matrix | matrix.T

    def outputs_on(links):
        rows = np.column_stack([np.log1p(links.sum(1)), reference.features])
        return whole_graph_sage(saved_model(run), {"edges": np.argwhere(links), "feat": rows})[0]

    outputs, wanted = outputs_on(linked("train")), linked("test")
    scores = np.where(
        linked("train", "valid") | np.eye(len(outputs), dtype=bool), -np.inf, outputs @ outputs.T
    )
    hits, asks = np.take_along_axis(wanted, np.argsort(-scores)[:, :10], 1).sum(1), wanted.any(1)
    assert 0 < summary["test_score"] == pytest.approx(np.mean(hits[asks] / wanted.sum(1)[asks]))
    assert np.isfinite(np.load(run / "predictions.npz")["source_ranks"]).any()

    cli("predict", run, "--out", tmp_path / "all.npz")  # on all edges, and so with other degrees
    expected = outputs_on(linked("train", "valid", "test"))[reference.array("original_ids").argsort()]
    assert np.load(tmp_path / "all.npz")["embeddings"] == pytest.approx(expected, **ROUNDING)


GCN = ["--model", "gcn", "--task", "link", "--fanout=-1,-1", "--dropout", 0, "--epochs", 1, "--skip-test"]


@pytest.fixture(scope="module")
def partly_mirrored(tmp_path_factory, graph):
    """Read as directed, a third of its edges have a mirror image. Some nodes have a loop."""
    edges = np.load(graph)["edges"][:1500]
    edges = np.vstack([edges, edges[::3, ::-1], edges[:50, [0, 0]]])
    return changed(graph, tmp_path_factory.mktemp("mirrored") / "g.npz", edges=edges)


@pytest.mark.parametrize(
    ("flags", "is_summed"),
    [
        (["--directed", "--parts", 3, "--cache", "off", "--placement", "random"], True),
        pytest.param(
            ["--cache", "6KB", "--sums", "off", "--placement", "colocate"], False, marks=pytest.mark.slow
        ),
    ],
    ids=["directed, with sums", "undirected, with a cache"],
)
def test_gcn_steps_as_on_a_graph_that_never_had_the_batchs_links(
    tmp_path, small_job, partly_mirrored, flags, is_summed
):
    train(run := tmp_path / "run", *small_job, *GCN, "--dataset", partly_mirrored, "--batch-size", 40, *flags)
    assert iteration_losses(run) == pytest.approx(GcnReference(run).losses(), rel=1e-5)
    assert (json.loads((run / "profile.json").read_text())["summed_share"] < 1) == is_summed


@pytest.mark.slow
def test_losses_agree_across_placements_for_links_and_regression(tmp_path, regression, links):
    together = [
        "--placement",
        "colocate",
        "--cache",
        "auto",
        "--parameter-servers",
        1,
        "--evaluation",
        "sampled",
    ]
    for run in (regression, links):
        other = tmp_path / run.parent.name
        assert train(other, "--config", run / "config.yaml", *together)["test_method"] == "sampled"
        assert iteration_losses(other) == pytest.approx(iteration_losses(run), rel=1e-4)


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


def test_the_test_of_links_scores_held_out_edges_against_non_edges(links, graph):
    saved, edges = np.load(links / "predictions.npz"), {*map(frozenset, np.load(graph)["edges"].tolist())}
    pairs = list(map(frozenset, zip(saved["sources"].tolist(), saved["destinations"].tolist(), strict=True)))
    assert [pair in edges for pair in pairs] == saved["linked"].tolist()
    assert saved["linked"].sum() == pytest.approx(len(edges) / 10, abs=1)
    assert summary_of(links)["test_score"] == pytest.approx(
        metrics.roc_auc_score(saved["linked"], saved["scores"])
    )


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


RECORDER = """
import os, pathlib, torch

class Recorder(torch.nn.Module):
    def __init__(self, in_channels, hidden_channels, out_channels):
        super().__init__()
        self.linear, self.calls = torch.nn.Linear(in_channels, out_channels), 0

    def forward(self, x, edge_index):
        if pathlib.Path("/proc/self/comm").read_text().startswith(("dgtp-worker", "dgtp-predictor")):
            name = f"train-{self.calls}" if self.training else f"evaluate-{os.urandom(4).hex()}"
            torch.save((x[:, 0] * 600).round().long()[edge_index].T, f"FOLDER/{name}-{os.getpid()}.pt")
            self.calls += self.training
        return self.linear(x.index_add(0, edge_index[1], x[edge_index[0]]))
"""


@pytest.mark.slow
def test_no_held_out_or_target_edge_is_ever_in_a_block(tmp_path, link_job):
    (tmp_path / "recorder.py").write_text(RECORDER.replace("FOLDER", str(tmp_path)))
    flags = ["--model", f"{tmp_path}/recorder.py:Recorder", "--fanout=-1,-1", "--epochs", 1]
    assert train(tmp_path / "run", *link_job, *flags)["test_method"] == "whole"

    setup = setup_of(tmp_path / "run")
    ids, array = setup.data.array("original_ids"), setup.data.array

    def undirected(edges):
        return {*map(frozenset, edges.tolist())}

    def seen(pattern):
        return set().union(*(undirected(torch.load(path)) for path in tmp_path.glob(pattern)))

    assert seen("*.pt") == seen("evaluate-*.pt") == undirected(ids[array("train_edges")])
    assert not seen("*.pt") & undirected(ids[np.vstack([array("valid_edges"), array("test_edges")])])
    for step, (_, positions) in enumerate(training_batches(setup)):
        assert seen(f"train-{step}-*.pt")
        assert not seen(f"train-{step}-*.pt") & undirected(ids[array("train_edges")[positions]])


@pytest.mark.slow
def test_nothing_can_be_learned_of_a_random_graphs_links(tmp_path):
    random = np.random.default_rng(0)
    np.savez(
        tmp_path / "g.npz", edges=random.integers(2000, size=(8000, 2)), feat=random.normal(size=(2000, 16))
    )
    sizes = ["--fanout", "10,10", "--hidden", 32, "--batch-size", 400, "--lr", 0.01, "--epochs", 8]
    summary = train(tmp_path / "run", "--dataset", tmp_path / "g.npz", "--task", "link", *sizes)
    assert summary["test_score"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_ogbl_citation2_is_ranked_against_its_own_negatives_and_gets_no_old_link(tmp_path):
    write_citation2(tmp_path)
    job = [
        "--dataset",
        "ogbl-citation2",
        "--data-dir",
        tmp_path,
        "--task",
        "link",
        "--directed",
        "--epochs",
        1,
    ]
    summary = train(tmp_path / "run", *job, "--hidden", 8, "--fanout", "3,3")
    saved = np.load(tmp_path / "run" / "predictions.npz")
    true, wrong = saved["scores"][saved["linked"]], saved["scores"][~saved["linked"]]
    wrong = wrong.reshape(len(true), -1)
    ranks = 1 + ((wrong > true[:, None]).sum(1) + (wrong >= true[:, None]).sum(1)) / 2
    assert (summary["metric"], summary["test_score"]) == ("mrr", pytest.approx(np.mean(1 / ranks)))

    top = np.load(api.predict(tmp_path / "run", out=tmp_path / "top.npz", top=10**6))
    setup = setup_of(tmp_path / "run")
    edges = np.vstack([setup.data.array(f"{split}_edges") for split in ("train", "valid", "test")])
    offered = np.zeros((len(top["node_ids"]),) * 2, bool)
    offered[top["node_ids"][:, None], top["predictions"]] = True
    expected = np.ones_like(offered)
    expected[tuple(setup.data.array("original_ids")[edges].T)] = False
    np.fill_diagonal(expected, True)  # a node stands for the candidates that it lacks
    assert np.array_equal(offered, expected)


@pytest.mark.root
@pytest.mark.parametrize(
    ("name", "task", "global_batch", "least"),
    [
        ("cora", "link", 512, 0.88),
        pytest.param("citeseer", "link", 512, 0.87, marks=pytest.mark.thorough),
        pytest.param("chameleon", "regress", 128, 0.64, marks=pytest.mark.thorough),
    ],
)
def test_public_graphs_reach_plain_dgls_scores(tmp_path, graphs, two_hosts, name, task, global_batch, least):
    job = ["--dataset", graphs / f"{name}.npz", "--task", task, "--batch-size", global_batch // 2]
    job += ["--no-balance"]  # shares follow the machine's timing, and so would the rounding
    summary = train(
        tmp_path / "run", *on(two_hosts), *job, "--hidden", 128, "--fanout", "10,10", "--epochs", 30
    )
    print(f"{name}: {summary['metric']} {summary['test_score']:.4f}")
    assert set(summary["shaping"].values()) == {"tc"}
    assert summary["test_score"] >= least
    assert_clean(two_hosts)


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
