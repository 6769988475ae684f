"""Accounts with and without the right to shape, and what the helper refuses."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.shaping.traffic import MBIT, NodeError, eventually, measured, node_on, traffic_on
from tests.testbed import testbed

pytestmark = pytest.mark.root
HELPER = Path(sys.executable).with_name("dgtp-shape")


@pytest.mark.parametrize(
    ("login", "mode", "ipv6"), [("sudo", "tc", False), ("sudo", "tc", True), ("plain", "pacing", False)]
)
@measured
def test_an_ordinary_account_is_shaped(tmp_path, login, mode, ipv6):
    with testbed(tmp_path, "unlimited,unlimited", login=login, ipv6=ipv6) as bed:
        with traffic_on(bed, "auto", [40, 40], [(0, 1)]) as traffic:
            traffic.start()
            assert traffic.fractions_of_oes()[0] == pytest.approx(1, abs=0.1)
        assert traffic.modes == (mode, mode)


def test_a_helper_started_through_sudo_leaves_nothing(tmp_path):
    with testbed(tmp_path, "unlimited", login="sudo") as bed:
        with node_on(bed, 0) as node:
            assert node("rights") == [True, "tc is allowed on eth0, through sudo."]
            node("open", "tc", MBIT)
            os.kill(node("pids")[0], signal.SIGKILL)
        assert eventually(lambda: bed.leftovers() == [])


def test_without_the_administrators_copy_sudo_is_tried_only_for_tc_by_name(tmp_path):
    with testbed(tmp_path, "unlimited", login="plain") as bed, node_on(bed, 0) as node:
        assert node("rights")[0] is False
        assert node("remove_leftovers") == []
        mode, reason = node("open", "auto", MBIT)
        assert (mode, bed.sudo_attempts()) == ("pacing", [])
        assert "sudo was not tried" in reason
        with pytest.raises(NodeError, match=r"InputError: --shaping tc-strict cannot.*sudoers line"):
            node("open", "tc-strict", MBIT)
        assert len(bed.sudo_attempts()) == 1
        with (tmp_path / "etc/host0/sudoers").open("a") as sudoers:
            sudoers.write(f'dgtp-test ALL=(root) NOPASSWD: {HELPER} ""\n')
        assert node("open", "tc", MBIT)[0] == "tc"


@pytest.mark.parametrize(
    ("options", "mode"),
    [
        ("--reuid=dgtp-test --inh-caps=+net_admin --ambient-caps=+net_admin", "tc"),
        ("--bounding-set=-net_admin", "pacing"),  # root in a container
    ],
)
def test_the_capability_decides_and_not_the_user_id(tmp_path, options, mode):
    with (
        testbed(tmp_path, "unlimited", login="plain") as bed,
        node_on(bed, 0, "setpriv", *options.split()) as node,
    ):
        assert node("open", "auto", MBIT)[0] == mode


def test_through_sudo_another_users_connection_cannot_be_shaped(tmp_path):
    with (
        testbed(tmp_path, "unlimited,unlimited", login="sudo") as bed,
        traffic_on(bed, "tc", [10, 10], [(0, 1)]) as traffic,
        node_on(bed, 0, "env") as root,
    ):
        (own,) = traffic.connections[0]
        roots_port = root("connect", 1, own["remote_address"], own["remote_port"], {})
        with pytest.raises(NodeError, match="only one's own"):
            traffic.nodes[0]("set_connections", [own | {"local_port": roots_port}])


def test_through_sudo_a_closed_connections_filters_go_and_do_not_slow_the_ports_next_user(tmp_path):
    def filters():
        listings = "tc filter show dev eth0; tc filter show dev eth0 ingress; tc filter show dev $0"
        ifb = re.search(r"dgtp-in\w+", bed.run(0, "ip", "link"))[0]
        return len(re.findall(r"flowid d679:\d", bed.run(0, "sh", "-c", listings, ifb)))

    with (
        testbed(tmp_path, "unlimited,unlimited", login="sudo") as bed,
        traffic_on(bed, "tc", [1, 1000], [(0, 1), (0, 1)]) as traffic,
        node_on(bed, 0, "env") as root,
    ):
        user, peer = traffic.nodes
        closed, _ = traffic.connections[0]
        assert filters() == 6
        user("reset", 0)
        assert eventually(lambda: filters() == 3)

        root("connect", 7, closed["remote_address"], closed["remote_port"], {"port": closed["local_port"]})
        peer("accept", 7)
        root("send", 7, 100_000)
        traffic.start({1: 20_000})
        assert eventually(lambda: dict(peer("progress")[1]) == {0: 0, 1: 20_000, 7: 100_000})
        counted = dict(user("counters"))
        assert counted[0][0] < 1000 < 20_000 < counted[1][0]

        user("stall_helper")
        user("reset", 1)
        assert eventually(lambda: filters() == 0)


def test_the_helper_refuses_bad_requests_and_carries_on(tmp_path):
    with testbed(tmp_path, "unlimited,unlimited") as bed:
        rates = {"in_bytes_per_second": 1e6, "out_bytes_per_second": 1e6}
        opening = {
            "command": "open",
            "interface": "eth0",
            "address": bed.addresses[0],
            "strict": True,
            **rates,
        }
        good = {
            "id": 1,
            "local_port": 9,
            "remote_address": bed.addresses[1],
            "remote_port": 9,
            "urgent": False,
        }
        good |= rates

        def connections(*entries):
            return {"command": "connections", "connections": entries}

        exchanges = [
            ([], "command is missing"),
            ({"command": "opne"}, "no command"),
            ({"command": "hello", "version": 0}, "another version"),
            ({"command": "counters"}, "No device is open"),
            (opening | {"interface": "eth0; true"}, "cannot be the name"),
            (opening | {"address": "gpu3"}, "not an IP address"),
            (opening | {"in_bytes_per_second": float("nan")}, "must be from"),
            (opening, "ifb"),
            (opening, "open already"),
            (connections(good | {"local_port": 70000}), "must be from"),
            (connections(good | {"remote_port": True}), "not of type int"),
            (connections(good | {"remote_address": "::1"}), "not an IPv4 address"),
            (connections(good, good), "same id"),
            (connections(*[good] * 4001), "tc can shape 4000"),
            (connections(good | {"remote_address": f"::ffff:{bed.addresses[1]}"}), "null"),
            ({"command": "rates", "out": {"2": 5}, "in": {}}, "no connection 2"),
            ({"command": "rates", "out": {"1": -5}, "in": {}}, "must be from"),
            ({"command": "rates", "out": {"1": 0}, "in": {"1": 1e13}}, "null"),
        ]
        lines = ["{", *(json.dumps(request) for request, _ in exchanges)]
        done = subprocess.run(
            bed.root_command(0, HELPER), input="\n".join(lines), capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        expected = ["not a line of JSON", *(words for _, words in exchanges)]
        for reply, words in zip(done.stdout.splitlines(), expected, strict=True):
            assert words in reply
        assert bed.leftovers() == []
