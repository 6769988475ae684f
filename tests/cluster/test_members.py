"""Losing, dropping and admitting hosts, with real agents."""

import time

import psutil
import pytest

from dgtp_launch.cluster import cluster as cluster_module
from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.connection import HostLost, HostLostError
from dgtp_launch.cluster.probing.links import measure_links
from dgtp_launch.cluster.probing.probe import probe, probe_returned
from dgtp_launch.spec.control.events import Frozen
from dgtp_launch.spec.control.legs import StopLeg
from dgtp_launch.spec.control.requests import CountGpus, ReadClock
from dgtp_launch.spec.hosts import loopback_hosts
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress
from tests.running import wait_until


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(cluster_module, "RETRY_SECONDS", 0.05)
    monkeypatch.setattr(cluster_module, "PULSE_SECONDS", 0.05)


def process_of(agent):
    agent.call(CountGpus()).result()
    return psutil.Process(agent._login.process.pid)


@pytest.mark.parametrize("victim", ["agent", "zygote"])
def test_a_death_while_a_leg_stops_is_a_lost_host(victim):
    with Cluster(loopback_hosts()[:1], Job()) as cluster:
        (agent,) = cluster.agents
        process = process_of(agent)
        (zygote,) = process.children()
        zygote.suspend()
        stopped = agent.call(StopLeg())
        for each in [process, zygote] if victim == "agent" else [zygote]:
            each.kill()
        for reply in (stopped, agent.call(ReadClock())):
            assert isinstance(reply.exception(30), HostLostError)
            assert reply.exception().host == agent.host


def test_a_dropped_host_is_not_heard_or_waited_for_and_on_loopback_not_retried():
    with Cluster(loopback_hosts()[:2], Job()) as cluster:
        kept, dropped = cluster.agents
        process_of(dropped).suspend()
        dropped._dispatch(Frozen(task="stale"))
        kept._dispatch(Frozen(task="kept"))
        cluster.drop(dropped.host)
        dropped._dispatch(Frozen(task="late"))
        assert cluster.hosts == [kept.host]
        assert len(cluster.ask_all(ReadClock())) == 1
        assert (cluster.events.get(), cluster.events.empty()) == (Frozen(task="kept"), True)
        assert not cluster._absent
        closing = time.monotonic()
    assert time.monotonic() - closing < cluster_module._CLEAN_UP_SECONDS


def test_a_host_comes_back_to_its_place_and_its_failures_until_then_disturb_nobody(lab):
    hosts = [lab.host("a"), lab.host("b")]
    with Cluster(hosts, Job()) as cluster:
        lost, other = probe(cluster, Progress())
        lab.before_login("a", "echo >>tries; exit 255")
        process_of(lost.agent).kill()
        with pytest.raises(HostLostError) as loss:
            measure_links([lost, other], Progress())
        cluster.drop(loss.value.host)
        tries = lab.home("a") / "tries"
        wait_until(lambda: tries.exists() and len(tries.read_text()) > 1)
        assert cluster.returned() == []

        lab.before_login("a", "")
        (brief,) = wait_until(cluster.returned)
        process_of(brief).kill()
        (agent,) = wait_until(lambda: [each for each in cluster.returned() if each is not brief])
        assert cluster.events.empty()
        assert probe_returned(agent, [other], Progress()).latency_seconds > 0
        cluster.admit(agent)
        assert (cluster.hosts, cluster.returned()) == (hosts, [])
        process_of(agent).kill()
        event = cluster.events.get(timeout=30)
        assert isinstance(event, HostLost)
        assert event.host == hosts[0]
