"""Regression and links, trained from end to end."""

import json

import numpy as np
import pytest
import torch
from sklearn import metrics

from dgtp_launch import api
from tests.data.ogb_folder import write_citation2
from tests.reference import (
    ROUNDING,
    GcnReference,
    Reference,
    saved_model,
    setup_of,
    training_batches,
    whole_graph_sage,
)
from tests.running import SCATTERED, assert_clean, changed, cli, on, records, summary_of, train


def iteration_losses(run):
    return [record["loss"] for record in records(run, "iteration")]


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


def test_the_test_of_links_scores_held_out_edges_against_non_edges(links, graph):
    saved, edges = np.load(links / "predictions.npz"), {*map(frozenset, np.load(graph)["edges"].tolist())}
    pairs = list(map(frozenset, zip(saved["sources"].tolist(), saved["destinations"].tolist(), strict=True)))
    assert [pair in edges for pair in pairs] == saved["linked"].tolist()
    assert saved["linked"].sum() == pytest.approx(len(edges) / 10, abs=1)
    assert summary_of(links)["test_score"] == pytest.approx(
        metrics.roc_auc_score(saved["linked"], saved["scores"])
    )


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
