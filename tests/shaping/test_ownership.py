"""Shaping touches nothing of anybody else's, and leaves nothing of its own."""

import os
import signal
import subprocess

import pytest

from tests.shaping.traffic import MBIT, NodeError, eventually, node_on, traffic_on
from tests.testbed import testbed

pytestmark = pytest.mark.root
LINK = 100 * MBIT


@pytest.fixture
def bed(tmp_path):
    with testbed(tmp_path, "unlimited,unlimited", second_nic=True) as hosts:
        yield hosts


def qdiscs(bed):
    return bed.run(0, "tc", "qdisc", "show")


def shaping_left(bed):
    return [line for line in bed.leftovers() if ": process " not in line]


def abandon_shaping(bed, interface):
    """Kill a helper and its agent, as a crash of both would."""
    with node_on(bed, 0) as node:
        node("open", "tc", LINK, interface)
        node("set_connections", [connection(bed, 0)])
        agent, (helper,) = node("pids")
        os.kill(helper, signal.SIGKILL)
        os.kill(agent, signal.SIGKILL)
    assert f"htb d679: dev {interface}" in qdiscs(bed)


def connection(bed, number):
    rates = {"out_bytes_per_second": 1e5, "in_bytes_per_second": 0}
    ends = {"local_port": 2000 + number, "remote_address": bed.addresses[1], "remote_port": 2000}
    return {"id": number, "urgent": False, **ends, **rates}


@pytest.mark.parametrize("qdisc", ["root handle 1: htb default 5", "root pfifo", "ingress", "clsact"])
def test_an_administrators_qdisc_is_never_replaced(bed, qdisc):
    bed.run(0, "tc", "qdisc", "add", "dev", "eth0", *qdisc.split())
    with node_on(bed, 0) as node:
        mode, reason = node("open", "auto", LINK)
        assert mode == "pacing"
        assert "eth0 already has a qdisc" in reason
        assert node("rights") == [False, reason]
        with pytest.raises(NodeError, match=r"InputError: --shaping tc cannot.*--shaping pacing"):
            node("open", "tc", LINK)
    (left,) = shaping_left(bed)
    assert ("htb 1:" if "htb" in qdisc else qdisc.split()[-1]) in left


def test_what_an_administrator_adds_during_a_run_survives_it(bed):
    with node_on(bed, 0) as node:
        node("open", "tc", LINK)
        node("set_connections", [connection(bed, 0)])
        bed.run(0, "tc", *["qdisc", "replace", "dev", "eth0", "root", "handle", "7:", "pfifo"])
        bed.run(0, "sh", "-c", "tc filter add dev eth0 ingress prio 9 u32 match u32 0 0 flowid 1:1")
        with pytest.raises(NodeError, match="removed the job's tc classes"):
            node("counters")
    assert [line.split()[2] for line in shaping_left(bed)] == ["pfifo", "ingress"]
    filters = bed.run(0, "tc", "filter", "show", "dev", "eth0", "ingress")
    assert "pref 9" in filters
    assert "mirred" not in filters


def test_of_two_jobs_that_race_for_a_device_one_shapes_it(bed):
    with node_on(bed, 0) as first, node_on(bed, 0) as second:
        for node in (first, second):
            node.ask("open", "auto", LINK)
        answers = {node: node.answer() for node in (first, second)}
        loser, winner = sorted(answers, key=answers.get)
        assert (answers[loser][0], answers[winner][0]) == ("pacing", "tc")
        assert "Another job" in answers[loser][1]
        assert loser("remove_leftovers") == []
        loser("close")
        winner("set_connections", [connection(bed, 0)])
        assert winner("counters") == [[0, [0, 0]]]
    assert bed.leftovers() == []


def test_a_job_that_is_starting_is_not_taken_for_a_leftover(bed):
    with node_on(bed, 0) as node:
        assert node("open_amid_a_search_for_leftovers", LINK) == []
        assert "htb d679: dev dgtp-in" in qdiscs(bed)


