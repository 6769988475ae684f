import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.shaping.oes import HostSchedule, Link, OesSchedule

LINKS = [Link(120, 60), Link(100, 100), Link(30, 10)]


def test_a_flow_is_guaranteed_the_smaller_share_of_its_two_ends():
    schedule = OesSchedule(LINKS, {"a": (1, 0), "b": (2, 0), "c": (1, 2), "d": (0, 2), "local": (1, 1)})
    assert schedule.guaranteed() == {"a": 50, "b": 10, "c": 15, "d": 15}


def test_a_pending_message_keeps_the_flow_active_without_counting_twice():
    schedule = OesSchedule(LINKS, {"a": (1, 0), "b": (1, 0)})
    assert schedule.changes() == {"a": 100, "b": 100}
    schedule.start("a")
    schedule.start("a")
    assert schedule.changes() == {"b": 50}
    schedule.finish("a")
    assert schedule.changes() == {}
    schedule.finish("a")
    assert schedule.changes() == {"b": 100}
    with pytest.raises(ValueError, match="without having started"):
        schedule.finish("a")


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=8),
    st.lists(st.tuples(st.integers(0, 7), st.booleans(), st.booleans()), max_size=60),
)
def test_the_changes_add_up_to_the_rates_of_algorithm_1(flows, events):
    schedule = OesSchedule(LINKS, dict(enumerate(flows)))
    unfinished, rates = [], {}
    for number, finishes, asks in events:
        flow = number % len(flows)
        if finishes and flow in unfinished:
            unfinished.remove(flow)
            schedule.finish(flow)
        else:
            unfinished.append(flow)
            schedule.start(flow)
        if not asks:
            continue
        changes = schedule.changes()
        assert all(rates.get(key) != rate for key, rate in changes.items())
        rates |= changes
        expected = {}
        for key, (source, destination) in enumerate(flows):
            active = [flows[other] for other in {*unfinished, key} if len(set(flows[other])) == 2]
            if source != destination:
                expected[key] = min(
                    LINKS[source].out_bytes_per_second / sum(ends[0] == source for ends in active),
                    LINKS[destination].in_bytes_per_second / sum(ends[1] == destination for ends in active),
                )
        assert rates == expected
        assert all(rates[key] >= least for key, least in schedule.guaranteed().items())


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.permutations(range(3)), min_size=1, max_size=8),
    st.lists(st.tuples(st.integers(0, 7), st.booleans(), st.booleans()), max_size=40),
)
def test_hosts_that_report_to_each_other_reach_the_same_rates(connections, events):
    peers = [
        {n: a + b - host for n, (a, b, _) in enumerate(connections) if host in (a, b)} for host in range(3)
    ]
    hosts = [HostSchedule(LINKS, host, peers[host]) for host in range(3)]
    flows = {(n, host): (host, peer) for host in range(3) for n, peer in peers[host].items()}
    whole, active, expected, out, into = OesSchedule(LINKS, flows), set(), {}, {}, {}
    for number, side, settles in events:
        number %= len(connections)
        flow = number, connections[number][side]
        active ^= {flow}
        (whole.start if flow in active else whole.finish)(flow)
        hosts[flows[flow][1]].set_arriving(number, flow in active)
        while reports := [(host, *told) for host in range(3) for told in hosts[host].reports().items()]:
            for host, peer, report in reports:
                hosts[peer].hear(host, report)
            if not settles:
                break
        for host in range(3):
            leaving, entering = hosts[host].changes()
            out |= {(n, host): rate for n, rate in leaving.items()}
            into |= {(n, peers[host][n]): rate for n, rate in entering.items()}
        expected |= whole.changes()
        if settles:
            assert active <= out.keys() <= into.keys()
            assert out.items() <= expected.items() and into.items() <= expected.items()
