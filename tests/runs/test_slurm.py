"""Runs under a real slurmctld with three slurmd, without sshd and without root. All share one cluster."""

import json
import os
import re
import shutil
import subprocess
import time

import numpy as np
import pytest

from tests.running import REPOSITORY, assert_clean, records, summary_of, train, wait_until
from tests.slurm_testbed import slurm_testbed

pytestmark = pytest.mark.root
EXAMPLE = REPOSITORY / "examples/train.sbatch"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with slurm_testbed(tmp_path_factory.mktemp("slurm"), "1gbit,1gbit,500mbit") as bed:
        yield bed


@pytest.fixture
def bed(cluster):
    yield cluster
    cluster.cancel_all()


class Batch:
    """A job of the example script."""

    def __init__(self, bed, options, flags):
        self.bed, self.id = bed, bed.run("sbatch", "--parsable", *options, EXAMPLE, *flags).stdout.strip()
        self.out = bed.home / "runs" / self.id

    @property
    def printed(self):
        log = self.bed.home / f"slurm-{self.id}.out"
        return log.read_text() if log.exists() else ""

    @property
    def state(self):
        time.sleep(0.2)
        return self.bed.states().get(self.id)

    def wait_for(self, condition):
        def holds():
            is_queued = self.state
            outcome = condition()
            assert outcome or is_queued, self.printed
            return outcome

        return wait_until(holds, 240)

    def await_epoch_after(self, words):
        self.wait_for(lambda: words in self.printed and "Epoch " in self.printed.rpartition(words)[2])

    def await_end(self):
        self.wait_for(lambda: not self.state)
        assert "Traceback" not in self.printed, self.printed

    def start_again(self, nodes):
        """Slurm would hold a requeued job back for two minutes."""
        self.wait_for(lambda: self.state == "PENDING")
        assert summary_of(self.out)["status"] == "interrupted"
        assert_clean(self.bed)
        time.sleep(1)  # a node refuses a job that starts in the second in which it ended
        self.bed.run("scontrol", "update", f"JobId={self.id}", f"ReqNodeList={nodes}", "StartTime=now")


def losses(out):
    return [record["loss"] for record in records(out, "iteration")]


def test_salloc_and_the_example_train_at_once_on_the_same_nodes_and_leave_nothing(bed, graph):
    cora = REPOSITORY / os.environ.get("DGTP_TEST_GRAPHS", "../shared/graphs") / "cora.npz"
    flags = ["--dataset", bed.give(cora if cora.exists() else graph)]
    batch = Batch(bed, [], flags)
    command = bed.command("salloc", "-N3", "dgtp-launch", *flags, "--out", "allocated")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as salloc:
        batch.wait_for(lambda: all(len(bed.scratch_folders(node)) == 2 for node in bed.nodes))
        printed = salloc.communicate(timeout=700)[0]
    assert salloc.returncode == 0, printed
    batch.await_end()
    assert_clean(bed)
    for out in (bed.home / "allocated", batch.out):
        summary = summary_of(out)
        assert (summary["status"], summary["restarts"]) == ("done", 0)
        assert summary["shaping"] == dict.fromkeys(bed.nodes, "pacing")
        assert {record["host"] for record in records(out, "task")} == set(bed.nodes)
        assert summary["test_score"] > 0.6
        assert (out / "model.pt").stat().st_uid != 0
    # Each run's plan rounds in its own way, which adds up over the epochs.
    assert losses(batch.out)[:9] == pytest.approx(losses(bed.home / "allocated")[:9], rel=1e-3)

    bed.run("salloc", "-N2", "dgtp-launch", "predict", batch.out, "--out", "all.npz")
    assert len(np.load(bed.home / "all.npz")["node_ids"]) == len(np.load(bed.home / flags[1])["label"])
    assert_clean(bed)


