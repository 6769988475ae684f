"""Hosts that are lost, come back or are added, and hosts too small for an equal part."""

import json
import signal

import psutil
import pytest

from tests.faults import (
    QUICK,
    Held,
    agent_of,
    assert_only_sessions_left,
    await_more,
    await_training,
    held,
    latest,
    stalling,
    texts,
)
from tests.running import REPOSITORY, Launcher, assert_clean, cli, on, records, summary_of, train, write_graph
from tests.testbed import testbed

pytestmark = pytest.mark.root


@pytest.fixture(scope="module")
def job(small_job):
    """Every run has the same parts, which decide the batches. A lost host takes embeddings with it."""
    embeddings = ["--embed", "all", "--embedding-width", 4]
    pace = ["--epochs", 20, "--evaluation", "sampled", "--search-seconds", 2]
    return [*small_job, *QUICK, "--parts", 4, *embeddings, *pace]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, job):
    folder = tmp_path_factory.mktemp("undisturbed")
    return train(folder / "run", *job, *stalling(folder))


def assert_as(undisturbed, out):
    assert summary_of(out)["epoch_losses"] == pytest.approx(undisturbed["epoch_losses"], rel=1e-4)
    assert summary_of(out)["test_score"] == pytest.approx(undisturbed["test_score"])
    assert len(records(out, "iteration")) == 20 * 8


def listing(path, bed, endings):
    """A hosts file of the last hosts, with more words on each line."""
    lines = zip(bed.hosts_file.read_text().splitlines()[-len(endings) :], endings, strict=True)
    path.write_text("".join(f"{line} {ending}\n" for line, ending in lines))
    return ["--hosts", path, "--ssh-config", bed.ssh_config]


def test_hosts_are_cut_off_in_turn_while_profiling_training_and_testing(tmp_path, job, undisturbed):
    victims, cut = {"profiling": "ps-0", "training": "worker-1", "testing": "worker-0"}, []
    with testbed(tmp_path / "bed", ["1gbit"] * 4) as bed:
        with Held(tmp_path, victims, *on(bed), *job, *stalling(tmp_path)) as launcher:
            for phase, task in victims.items():
                launcher.await_hold(phase)
                cut.append(bed.addresses.index(latest(launcher.out, task)["host"]))
                bed.set_link(cut[-1], up=False)
                launcher.release(phase)
            launcher.finish()
        assert_only_sessions_left(bed, cut)
    page = (launcher.out / "report.html").read_text()
    for index, move in zip(cut, texts(launcher.out, "move"), strict=True):
        assert move.startswith(f"{bed.addresses[index]} has been silent") and move in page
    assert_as(undisturbed, launcher.out)


@pytest.mark.thorough
def test_a_host_that_thaws_is_used_again_and_so_is_one_added_on_resume(
    tmp_path, four_hosts, job, undisturbed
):
    bed, slow = four_hosts, tmp_path / "slow"
    two = listing(tmp_path / "two.txt", bed, ["", ""])
    with held(tmp_path, "training", *two, *job, *stalling(tmp_path)) as launcher:
        out, lost, agent = launcher.out, latest(launcher.out, "ps-0")["host"], agent_of(launcher, "ps-0")
        slow.touch()  # a host is taken back only for a job that has time left
        agent.suspend()  # its tasks run on, and it hoards their news
        try:
            await_more(launcher, "move", lambda: launcher.release("training"))
            await_training(launcher)
        finally:
            agent.resume()
        launcher.wait_for(lambda: f"{lost} answers again, and is used again." in texts(out, "move"))
        await_training(launcher)
        assert lost in {latest(out, f"store-{part}")["host"] for part in range(4)}
        assert not agent.is_running() or agent.status() == psutil.STATUS_ZOMBIE
        launcher.process.send_signal(signal.SIGINT)
        launcher.finish(130)
    slow.unlink()
    assert "Partitioning" not in cli("--resume", out, *listing(tmp_path / "three.txt", bed, [""] * 3)).stderr
    store_hosts = {summary_of(out)["placement"][f"store-{part}"] for part in range(4)}
    assert bed.addresses[1] in store_hosts  # the new one has a fast link
    assert_as(undisturbed, out)
    assert_clean(bed, 30)