def test_shaping_works_while_other_devices_come_and_go(bed):
    bed.run(0, "sh", "-ec", "for n in $(seq 60); do ip link add idle$n type ifb; done")
    churn = "while read -t 0.001 -r; [ $? -gt 128 ]; do ip link add brief type ifb; ip link del brief; done"
    with (
        subprocess.Popen(bed.root_command(0, "bash", "-c", churn), stdin=subprocess.PIPE) as until_closed,
        node_on(bed, 0) as node,
    ):
        for _ in range(5):
            assert "ingress through IFB" in node("open", "auto", LINK)[1]
            node("close")
        assert until_closed.poll() is None
    assert [line for line in bed.leftovers() if "idle" not in line] == []


def test_checking_the_rights_changes_nothing(bed):
    before = qdiscs(bed)
    with node_on(bed, 0) as node:
        assert node("rights") == [True, "tc is allowed on eth0."]
        assert "no network device eth7" in node("rights", "eth7")[1]
        assert qdiscs(bed) == before


def test_a_killed_agent_leaves_no_shaping_though_its_forked_task_lives(bed):
    with node_on(bed, 0) as node:
        node("open", "tc-strict", LINK)
        task = node("fork_task")
        assert shaping_left(bed)
        os.kill(node("pids")[0], signal.SIGKILL)
        assert eventually(lambda: not shaping_left(bed))
        os.kill(task, signal.SIGKILL)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP], ids=["TERM", "HUP"])
def test_a_signalled_helper_undoes_its_shaping(bed, number):
    with node_on(bed, 0) as node:
        node("open", "tc", LINK)
        os.kill(node("pids")[1][0], number)
        assert eventually(lambda: not shaping_left(bed))
        with pytest.raises(NodeError, match="has ended"):
            node("counters")


def test_closing_cleans_up_after_a_killed_helper(bed):
    with node_on(bed, 0) as node:
        node("open", "tc", LINK)
        os.kill(node("pids")[1][0], signal.SIGKILL)
        node("close")
        assert shaping_left(bed) == []


def test_leftovers_on_any_device_are_removed_and_nothing_else(bed):
    abandon_shaping(bed, "eth1")
    bed.run(0, "sh", "-ec", "ip link add theirs type ifb; tc qdisc add dev theirs root handle 1: htb")
    with node_on(bed, 0) as node:
        assert node("rights", "eth1")[0]
        removed = node("remove_leftovers")
    assert removed[0::2] == ["ingress qdisc on eth1", "HTB qdisc on eth1"]
    assert removed[1].startswith("IFB device dgtp-in")
    assert ["theirs" in line for line in shaping_left(bed)] == [True, True]


@pytest.mark.parametrize(("mode", "interface"), [("tc", "eth0"), ("tc", "eth1"), ("off", "eth0")])
def test_the_next_run_removes_leftovers(bed, mode, interface):
    abandon_shaping(bed, interface)
    with node_on(bed, 0) as node:
        assert node("open", mode, LINK)[0] == mode
    assert shaping_left(bed) == []


def test_a_new_placement_replaces_hundreds_of_classes(bed):
    with traffic_on(bed, "tc", [100, 100], [(0, 1)]) as traffic:
        node = traffic.nodes[0]
        node("set_connections", [connection(bed, number) for number in range(300)])
        assert len(node("counters")) == 300
        node("set_connections", traffic.connections[0])
        traffic.start({0: 1_000_000})
        traffic.finish(0, 1_000_000)
        ((_, (out_bytes, _)),) = node("counters")
        assert bed.run(0, "tc", "class", "show", "dev", "eth0").count("class htb") == 2
    assert 1_000_000 < out_bytes < 1_100_000


def test_auto_falls_back_at_a_limit_of_tc_and_returns_to_tc_when_it_can(bed):
    too_many = [connection(bed, number) for number in range(4001)]
    with node_on(bed, 0) as node:
        opened = node("open", "auto", LINK)
        assert node("set_connections", too_many[:2]) == opened
        reason = "This host has 4001 connections, and tc can shape 4000."
        assert (node("set_connections", too_many), node("counters")) == (["pacing", reason], [])
        assert node("set_connections", too_many[:2]) == opened

        os.kill(node("pids")[1][0], signal.SIGKILL)
        assert node("counters") == []
        assert node("set_connections", too_many[:2])[0] == "pacing"
        assert shaping_left(bed) == []

        node("open", "tc", LINK)
        with pytest.raises(NodeError, match=r"tc can shape 4000.*--shaping pacing"):
            node("set_connections", too_many)