def test_a_job_that_is_requeued_and_loses_a_node_has_the_undisturbed_losses(bed, graph, tmp_path):
    flags = ["--parts", 2, "--workers", 2, "--batch-size", 8, "--hidden", 16, "--fanout", "3,3"]
    flags += ["--optimizer", "sgd", "--lr", 0.01, "--profile-iterations", 6, "--search-seconds", 1]
    endless = ["--dataset", bed.give(graph), *flags, "--epochs", 100_000]
    batch = Batch(bed, ["--nodes=2", "--nodelist=node0,node1"], endless)
    batch.await_epoch_after("on node0, node1.")
    bed.run("scancel", "--batch", "--signal=USR2", batch.id)  # as --signal=B:USR2 does
    batch.start_again("node1,node2")

    batch.await_epoch_after("on node1, node2.")
    # The last node has no disk, so it reads its part where the launcher wrote it.
    (local,), (shared,) = map(bed.scratch_folders, ("node1", "node2"))
    assert not local.is_relative_to(bed.home) and not any(path.is_symlink() for path in local.iterdir())
    assert any(path.resolve().is_relative_to(shared.parent / "partitions") for path in shared.iterdir())
    bed.run("scancel", "--signal=USR2", batch.id)  # without B:, it goes to the steps alone
    batch.start_again("node0,node2")

    batch.await_epoch_after("on node0, node2.")
    bed.administer("scontrol", "update", "NodeName=node2", "State=DOWN", "Reason=test")
    try:
        batch.await_epoch_after("Going on with the other hosts")
        bed.run("scancel", batch.id)
        batch.await_end()
    finally:
        bed.administer("scontrol", "update", "NodeName=node2", "State=RESUME")
    # Slurm killed the lost node's agent outright, so its folder waits for the next agent there.
    wait_until(lambda: bed.leftovers() == bed.scratch_folders("node2"), 30)
    bed.run("salloc", "--nodelist=node2", "dgtp-launch", "clean", "--connect", "slurm")
    assert_clean(bed)
    assert re.findall(r"Stopped by (\w+)", batch.printed) == ["SIGUSR2", "SIGUSR2", "SIGTERM"]
    assert batch.printed.count("Saving a checkpoint") == 3
    assert summary_of(batch.out)["restarts"] == 1

    epochs = len(records(batch.out, "epoch")) + 1
    # Batches follow the partition, and METIS need not cut a graph in the same way twice.
    shutil.copytree(bed.home / ".cache/dgtp-launch/partitions", tmp_path / "data/partitions")
    calm = ["--dataset", graph, "--data-dir", tmp_path / "data", *flags, "--epochs", epochs, "--skip-test"]
    train(tmp_path / "calm", *calm)
    disturbed = losses(batch.out)
    assert disturbed == pytest.approx(losses(tmp_path / "calm")[: len(disturbed)], rel=1e-3)


def test_check_shows_what_was_granted_whatever_the_jobs_tasks(bed):
    asked = ["-N2", "--ntasks=3", "--mem-per-cpu=700M", "--gpus-per-task=1"]
    rows = json.loads(bed.run("salloc", *asked, "dgtp-launch", "check", "--json").stdout)["hosts"]
    cores = len(os.sched_getaffinity(0))
    found = sorted((row["cpus"], row["memory_bytes"] >> 20, row["srun"], row["tc"]) for row in rows)
    assert found == [(1, 700, True, False), (min(2, cores), 1400, True, False)]
    assert_clean(bed)


def test_a_step_sees_all_the_gpus_granted_on_its_node_and_no_other(bed):
    asking = """if True:
        from dgtp_launch.cluster.cluster import Cluster, Job
        from dgtp_launch.cluster.slurm.allocation import granted_hosts
        from dgtp_launch.spec.control.requests import CountGpus
        with Cluster(granted_hosts(), Job()) as cluster:
            print(*sorted(reply.visible for reply in cluster.ask_all(CountGpus())))
    """
    assert bed.run("salloc", "-N2", "--gpus=3", "python", "-c", asking).stdout.split() == ["0", "0,1"]
