"""Stock `dgl.distributed` trains on our partition, through the benchmark's launcher."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from scripts.benchmarks.distdgl_peer import run_distdgl

pytestmark = [pytest.mark.root, pytest.mark.skipif(os.geteuid() != 0, reason="the testbed needs root")]
pytest.importorskip("dgl")

TESTBED = [sys.executable, Path(__file__).parents[2] / "scripts/testbed"]


@pytest.fixture
def train(tmp_path):
    """Runs the peer on two hosts, and afterwards checks that they are clean."""
    folder, name = tmp_path / "testbed", f"peer{os.getpid()}"
    subprocess.run([*TESTBED, "up", "--links", "1gbit,1gbit", "--dir", folder, "--name", name], check=True)
    try:
        hosts = [line.split()[0] for line in (folder / "hosts.txt").read_text().splitlines()]
        yield lambda config, **options: run_distdgl(
            hosts, folder / "ssh_config", sys.executable, config, batch_size=100, num_samplers=0, **options
        )
        for host in range(2):
            pids = subprocess.check_output(["ip", "netns", "pids", f"{name}-{host}"], text=True).split()
            assert [pid for pid in pids if "sshd" not in Path(f"/proc/{pid}/comm").read_text()] == []
            sshd = (folder / f"host{host}/sshd.pid").read_text().strip()
            assert list(Path(f"/proc/{sshd}/root/dev/shm").iterdir()) == []
    finally:
        subprocess.run([*TESTBED, "down", "--dir", folder], check=True)


def test_distdgl_learns_the_demo_from_our_files(partition_for_dgl, train):
    partition, folder = partition_for_dgl(None, 2)
    result = train(folder / partition.dgl_config, iterations=100, evaluate=True, target_accuracy=0.7)
    assert result["valid_accuracies"][-1] >= 0.7
    assert len(result["losses"]) == len(result["iteration_seconds"]) == 10 * len(result["valid_accuracies"])
    assert 0 < result["seconds_to_first_iteration"] < result["seconds_to_target"] < result["seconds_total"]
    first, second = result["hosts"].values()
    assert first["sent_bytes_per_iteration"] == pytest.approx(second["received_bytes_per_iteration"], rel=0.1)


def test_a_server_that_fails_is_named(partition_for_dgl, train):
    partition, folder = partition_for_dgl(None, 2)
    (folder / "dgl/part1/node_feat.dgl").write_bytes(b"damaged")
    with pytest.raises(RuntimeError, match=r"failed on [\d.]+\.2\. The server ended"):
        train(folder / partition.dgl_config, iterations=1, evaluate=False)
