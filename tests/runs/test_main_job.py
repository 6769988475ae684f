"""Whole jobs over real sshd, under the kernel's queues."""

import json
import runpy
import tarfile

import pytest

from tests.running import REPOSITORY, assert_clean, cli, on, train, write_graph

pytestmark = pytest.mark.root
PLANETOID = ["--workers", 4, "--batch-size", 10, "--epochs", 30]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least"), [("cora", 0.77), pytest.param("citeseer", 0.62, marks=pytest.mark.thorough)]
)
def test_public_graphs_reach_their_accuracy(tmp_path, four_hosts, graphs, name, least):
    summary = train(tmp_path / "run", *on(four_hosts), "--dataset", graphs / f"{name}.npz", *PLANETOID)

    profile, plan = (json.loads((tmp_path / "run" / f).read_text()) for f in ("profile.json", "plan.json"))
    assert len(profile["tasks"]["worker-0"]["seconds"]) == 50
    assert plan["prediction"]["seconds_per_iteration"] < plan["colocated_seconds_per_iteration"]
    assert summary["placement"] == {task: plan["hosts"][host] for task, host in plan["placement"].items()}
    assert set(summary["shaping"].values()) == {"tc"}
    assert summary["test_accuracy"] >= least
    assert_clean(four_hosts)


def test_a_users_own_dgl_partition_trains_as_it_is(tmp_path, four_hosts, graphs):
    with tarfile.open(graphs / "cora-dgl21.tar.xz") as archive:
        archive.extractall(tmp_path / "parts", filter="data")
    (config,) = (tmp_path / "parts").rglob("*.json")
    summary = train(
        tmp_path / "run", *on(four_hosts), "--dataset", config, *PLANETOID, "--epochs", 6, "--hidden", 64
    )
    assert summary["test_accuracy"] > 0.4
    assert summary["epoch_losses"][-1] < summary["epoch_losses"][0]
    assert f"the run {tmp_path / 'run'} uses it" in cli("clean", "--dry-run").stdout


def test_the_gat_example_trains_and_plain_dgl_reproduces_its_accuracy(tmp_path, four_hosts, graphs):
    job = ["--dataset", graphs / "cora.npz", "--model", REPOSITORY / "examples/gat.py:GAT", "--hidden", 64]
    summary = train(tmp_path / "run", *on(four_hosts), *job, *PLANETOID, "--epochs", 15, "--lr", 0.005)
    accuracy = runpy.run_path(str(REPOSITORY / "examples/evaluate.py"))["accuracy"]
    assert summary["test_accuracy"] > 0.72
    assert accuracy(tmp_path / "run", graphs / "cora.npz") == pytest.approx(
        summary["test_accuracy"], abs=0.025
    )


def test_the_papers_shape_runs_and_each_flow_has_its_own_class(tmp_path, four_hosts):
    hosts = tmp_path / "hosts.txt"
    hosts.write_text(four_hosts.hosts_file.read_text().replace("\n", " cpus=8 mem=48GB slots=2\n"))
    graph = write_graph(tmp_path / "wide.npz", nodes=4000, train=2000, width=400)
    job = ["--config", REPOSITORY / "configs/job.yaml", "--dataset", graph, "--batch-size", 20]
    job += ["--hidden", 32, "--target-accuracy", 1, "--lr", "1e-5", "--epochs", 2, "--profile-iterations", 10]
    job += ["--cache", "off", "--no-balance"]  # uneven shares would be planned from estimated volumes

    summary = train(tmp_path / "run", *on(four_hosts), "--hosts", hosts, *job)

    where = summary["placement"]
    assert len(where) == 4 + 12 + 6 + 1
    assert any(where[f"sampler-{number}"] != where[f"worker-{number // 2}"] for number in range(12))
    for host in summary["hosts"]:
        counted = sum(
            flow["class_bytes"] for flow in summary["flows"] if where[flow["source"]] == host["name"]
        )
        assert counted >= 0.95 * host["interface_sent_bytes"]
    bulk = [flow for flow in summary["flows"] if flow["total_bytes"] > 1e6]
    assert len(bulk) > 20
    for flow in bulk:  # headers, and the acknowledgements of the other direction, make up the difference
        assert flow["total_bytes"] <= flow["class_bytes"] <= 1.25 * flow["total_bytes"]
        assert flow["bytes_per_iteration"] == pytest.approx(flow["planned_bytes_per_iteration"], rel=0.3)
    assert_clean(four_hosts)


def test_one_host_with_two_parameter_servers(tmp_path, two_hosts, small_job):
    hosts = tmp_path / "hosts.txt"
    hosts.write_text(two_hosts.hosts_file.read_text().splitlines()[0])
    summary = train(tmp_path / "run", *on(two_hosts), "--hosts", hosts, *small_job, "--parameter-servers", 2)
    assert "ps-1" in summary["placement"]
    assert summary["flows"] == []
    assert summary["test_accuracy"] > 0.7
    assert_clean(two_hosts)


def test_a_job_that_cannot_fit_is_refused_and_leaves_no_folder(tmp_path, two_hosts, small_job):
    hosts, job = tmp_path / "hosts.txt", tmp_path / "job.yaml"
    hosts.write_text(two_hosts.hosts_file.read_text().replace("\n", " mem=4GB\n"))
    job.write_text("demands: {sampler: {mem: 3GB}, store: {mem: 0GB}}")
    printed = cli(
        *on(two_hosts), "--hosts", hosts, *small_job, "--config", job, "--out", tmp_path / "run", status=2
    )
    assert "memory" in printed.stderr
    assert "they have 8 GiB" in printed.stderr
    assert not (tmp_path / "run").exists()
    assert_clean(two_hosts)
