"""Whole runs under time and on labelled edges. Nothing at or after an example's time may reach it."""

import shutil

import numpy as np
import pandas as pd
import pytest

from dgtp_launch import api
from tests.running import REPOSITORY, cli, on, summary_of, train

pytestmark = [pytest.mark.root, pytest.mark.slow]
STORIES = 900
JOB = [
    *("--edge-label", "told,secret", "--task", "regress", "--time", "step", "--past-labels", "--workers", 2),
    *("--temporal-sampling", "uniform", "--fanout", "3,3", "--hidden", 32, "--dropout", 0, "--lr", 0.01),
    *("--batch-size", 32, "--epochs", 6, "--profile-iterations", 12),
]


def stories():
    """An earlier edge's amount is `told`. Only a twin at the same time and a later edge tell `secret`."""
    random = np.random.default_rng(0)
    told, secret = random.normal(size=(2, STORIES))
    ends = {"source": [f"p{i}" for i in range(STORIES)], "target": [f"s{i % 20}" for i in range(STORIES)]}
    step = 2 * np.arange(STORIES) // 3
    asked = pd.DataFrame(ends | {"step": step, "amount": 0.0, "told": told, "secret": secret})
    hints = [
        pd.DataFrame(ends | {"step": step + by, "amount": each}) for by, each in ((-1, told), (1, secret))
    ]
    return pd.concat([asked, asked, *hints]).sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def trained(tmp_path_factory, two_hosts, data_dir):
    folder = tmp_path_factory.mktemp("stories")
    stories().to_csv(folder / "edges.csv", index=False)
    train(folder / "run", *on(two_hosts), "--edges", folder / "edges.csv", *JOB, "--data-dir", data_dir)
    cli("predict", folder / "run", "--out", folder / "all.csv")
    return folder


def test_a_label_that_only_simultaneous_or_later_edges_tell_scores_as_chance(trained):
    tested = np.load(trained / "run/predictions.npz")
    truth = stories().loc[tested["rows"], ["told", "secret"]].to_numpy()
    told, secret = 1 - ((tested["predictions"] - truth) ** 2).mean(0) / truth.var(0)
    assert told > 0.8
    assert secret < 0.05


def test_predict_writes_every_edge_in_the_tables_order(trained):
    written, tested = pd.read_csv(trained / "all.csv"), np.load(trained / "run/predictions.npz")
    assert written[["source", "destination", "time"]].values.tolist() == stories().iloc[:, :3].values.tolist()
    np.testing.assert_allclose(written.loc[tested["rows"]].iloc[:, -2:], tested["predictions"], atol=1e-4)


def test_nothing_at_or_after_its_time_changes_an_output(trained, tmp_path):
    edges, random, now = stories(), np.random.default_rng(1), 300
    edges.loc[edges.step >= now, ["told", "secret"]] *= -3
    edges.loc[edges.step > now, "amount"] += 50
    kept = edges[(edges.step < now) | (edges.index % 3 > 0)]
    ends = {end: random.choice([*edges[end].unique(), "a", "new"], 800) for end in ("source", "target")}
    added = pd.DataFrame(
        ends | {"step": now + random.integers(3, size=800), "amount": 9.0, "told": 4, "secret": 4}
    )
    pd.concat([added, kept]).to_csv(tmp_path / "edges.csv", index=False)
    cli(
        "predict",
        trained / "run",
        "--edges",
        tmp_path / "edges.csv",
        "--parts",
        3,
        "--out",
        tmp_path / "new.csv",
    )

    before = pd.read_csv(trained / "all.csv").loc[kept.index].iloc[:, -2:].to_numpy()
    after = pd.read_csv(tmp_path / "new.csv").iloc[len(added) :, -2:].to_numpy()
    assert (kept.step == now).any()
    np.testing.assert_allclose(after[kept.step <= now], before[kept.step <= now], atol=1e-4)
    assert (np.abs(after - before).max(1) > 1e-2)[kept.step > now].mean() > 0.9


