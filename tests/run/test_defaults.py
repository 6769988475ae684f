from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dgtp_launch.run import defaults
from dgtp_launch.run.defaults import choose_defaults, inputs
from dgtp_launch.run.inputs.data import data_for
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.progress import Progress
from tests.data.helpers import Recorder
from tests.running import write_graph


@pytest.fixture(scope="module")
def setup_with(tmp_path_factory):
    folder = tmp_path_factory.mktemp("defaults")
    usual = {"dataset": str(write_graph(folder / "graph.npz")), "data_dir": folder}
    rows = "".join(f"{n // 2},{n % 7 == 0:d}\n" for n in range(0, 1200, 2))
    (folder / "nodes.csv").write_text(f"id,label\n{rows}")
    (folder / "edges.csv").write_text("source,target\n" + "".join(f"{n},{n % 20}\n" for n in range(20, 600)))
    leaves = {"dataset": None, "nodes": folder / "nodes.csv", "edges": folder / "edges.csv"}

    def setup_with(of_leaves=False, **flags):
        job = load_job(None, usual | (leaves if of_leaves else {}) | flags)
        facts = {"cpus": 4, "memory_bytes": 1 << 30, "in_bytes_per_second": 1e8, "out_bytes_per_second": 1e8}
        hosts = [HostResources(name=name, **facts) for name in "ab"]
        return Setup(job, None, data_for(job, 1, None, Progress()), Recorder(), hosts=hosts)

    return setup_with


def test_a_small_graph_gets_many_steps_and_is_told(setup_with):
    job, sentences = choose_defaults(setup := setup_with())
    assert job.epochs * replace(setup, job=job).schedule.iterations_per_epoch >= 200
    assert job.patience
    assert setup.progress.notes == sentences
    assert f"--batch-size {job.batch_size} " in sentences[0]


def test_the_global_batch_does_not_follow_the_number_of_workers(setup_with):
    one, four = (choose_defaults(setup_with(workers=count))[0] for count in (1, 4))
    assert one.batch_size == pytest.approx(4 * four.batch_size, abs=2)


@pytest.mark.parametrize("given", [{"batch_size": 2000}, {"lr": 0.001}, {"hidden": 256}, {"epochs": 10}])
def test_a_flag_is_kept_even_at_its_usual_value(setup_with, given):
    job, sentences = choose_defaults(setup_with(**given))
    assert job.model_dump(include=set(given)) == given
    assert sentences
    assert (job.patience is None) == ("epochs" in given)


@pytest.mark.parametrize(
    "flags",
    [
        {"batch_size": 7, "epochs": 3, "parameter_servers": 1},
        {"dataset": "synthetic:products@0.001"},
        {"dataset": None},
    ],
)
def test_a_tuned_job_and_the_papers_graphs_are_left_alone(setup_with, flags):
    setup = setup_with(**flags)
    assert choose_defaults(setup) == (setup.job, [])


def test_a_plan_from_before_any_choice_keeps_its_settings(setup_with, monkeypatch):
    setup = setup_with(plan="plan.json")
    plan = SimpleNamespace(job=setup.job_digest, shape=setup.shape)
    monkeypatch.setattr(defaults, "load", lambda *_: plan)
    assert choose_defaults(setup) == (setup.job, [])
    plan.shape = replace(setup.shape, parameter_servers=2)
    assert choose_defaults(setup)[0] == setup.job.model_copy(update={"parameter_servers": "auto"})


def test_the_plan_chooses_the_servers_wherever_there_are_hosts_to_choose_from(setup_with):
    setup = setup_with(batch_size=7, epochs=3)
    assert choose_defaults(setup)[0].parameter_servers == "auto"
    assert choose_defaults(replace(setup, hosts=setup.hosts[:1]))[0].parameter_servers == 1


def test_sizes_outlast_a_choice(setup_with):
    job, sentences = choose_defaults(setup_with(memory="2GB", demands={"store": {"mem": "1GB"}}))
    assert sentences
    assert (job.memory, job.demands.store.mem) == (2 << 30, 1 << 30)


def test_a_falling_rate_is_not_cut_short(setup_with):
    assert choose_defaults(setup_with(lr_schedule="cosine"))[0].patience is None


@pytest.mark.parametrize("task", ["classify", "regress"])
def test_nodes_learn_rows_beside_a_few_columns_only_if_those_say_nothing(setup_with, tmp_path, task):
    telling = write_graph(tmp_path / "telling.npz", nodes=1500, train=1200, width=4)
    with np.load(telling) as arrays:
        np.savez(tmp_path / "noise.npz", **{**arrays, "feat": np.roll(arrays["feat"], 700, axis=0)})
    noise = {"dataset": str(tmp_path / "noise.npz"), "task": task}
    assert choose_defaults(setup_with(**noise))[0].embed == ["all"]
    for flags in ({"dataset": str(telling)}, {"scale": "off"}, {"batch_size": 7, "epochs": 3}):
        assert choose_defaults(setup_with(**noise | flags))[0].embed == []


def test_a_score_of_the_best_k_gets_more_patience(setup_with):
    usual, best_k = (
        choose_defaults(setup_with(task="link", workers=1, batch_size=100, metric=m))[0]
        for m in ("auc", "ndcg@5")
    )
    assert usual.patience < best_k.patience


def test_many_leaves_learn_narrow_rows(setup_with, monkeypatch):
    assert choose_defaults(setup_with(of_leaves=True))[0].embedding_width is None
    monkeypatch.setattr(inputs, "_CHEAP_VALUES", 1000)
    assert choose_defaults(setup_with(of_leaves=True))[0].embedding_width == 8
    for flags in ({"scale": "off"}, {"hidden": 128}):
        assert choose_defaults(setup_with(of_leaves=True, **flags))[0].embedding_width is None


@pytest.mark.parametrize(
    ("flags", "loss", "negatives"),
    [
        ({}, "bpr", 256),
        ({"metric": "recall@10"}, "softmax", 512),
        ({"metric": "ndcg@5", "batch_size": 7, "epochs": 3}, "softmax", 512),
        ({"link_loss": "bpr", "dataset": None}, "bpr", 256),
        ({"link_loss": "softmax", "negatives": 9}, "softmax", 9),
        ({"link_loss": "bce"}, "bce", 1),
        ({"negatives": 1}, None, 1),
        ({"batch_size": 7, "epochs": 3}, None, 1),
        ({"metric": "mrr"}, None, 1),
    ],
)
def test_the_link_loss_follows_the_metric_unless_the_job_settles_it(setup_with, flags, loss, negatives):
    job, _ = choose_defaults(setup_with(task="link", **flags))
    assert (job.link_loss, job.negatives) == (loss, negatives)


def test_featureless_nodes_get_degrees_and_around_hubs_narrow_rows(setup_with):
    assert not choose_defaults(setup_with(task="link"))[0].degrees
    job, _ = choose_defaults(setup_with(of_leaves=True, task="link", nodes=None))
    assert (job.degrees, job.embedding_width) == (True, 8)
    job, _ = choose_defaults(setup_with(of_leaves=True, task="link", nodes=None, degrees=False))
    assert (job.degrees, job.embedding_width) == (False, None)
