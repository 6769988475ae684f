"""The agents reach Algorithm 1's rates among themselves."""

import socket
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from dgtp_launch.cluster.agent.rates import HostRates
from dgtp_launch.spec.control.connections import FollowFlows, Forged
from dgtp_launch.spec.pairs import Pair
from tests.running import wait_until

LINKS = [(120, 120), (100, 100), (30, 30)]
PAIRS = [Pair(0, "sync", ("0", "1")), Pair(1, "sync", ("0", "1")), Pair(2, "sync", ("0", "2"))]


@pytest.fixture
def agents(request):
    """Three on loopback. Each has one task, named for its host."""
    leg = SimpleNamespace(
        pairs=PAIRS,
        placement={str(host): host for host in range(3)},
        is_local=lambda _: False,
        tasks_on=lambda host: [str(host)],
        addresses=["127.0.0.1"] * 3,
        token="5a" * 32,
    )
    seen = SimpleNamespace(out={}, into={}, faults=[], hosts=[])

    def tell(order):
        seen.out |= {(int(order.to), pair): 2 * rate for pair, rate in order.rates.items()}

    with ExitStack() as stack:
        for host in range(3):

            def hold(out, into, host=host):
                seen.out |= {(host, pair): rate for pair, rate in out.items()}
                seen.into |= {(host, pair): rate for pair, rate in into.items()}

            order = FollowFlows(mode=getattr(request, "param", "pacing"), links=LINKS, payload_share=0.5)
            rates = HostRates(leg, host, order, tell, hold, seen.faults.append)
            seen.hosts.append(stack.enter_context(closing(rates)))
        for rates in seen.hosts:
            rates.start([each.port for each in seen.hosts])
        yield seen


def await_rates(rates, expected):
    wait_until(lambda: rates.items() >= expected.items(), 10)


@pytest.mark.parametrize("agents", ["pacing", "tc-strict"], indirect=True)
def test_senders_follow_the_flows_at_both_their_ends(agents):
    assert agents.out == {(0, 0): 100, (0, 1): 100, (0, 2): 30, (1, 0): 100, (1, 1): 100, (2, 2): 30}
    for pair in range(3):
        agents.hosts[0].flow_changed(pair, True)
    await_rates(agents.out, {(1, 0): 40, (1, 1): 40, (2, 2): 30})
    agents.hosts[0].flow_changed(2, False)  # host 1 has no part in that flow
    await_rates(agents.out, {(1, 0): 50, (1, 1): 50})
    if agents.into:
        await_rates(agents.into, {(0, 0): 50, (0, 1): 50, (0, 2): 30})
    assert agents.faults == []


def test_a_stranger_is_hung_up_on_and_changes_nothing(agents):
    before = dict(agents.out)
    with socket.create_connection(("127.0.0.1", agents.hosts[1].port), 10) as stranger:
        stranger.sendall(stranger.recv(32) + bytes(32))
        assert stranger.recv(1) == b""
    assert (agents.out, agents.faults) == (before, [])


def test_a_report_that_does_not_bear_the_seal_is_a_fault(agents, monkeypatch):
    agents.hosts[0].flow_changed(0, True)
    agents.hosts[0].flow_changed(1, True)
    await_rates(agents.out, {(1, 0): 50})
    monkeypatch.setattr("dgtp_launch.tasks.transport.seal.Seal.seal", lambda _, plain: plain + bytes(16))
    agents.hosts[0].flow_changed(1, False)
    wait_until(lambda: Forged(task="1", peer="0") in agents.faults, 10)
    assert agents.out[1, 0] == 50