def test_a_loaded_model_scores_new_edges_as_predict_does(trained, tmp_path):
    edges = stories()
    new = edges[edges.source.isin(["p3", "p4"])].assign(source=lambda rows: rows.source + "b")
    new = pd.concat([new, edges[edges.source == "p800"].assign(step=lambda rows: rows.step + 100)])
    answered = api.load(trained / "run").predict(edges=new)
    api.predict(trained / "run", edges=pd.concat([edges, new], ignore_index=True), out=tmp_path / "all.csv")
    written = pd.read_csv(tmp_path / "all.csv").tail(len(new))
    assert list(answered) == list(written)
    np.testing.assert_allclose(answered.iloc[:, -3:], written.iloc[:, -3:], atol=1e-4)


def test_placement_and_a_resume_change_no_loss(trained, tmp_path, two_hosts):
    other = ["--placement", "random", "--cache", "off", "--epochs", 2]
    train(tmp_path / "run", *on(two_hosts), "--edges", trained / "edges.csv", *JOB, *other)
    cli("--resume", tmp_path / "run", "--epochs", 3)
    losses = [summary_of(each / "run")["epoch_losses"][:3] for each in (tmp_path, trained)]
    np.testing.assert_allclose(*losses, rtol=1e-3)


def test_negative_ratings_on_bitcoin_otc(graphs, tmp_path, two_hosts):
    ratings = pd.read_csv(graphs / "bitcoin-otc.csv")
    ratings.assign(negative=ratings.pop("weight") < 0).to_csv(file := tmp_path / "ratings.csv", index=False)
    flags = [
        "--edge-label",
        "negative",
        "--time",
        "timestamp",
        "--past-labels",
        "--metric",
        "auc",
        "--epochs",
        3,
    ]
    summary = train(tmp_path / "run", *on(two_hosts), "--edges", file, *flags)
    assert summary["test_score"] > max(0.9, *summary["baselines"].values())


def test_a_question_about_formula_1(graphs, tmp_path, two_hosts):
    folder = shutil.copytree(graphs / "f1", tmp_path / "f1")
    shutil.copy(REPOSITORY / "examples/f1/meta.yaml", folder)
    flags = ["--dataset", folder, "--examples", folder / "driver_top3.csv", "--metric", "auc", "--epochs", 4]
    assert train(tmp_path / "run", *on(two_hosts), *flags)["test_score"] > 0.85

    model, tested = api.load(tmp_path / "run"), np.load(tmp_path / "run/predictions.npz")
    answered = model.predict(tested["node_ids"], time=tested["times"])
    assert (answered["prediction"] == tested["predictions"]).all()
    race = pd.DataFrame({"raceId": [9000], "circuitId": 1, "round": 1, "date": "2026-03-01"})
    rows = {
        "races": race,
        "qualifying": [{"qualifyId": 0, "raceId": 9000, "driverId": 1, "constructorId": 1, "position": 1}],
    }
    for day, is_seen in (("2026-03-01", False), ("2026-03-02", True)):
        assert model.predict([1], nodes=rows, time=day).equals(model.predict([1], time=day)) != is_seen


def test_links_under_time_with_a_users_model(tmp_path, two_hosts):
    """Each person keeps to the shops of one town, and comes to a new one now and then."""
    random = np.random.default_rng(0)
    people = random.integers(120, size=2400)
    visits = {"source": people, "target": 200 + people % 6 * 20 + random.integers(20, size=2400)}
    pd.DataFrame(visits | {"step": np.arange(2400) // 4}).to_csv(file := tmp_path / "visits.csv", index=False)
    flags = ["--task", "link", "--time", "step", "--metric", "recall@10", "--fanout", "4,4", "--negatives", 2]
    flags += ["--model", f"{REPOSITORY}/examples/pyg_gat.py:GAT", "--hidden", 32, "--lr", 0.01, "--epochs", 4]
    summary = train(tmp_path / "run", *on(two_hosts), "--edges", file, *flags)
    assert summary["test_score"] > 1.5 * summary["baselines"]["popularity"]
