"""Real sshds and links: a jump host, links that change, and hosts that cannot reach each other."""

import re
import shlex
import sys

import pytest

from dgtp_launch.cluster.checkup import check_hosts
from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.connection import HostLostError
from dgtp_launch.cluster.probing.links import measure_links
from dgtp_launch.cluster.probing.probe import probe, resources_of
from dgtp_launch.cluster.rates import open_shaping
from dgtp_launch.spec.control.requests import ReadClock
from dgtp_launch.spec.hosts import read_hosts
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress
from tests.cluster.stand_ins import without_torch
from tests.running import assert_clean
from tests.shaping.traffic import MBIT, measured
from tests.testbed import testbed

pytestmark = pytest.mark.root


def quick_hosts(bed, load_seconds=0):
    """Real agents, whose zygotes import no torch."""
    python, folder = bed.directory / "python", without_torch(bed.directory / "path", load_seconds)
    python.write_text(
        f'#!/bin/sh\nPYTHONPATH={shlex.quote(str(folder))} exec {shlex.quote(sys.executable)} "$@"\n'
    )
    python.chmod(0o755)
    hosts = [host.model_copy(update={"python": str(python)}) for host in read_hosts(bed.hosts_file)]
    return hosts, Job(hosts=bed.hosts_file, ssh_config=bed.ssh_config)


@pytest.mark.thorough
def test_sixteen_hosts_behind_a_jump_host_start_ten_times_of_ten(tmp_path):
    with testbed(tmp_path, ["unlimited"] * 16, jump_host=True) as bed:
        hosts, job = quick_hosts(bed, load_seconds=600)  # we hang up before that
        for _ in range(10):
            with Cluster(hosts, job) as cluster:
                assert len(cluster.ask_all(ReadClock())) == 16
        assert (tmp_path / "jump/sshd.log").read_text().count("Accepted publickey") == 160
        assert_clean(bed)


@measured
def test_a_link_that_drops_is_measured_through_our_shaping_and_slows_no_other(tmp_path):
    def megabits():
        measure_links(probed, Progress())
        open_shaping(probed, "tc")
        return [
            rate / MBIT for host in probed for rate in (host.in_bytes_per_second, host.out_bytes_per_second)
        ]

    with testbed(tmp_path, "500mbit,500mbit,100mbit") as bed, Cluster(*quick_hosts(bed)) as cluster:
        probed = probe(cluster, Progress())
        open_shaping(probed, "tc")
        bed.set_rate(1, "20mbit")
        assert megabits() == pytest.approx([500, 500, 20, 20, 100, 100], rel=0.15)
        trunk = re.search(r" rate (\d+)([KM])bit", bed.run(1, "tc", "class", "show", "dev", "eth0"))
        assert int(trunk[1]) / {"K": 1000, "M": 1}[trunk[2]] == pytest.approx(20, rel=0.2)
        bed.set_rate(1, "500mbit")
        assert megabits() == pytest.approx([500, 500, 500, 500, 100, 100], rel=0.15)


def test_latency_is_between_hosts_and_not_to_the_launcher(tmp_path):
    with testbed(tmp_path, "1gbit,1gbit", delay=5) as bed, Cluster(*quick_hosts(bed)) as cluster:
        for host in resources_of(probe(cluster, Progress())):
            assert 0.019 < host.latency_seconds < 0.039  # the launcher is half as far


def test_a_host_that_only_ssh_reaches_is_found_though_its_bandwidth_is_stated(tmp_path):
    with testbed(tmp_path, ["1gbit"] * 3, second_nic=True) as bed:
        hosts, job = quick_hosts(bed)
        with Cluster(hosts, job) as cluster:
            probed = probe(cluster, Progress())
            for index, other in ((0, 2), (1, 2), (2, 0), (2, 1)):
                bed.run(index, "ip", "route", "add", "prohibit", hosts[other].addr)
            with pytest.raises(HostLostError) as loss:
                measure_links(probed, Progress())
            assert loss.value.host == hosts[2]
        for row in check_hosts(hosts, job, Progress())[:2]:
            (problem,) = row["problems"]
            assert (
                f"{row['name']} cannot reach {hosts[2].name} at {hosts[2].addr} (Permission denied). "
                in problem
            )
