"""Heterogeneous graphs and learned embeddings, from the files to the predictions."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch

from dgtp_launch import api
from tests.data.ogb_folder import write_mag
from tests.running import assert_clean, cli, on, records, summary_of, train
from tests.shop import ITEMS, PEOPLE, TAGS, write_shop
from tests.typed_reference import TypedReference

MOVIELENS = """
node_data:
- {file_name: movies.csv, ntype: movie}
edge_data:
- {file_name: ratings.csv, etype: [user, rates, movie]}
"""
SCATTERED = ["--parts", 3, "--workers", 2, "--placement", "random", "--parameter-servers", 2]


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return write_shop(tmp_path_factory.mktemp("shop"))


@pytest.fixture(scope="module")
def job(shop, data_dir):
    sizes = ["--hidden", 16, "--embedding-width", 6, "--fanout", "2,3", "--lr", 0.01, "--embedding-lr", 0.03]
    return ["--dataset", shop, "--data-dir", data_dir, *sizes, "--profile-iterations", 5, *SCATTERED]


@pytest.fixture(scope="module")
def classified(tmp_path_factory, job):
    out = tmp_path_factory.mktemp("classified") / "run"
    inputs = ["--ignore", "price", "--embed", "item", "--no-edge-features"]
    train(out, *job, *inputs, "--batch-size", 12, "--epochs", 4, "--cache", "1KB")
    return out


@pytest.fixture(scope="module")
def linked(tmp_path_factory, job):
    """Over all three relations."""
    out = tmp_path_factory.mktemp("linked") / "run"
    train(
        out, *job, "--task", "link", "--ignore", "label", "--batch-size", 100, "--negatives", 2, "--epochs", 3
    )
    return out


def losses_of(run):
    return [each["loss"] for each in records(run, "iteration")]


@pytest.mark.parametrize("name", ["classified", "linked"])
def test_steps_with_embeddings_equal_one_process_of_plain_dgl(request, name):
    pytest.importorskip("dgl")
    run = request.getfixturevalue(name)
    assert losses_of(run) == pytest.approx(TypedReference(run).losses(), rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "task",
    [
        "--task regress --label price --ignore label --optimizer sgd --batch-size 12",
        "--task link --target buys --ignore label --batch-size 100 --evaluation sampled",
        "--task link --ignore label --batch-size 200 --link-loss softmax --negatives 9 --degrees "
        "--metric ndcg@5",
    ],
    ids=["regress", "one-relation", "shared negatives and degrees"],
)
def test_so_do_those_of_the_other_tasks(tmp_path, job, task):
    pytest.importorskip("dgl")
    train(tmp_path, *job, *task.split(), "--no-edge-features", "--epochs", 2)
    assert losses_of(tmp_path) == pytest.approx(TypedReference(tmp_path).losses(), rel=2e-4)


def test_the_profile_and_the_plan_count_the_embeddings_flows(classified):
    summary, profile = summary_of(classified), json.loads((classified / "profile.json").read_text())
    assert 0 < profile["early_share"] < 1  # so the comparison with DGL covers rows that were sent ahead
    for kind in ("embeddings", "embedding_gradients"):
        assert sum(flow["kind"] == kind and sum(flow["volumes"]) > 0 for flow in profile["flows"]) == 2 * 3
        used = [flow for flow in summary["flows"] if flow["kind"] == kind]
        sent, planned = (
            sum(flow[key] for flow in used) for key in ("bytes_per_iteration", "planned_bytes_per_iteration")
        )
        assert 0.4 * sent < planned < 1.5 * sent  # so few rows hardly outweigh their headers


def test_predictions_are_for_the_target_type_and_embeddings_for_any(tmp_path, shop, classified):
    pytest.importorskip("dgl")
    reference = TypedReference(classified)
    outputs, items = reference.saved_outputs(classified), reference.setup.data.ids.nodes_of(0)

    found = np.load(api.predict(classified, out=tmp_path / "items.npz"))
    assert found["node_ids"].tolist() == list(range(0, 7 * ITEMS, 7))
    np.testing.assert_allclose(found["scores"], outputs[items].softmax(1), atol=1e-5)
    truth = pd.read_csv(shop / "items.csv").sort_values("id")["label"]
    right = found["predictions"] == truth.to_numpy()
    assert right.mean() > 0.7  # of all items: the 30 of the test score from 0.7 to 1, as the cut falls
    tested = np.load(classified / "predictions.npz")["node_ids"] // 7
    assert summary_of(classified)["test_score"] == pytest.approx(right[tested].mean())

    found = np.load(api.predict(classified, out=tmp_path / "tags.npz", embeddings=True, target="tag"))
    saved = np.load(classified / "embeddings.npz")
    assert found["node_ids"].tolist() == list(range(TAGS)) and "predictions" not in found
    assert found["embeddings"].shape == (TAGS, 16)
    assert np.array_equal(found["learned_embeddings"], saved["embeddings"][saved["node_types"] == "tag"])


def test_ranks_are_filtered_and_both_ends_count(linked):
    pytest.importorskip("dgl")
    reference = TypedReference(linked)
    outputs, test = reference.saved_outputs(linked), reference.array("test_edges").tolist()
    true = {
        tuple(edge)
        for split in ("train", "valid", "test")
        for edge in reference.array(f"{split}_edges").tolist()
    }

    def rank(edge, end):
        others = np.flatnonzero(reference.kinds == reference.kinds[edge[end]]).tolist()
        rivals = [each for other in others if (each := (*edge[:end], other, *edge[end + 1 :])) not in true]
        scores = reference.scores(outputs, torch.tensor([edge, *rivals]))
        return 1 + int((scores[1:] > scores[0]).sum())

    ranks, saved = (
        np.array([[rank(edge, end) for edge in test] for end in (0, 1)]),
        np.load(linked / "predictions.npz"),
    )
    assert np.abs(ranks - [saved["source_ranks"], saved["destination_ranks"]]).max() <= 0.5
    assert set(saved["relations"]) == {"buys", "has", "follows"}
    summary = summary_of(linked)
    assert (summary["metric"], summary["test_score"]) == ("mrr", pytest.approx((1 / ranks).mean(), rel=1e-2))


def test_new_links_are_of_one_relation_and_score_as_pairs_do(tmp_path, shop, linked):
    with pytest.raises(api.InputError, match="--top ranks one"):
        api.predict(linked, out=tmp_path / "top.csv", top=3)

    top = pd.read_csv(api.predict(linked, out=tmp_path / "top.csv", top=ITEMS, target="buys"))
    bought = {*map(tuple, pd.read_csv(shop / "buys.csv")[["who", "what"]].to_numpy())}
    everything = {(f"p{person}", 7 * item) for person in range(PEOPLE) for item in range(ITEMS)}
    assert {*zip(top["source"], top["destination"], strict=True)} == everything - bought
    assert top.groupby("source")["score"].is_monotonic_decreasing.all()

    top[["destination", "source"]][::97].to_csv(tmp_path / "pairs.csv", index=False, header=False)
    api.predict(linked, out=tmp_path / "pairs.npz", pairs=tmp_path / "pairs.csv", target="rev_buys")
    np.testing.assert_allclose(np.load(tmp_path / "pairs.npz")["scores"], top["score"][::97], atol=1e-4)


@pytest.mark.slow
def test_a_newer_graph_keeps_each_nodes_embedding(tmp_path, shop, linked):
    newer = shutil.copytree(shop, tmp_path / "newer")
    with (newer / "buys.csv").open("a") as file:
        file.write("a newcomer,7,0.5\n")

    printed = cli(
        "predict", linked, "--dataset", newer, "--embeddings", "--parts", 2, "--out", tmp_path / "all.npz"
    )

    found, saved = np.load(tmp_path / "all.npz"), np.load(linked / "embeddings.npz")
    rows = dict(
        zip(
            zip(found["node_types"], found["node_ids"], strict=True), found["learned_embeddings"], strict=True
        )
    )
    assert "1 nodes are new" in printed.stderr and len(rows) == PEOPLE + 1 + ITEMS + TAGS
    assert not rows["person", "a newcomer"].any() and np.isnan(rows["item", "7"]).all()
    keys = zip(saved["node_types"], saved["node_ids"], strict=True)
    assert np.array_equal([rows[key] for key in keys], saved["embeddings"])


@pytest.mark.slow
def test_a_run_resumes_on_other_parts_with_its_embeddings(tmp_path, classified):
    run = shutil.copytree(classified, tmp_path / "run")
    cli("--resume", run, "--parts", 2)
    assert np.array_equal(*(np.load(each / "embeddings.npz")["embeddings"] for each in (run, classified)))
    assert summary_of(run)["test_score"] == summary_of(classified)["test_score"]


@pytest.mark.slow
def test_ogbn_mag_runs_from_a_stand_in_in_ogbs_layout(tmp_path):
    papers = write_mag(tmp_path)[0][-1]
    sizes = ["--hidden", 32, "--fanout", "5,5", "--batch-size", 32, "--lr", 0.01, "--epochs", 3]

    summary = train(tmp_path / "run", "--dataset", "ogbn-mag", "--data-dir", tmp_path, *sizes)

    found = np.load(tmp_path / "run/predictions.npz")
    assert found["node_ids"].tolist() == sorted(papers.splits["test"])
    right = found["predictions"] == papers.targets.labels[found["node_ids"]]
    assert summary["test_accuracy"] == pytest.approx(right.mean())
    assert summary["epoch_losses"][-1] < 0.7 * summary["epoch_losses"][0]


@pytest.mark.root
def test_movielens_from_its_published_files(tmp_path, graphs, two_hosts):
    folder = shutil.copytree(
        graphs / "movielens-small", tmp_path / "movielens", copy_function=shutil.copyfile
    )
    folder.chmod(0o700)
    (folder / "meta.yaml").write_text(MOVIELENS)
    sizes = ["--hidden", 64, "--fanout", "10,10", "--dropout", 0, "--batch-size", 512]
    sizes += ["--epochs", 10, "--text", "off"]

    summary = train(run := tmp_path / "run", *on(two_hosts), "--dataset", folder, "--task", "link", *sizes)
    cli("predict", run, "--top", 10, "--out", tmp_path / "top.csv")

    assert (summary["metric"], set(summary["shaping"].values())) == ("auc", {"tc"})
    assert summary["test_score"] >= 0.88
    top, ratings = pd.read_csv(tmp_path / "top.csv"), pd.read_csv(folder / "ratings.csv")
    assert top["source"].value_counts().to_dict() == dict.fromkeys(ratings["userId"], 10)
    assert set(top["destination"]) <= set(pd.read_csv(folder / "movies.csv")["movieId"])
    assert top.merge(ratings, left_on=["source", "destination"], right_on=["userId", "movieId"]).empty
    assert_clean(two_hosts)


@pytest.mark.root
@pytest.mark.slow
@pytest.mark.thorough
def test_every_gene_gets_a_type(tmp_path, graphs, two_hosts):
    job = [
        "--dataset",
        graphs / "genes",
        "--label",
        "gene_type",
        "--hidden",
        32,
        "--fanout",
        "5,5",
        "--epochs",
        1,
    ]

    printed = cli(*on(two_hosts), *job, "--out", run := tmp_path / "run").stderr
    summary = summary_of(run)
    cli("predict", run, "--out", tmp_path / "genes.parquet")

    assert set(summary["shaping"].values()) == {"tc"}
    (warning,) = [each for each in summary["warnings"] if "baseline" not in each]
    assert "unknown in gene_type" in warning and f"Warning: {warning}" in printed
    genes, found = (
        pd.read_parquet(graphs / "genes/genes.parquet"),
        pd.read_parquet(tmp_path / "genes.parquet"),
    )
    assert found["node_id"].tolist() == sorted(genes["gene"])
    assert set(found["prediction"]) <= set(genes["gene_type"])
    assert summary["test_score"] > genes["gene_type"].value_counts(normalize=True).max()
    assert_clean(two_hosts)


@pytest.mark.slow
def test_a_loaded_model_takes_new_nodes_of_any_type(tmp_path, shop, linked, data_dir):
    newer, added = shutil.copytree(shop, tmp_path / "newer"), {}
    item = pd.read_csv(shop / "items.csv").head(1).assign(id=1, a=3.0)
    added["buys"] = pd.DataFrame({"who": ["p1", "eve", "eve"], "what": [1, 1, 7]})
    added["follows"] = pd.DataFrame({"fan": ["eve"], "star": ["p2"]})
    for name, rows in (added | {"items": item}).items():
        pd.concat([pd.read_csv(shop / f"{name}.csv"), rows]).to_csv(newer / f"{name}.csv", index=False)
    cli("predict", linked, "--dataset", newer, "--target", "buys", "--top", 3, "--out", tmp_path / "top.csv")
    top = pd.read_csv(tmp_path / "top.csv").query("source in ['eve', 'p1', 'p2']")

    model, overlay = api.load(linked), {"nodes": {"item": item}, "edges": added}
    scored = model.score(top[["source", "destination"]], relation="buys", **overlay)
    np.testing.assert_allclose(scored["score"], top["score"], atol=1e-4)
    best = model.top(["eve"], 200, relation="buys", **overlay)
    assert sorted(best["destination"]) == sorted({*range(0, 7 * ITEMS, 7)} - {7})
    assert best["score"].is_monotonic_decreasing
    with pytest.raises(api.InputError, match="no person with the id 'eve'"):
        model.embed(["eve"], node_type="person")
