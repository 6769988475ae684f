"""Frames in, and a model in the caller's process out."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
import yaml
from torch_geometric.nn import GCN

from dgtp_launch import api
from tests.running import summary_of

PEOPLE, NEW = 300, ["p7", "p8"]
JOB = {"label": "team", "batch_size": 16, "epochs": 2, "hidden": 16, "fanout": "3,3", "lr": 0.01}


def tables():
    random = np.random.default_rng(0)
    team = random.integers(3, size=PEOPLE)
    people = pd.DataFrame(100 * random.normal(np.eye(3)[team]), columns=["age", "grade", "tenure"])
    people["town"], people["team"] = random.choice(["Rome", "Oslo"], PEOPLE), np.array(list("rgb"))[team]
    people["bio"] = [
        f"likes {['red', 'green', 'blue'][each]} things since {i}" for i, each in enumerate(team)
    ]
    people["id"] = [f"p{i}" for i in range(PEOPLE)]
    ends = np.vstack([random.integers(PEOPLE, size=(700, 2)), [[7, 8], [8, 7], [7, 7]]])
    return people, pd.DataFrame(people["id"].to_numpy()[ends], columns=["source", "target"])


def parted(people, contacts):
    """Without the new nodes, and those alone."""
    is_new, touches = people["id"].isin(NEW), contacts.isin(NEW).any(axis=1)
    return {"nodes": people[~is_new], "edges": contacts[~touches]}, {
        "nodes": people[is_new],
        "edges": contacts[touches],
    }


@pytest.fixture(scope="module")
def run(tmp_path_factory, data_dir):
    """It is moved, as its frames must be with it."""
    folder, (old, _) = tmp_path_factory.mktemp("frames"), parted(*tables())
    summary = api.launch(**old, **JOB, out=folder / "first", data_dir=data_dir)
    assert all(frame.equals(parted(*tables())[0][name]) for name, frame in old.items())
    assert "Baseline: majority" in summary._repr_html_()
    return (folder / "first").rename(folder / "run")


@pytest.fixture(scope="module")
def whole(run):
    """What `predict` says of every node, the new ones too."""
    people, contacts = tables()
    return pd.read_parquet(
        api.predict(run, nodes=people, edges=contacts, out=run.parent / "all.parquet", embeddings=True)
    ).set_index("node_id")


@pytest.fixture(scope="module")
def model(run):
    return api.load(run)


def test_a_node_that_training_left_out_gets_the_scores_of_predict(model, whole):
    new, ids = parted(*tables())[1], [*NEW, *whole.index[::9], NEW[0]]
    answered, embedded = (ask(ids, **new).set_index("node_id") for ask in (model.predict, model.embed))
    assert [*answered, *embedded] == list(whole)
    assert answered["prediction"].tolist() == whole.loc[ids, "prediction"].tolist()
    np.testing.assert_allclose(
        np.hstack([answered.iloc[:, 1:], embedded]), whole.loc[ids].iloc[:, 1:], atol=1e-4
    )
    assert model.predict(**new)["node_id"].tolist() == NEW
    with pytest.raises(api.InputError, match="no node with the id 'p7'"):
        model.predict(NEW)


def test_calls_from_threads_see_only_their_own_rows(model):
    row = parted(*tables())[1]["nodes"].head(1)
    calls = [{"nodes": row.assign(age=age), "edges": [("p7", f"p{20 + age}")]} for age in range(40)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda call: model.predict(**call), calls))
    assert all(each.equals(model.predict(**call)) for each, call in zip(together, calls, strict=True))
    assert len({each["score_r"][0] for each in together}) > 30


def test_odd_rows_get_an_answer_or_a_clear_error(model):
    row = parted(*tables())[1]["nodes"].head(1)
    odd = [{"id": "x", "age": None, "grade": 1, "tenure": 2, "town": "Lima", "bio": ""}]
    assert model.predict(nodes=odd).filter(like="score").sum(axis=1)[0] == pytest.approx(1)
    assert model.predict([]).empty
    for call, problem in (
        ({"nodes": row.drop(columns="grade")}, "nodes: there is no column grade"),
        ({"nodes": row.drop(columns="id").reset_index(drop=True)}, "nodes: there is no column of ids"),
        ({"nodes": pd.concat([row, row])}, "nodes, row 2: id is empty, or the same"),
        ({"nodes": row.assign(age="old")}, "nodes, row 1: age is 'old'"),
        (
            {"ids": ["p1"], "edges": [("p1", "p2"), ("p1", "x")]},
            "edges, row 2: .* 'x'. If it is new, give its row",
        ),
        ({"ids": ["p1"], "time": 3}, "trained without time"),
        ({}, "Name the nodes"),
    ):
        with pytest.raises(api.InputError, match=problem):
            model.predict(**call)


def test_past_the_limit_a_hub_is_sampled_and_that_is_told(run, monkeypatch):
    monkeypatch.setattr("dgtp_launch.serving.engine.MOST_EDGES", 120)
    model, ids = api.load(run), [f"p{i}" for i in range(10, 200)]
    monkeypatch.undo()
    pd.testing.assert_frame_equal(model.predict(ids), api.load(run).predict(ids), atol=1e-5)
    sizes, outputs = [], model._engine.model.outputs
    model._engine.model.outputs = lambda given: (
        sizes.extend(len(b.indices) for b in given.blocks) or outputs(given)
    )
    with pytest.warns(UserWarning, match="more than 120 edges"):
        model.predict(["p1"], edges=[("p1", each) for each in ids])
    assert max(sizes) <= 125


def test_an_export_opens_without_the_run_and_its_data_and_starts_no_process(
    run, model, tmp_path, monkeypatch
):
    moved = shutil.copytree(model.export(tmp_path / "exported"), tmp_path / "elsewhere")
    shutil.rmtree(tmp_path / "exported")
    monkeypatch.setattr("subprocess.Popen", None)
    before = psutil.Process().children()
    for loaded in (api.load(moved, data_dir=tmp_path / "none"), api.load(run, data_dir=tmp_path / "empty")):
        pd.testing.assert_frame_equal(loaded.predict(["p1", "p2"]), model.predict(["p1", "p2"]), atol=1e-5)
    assert psutil.Process().children() == before
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize("name", ["gcn", "torch_geometric.nn:GCN"])
def test_a_model_that_counts_degrees_gets_those_of_the_whole_graph(run, model, tmp_path, name):
    exported, reference = (
        model.export(tmp_path / "run"),
        GCN(model._engine.setup.model.in_width, 16, 2, 3).eval(),
    )
    (exported / "config.yaml").write_text(
        yaml.safe_dump(yaml.safe_load((run / "config.yaml").read_text()) | {"model": name})
    )
    torch.save(reference.state_dict(), exported / "model.pt")
    people, contacts = tables()
    overlay = model._answers._overlay(people, None, 0)
    rows = torch.from_numpy(overlay.rows(overlay.given[0], 0))
    ends = contacts.map(lambda each: int(each[1:])).to_numpy()
    expected = reference(rows, torch.from_numpy(np.unique(np.vstack([ends, ends[:, ::-1]]), axis=0).T))
    answered = api.load(exported).predict(["p7", "p8", "p9"], **parted(people, contacts)[1])
    np.testing.assert_allclose(answered.filter(like="score"), expected[7:10].softmax(1).detach(), atol=1e-4)


@pytest.mark.slow
def test_a_run_from_frames_resumes_with_the_losses_of_the_same_files(run, tmp_path):
    old = parted(*tables())[0]
    for name, frame in old.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    from_files = api.launch(dataset=tmp_path, **JOB | {"epochs": 3}, out=tmp_path / "files")
    api.launch(resume=shutil.copytree(run, tmp_path / "copy"), epochs=3)
    np.testing.assert_allclose(
        summary_of(tmp_path / "copy")["epoch_losses"], from_files.epoch_losses, rtol=1e-5
    )