@pytest.mark.thorough
def test_a_host_lost_while_staging_and_a_dead_data_network_are_outlived(tmp_path, job, undisturbed):
    with testbed(tmp_path / "bed", ["1gbit"] * 4, second_nic=True) as bed:
        with Held(tmp_path, ["profiling"], *on(bed), *job, *stalling(tmp_path)) as launcher:
            launcher.wait_for(lambda: "Trying the model" in launcher.printed)
            bed.set_link(3, up=False)
            launcher.await_hold("profiling")
            assert "htb" in bed.run(0, "tc", "qdisc", "show", "dev", "eth1")
            assert "htb" not in bed.run(0, "tc", "qdisc", "show", "dev", "eth0")
            bed.set_link(0, up=False, nics=[1])
            launcher.release("profiling")
            launcher.finish()
        assert_only_sessions_left(bed, [3])
    early, late = texts(launcher.out, "move")
    assert early.startswith(f"{bed.addresses[3]} has been silent")
    assert late.startswith(f"{bed.addresses[0]} is cut off from the other hosts")
    assert_as(undisturbed, launcher.out)


@pytest.mark.parametrize("fault", ["agents", pytest.param("data network", marks=pytest.mark.thorough)])
def test_two_hosts_lost_together_use_one_restart(tmp_path, job, undisturbed, fault):
    with (
        testbed(tmp_path / "bed", ["1gbit"] * 4, second_nic=True) as bed,
        held(tmp_path, "profiling", *on(bed), *job, *stalling(tmp_path), "--max-restarts", 1) as launcher,
    ):
        stores = {latest(launcher.out, f"store-{part}")["host"]: f"store-{part}" for part in range(4)}
        lost = list(stores)[:2]
        if fault == "agents":
            for agent in [agent_of(launcher, stores[host]) for host in lost]:
                agent.kill()
        else:
            for host in lost:
                bed.set_link(bed.addresses.index(host), up=False, nics=[1])
        launcher.release("profiling")
        launcher.finish()
    (move,) = texts(launcher.out, "move")
    assert [host for host in bed.addresses if host in move] == sorted(lost)
    assert summary_of(launcher.out)["restarts"] == 1
    assert_as(undisturbed, launcher.out)


def test_a_run_stops_if_the_rest_cannot_hold_it(tmp_path, two_hosts, job):
    (tmp_path / "job.yaml").write_text("demands: {store: {mem: 1GB}}")
    hosts = listing(tmp_path / "hosts.txt", two_hosts, ["mem=3GB"] * 2)
    with held(
        tmp_path, "profiling", "--config", tmp_path / "job.yaml", *hosts, *job, *stalling(tmp_path)
    ) as launcher:
        agent_of(launcher, "worker-1").kill()
        printed = launcher.finish(1)
    assert "cannot go on with the other hosts" in printed and "short of memory by" in printed
    assert f"dgtp-launch --resume {launcher.out}" in printed
    assert_clean(two_hosts)


def test_a_graph_trains_on_hosts_too_small_for_equal_parts(tmp_path, four_hosts, small_job):
    graph = write_graph(tmp_path / "wide.npz", nodes=2000, width=1000)  # 8 MB
    hosts = listing(tmp_path / "hosts.txt", four_hosts, [f"mem={size}MB" for size in (8, 8, 1, 1)])
    job = [*hosts, *small_job, "--dataset", graph, "--workers", 4, "--batch-size", 8]
    assert "does not fit" in cli(*job, "--stores", "fixed", "--out", tmp_path / "fixed", status=2).stderr
    with Launcher(tmp_path / "run", *job) as launcher:
        assert "The tasks stay where they are" in launcher.finish()
    summary = summary_of(launcher.out)
    stores = [host for task, host in summary["placement"].items() if task.startswith("store")]
    assert sorted(stores) == sorted(four_hosts.addresses[:2] * 2)
    assert summary["epoch_losses"][-1] < summary["epoch_losses"][0]
    assert_clean(four_hosts)


def test_a_dgl_partition_keeps_its_parts_on_more_hosts(tmp_path, four_hosts, small_job):
    pytest.importorskip("dgl")
    config = REPOSITORY / "tests/formats/version-1/data/partitions/graph-3-e136cfe15e471106/dgl/graph.json"
    summary = train(tmp_path / "run", *on(four_hosts), *small_job, "--dataset", config, "--workers", 4)
    stores = [task for task in summary["placement"] if task.startswith("store")]
    assert len(stores) == json.loads(config.read_text())["num_parts"] == 3
