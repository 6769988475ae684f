"""The rates that plain TCP senders reach under the product's shaping."""

import re

import pytest

from dgtp_launch.shaping.tree import BURST_SECONDS, LINK_FRACTION
from tests.shaping.traffic import (
    ENDLESS_BYTES,
    FAN_IN,
    FAN_OUT,
    LINKS_MBIT,
    MBIT,
    MIXED,
    measured,
    run_pattern,
    traffic_on,
)
from tests.testbed import testbed

pytestmark = pytest.mark.root
patterns = pytest.mark.parametrize("flows", [FAN_IN, FAN_OUT, MIXED], ids=["fan-in", "fan-out", "mixed"])


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    with testbed(tmp_path_factory.mktemp("uneven"), [f"{mbit}mbit" for mbit in LINKS_MBIT]) as bed:
        yield bed


@pytest.fixture(scope="module")
def unlimited(tmp_path_factory):
    """Only the product limits these links."""
    with testbed(tmp_path_factory.mktemp("unlimited"), ["unlimited"] * 3) as bed:
        yield bed


def within_a_tenth(fractions):
    return all(0.9 <= fraction <= 1.1 for fraction in fractions.values())


@patterns
@pytest.mark.parametrize("mode", ["tc-strict", "pacing"])
@measured
def test_each_flow_runs_at_its_oes_rate(uneven, mode, flows):
    phases = run_pattern(uneven, mode, flows)
    assert all(map(within_a_tenth, phases)), phases


@patterns
def test_the_same_check_fails_with_shaping_off(uneven, flows):
    phases = run_pattern(uneven, "off", flows)
    assert not any(map(within_a_tenth, phases)), phases


@patterns
@measured
def test_tc_gives_each_flow_its_oes_rate_and_lends_the_rest(uneven, flows):
    for fractions in run_pattern(uneven, "tc", flows):
        assert min(fractions.values()) >= 0.9, fractions
        assert max(fractions.values()) > 1.3, fractions


def fractions_beside_a_greedy_flow(bed, mode):
    # The first fills any queue it meets; the second has a small window, so a shared queue slows it.
    options = {0: {"congestion": "reno"}, 1: {"congestion": "reno", "buffer_bytes": 32_768}}
    with traffic_on(bed, mode, LINKS_MBIT[:3], [(2, 0), (2, 1)], socket_options=options) as traffic:
        traffic.start()
        return traffic.fractions_of_oes().values()


@measured
def test_tc_protects_a_flow_with_a_small_window(uneven):
    assert min(fractions_beside_a_greedy_flow(uneven, "tc")) >= 0.9


def test_plain_tcp_starves_that_flow(uneven):
    """One try: a stall lowers rates, so more tries would only help this pass. It cannot raise the other's."""
    starved, greedy = sorted(fractions_beside_a_greedy_flow(uneven, "off"))
    assert starved < 0.9 < 1.1 < greedy


@pytest.mark.parametrize("flows", [[(0, 1), (0, 2)], [(1, 0), (2, 0)]], ids=["egress", "ingress"])
@measured
def test_an_urgent_flow_goes_first_and_the_other_does_not_starve(unlimited, flows):
    with traffic_on(unlimited, "tc", [50, 200, 200], flows, urgent=[1]) as traffic:
        traffic.start()
        rates = traffic.measure()
    assert 40 * MBIT < rates[1] < 50 * MBIT
    assert 1 * MBIT < rates[0] < 10 * MBIT


@pytest.mark.parametrize("mbit", [10, 1000])
@measured
def test_tc_holds_both_directions_to_the_link_and_counts_their_bytes(unlimited, mbit):
    with traffic_on(unlimited, "tc", [mbit, 4 * mbit, 4 * mbit], [(0, 1), (2, 0)]) as traffic:
        traffic.start()
        rates = traffic.measure()
        before = traffic.progress()
        counters = dict(traffic.nodes[0]("counters"))
        after = traffic.progress()
        statistics = unlimited.run(0, "tc", "-s", "qdisc", "show")
    assert all(0.85 < rate / (mbit * MBIT) < 1.02 for rate in rates.values()), rates
    for flow, counted in ((0, counters[0][0]), (1, counters[1][1])):
        assert 0.99 * before[flow][1] < counted * traffic.payload_fraction < 1.1 * after[flow][1]
    assert counters[0][1] == counters[1][0] == 0  # acknowledgements skip the classes
    assert set(re.findall(r"dropped (\d+)", statistics)) == {"0"}


@measured
def test_unrelated_transfers_on_the_same_device_are_not_limited(unlimited):
    with traffic_on(unlimited, "tc", [10, 10], [(0, 1), (1, 0)]) as traffic:
        traffic.start()
        for flow, (source, destination) in {7: (0, 1), 8: (1, 0)}.items():
            traffic.connect(flow, source, destination, {})  # to the very port that the job's flows use
            traffic.nodes[source]("pace", flow, 300 * MBIT)
            traffic.nodes[source]("send", flow, ENDLESS_BYTES)
        rates = traffic.measure()
    assert max(rates[0], rates[1]) < 10.5 * MBIT
    assert min(rates[7], rates[8]) > 200 * MBIT


def bits_per_second(text):
    number, prefix = re.fullmatch(r"([\d.]+)([KMGT]?)bit", text).groups()
    return float(number) * 1000 ** " KMGT".index(prefix or " ")


@pytest.mark.parametrize("mbit", [10, 1000, 40_000, 100_000])
def test_the_kernel_holds_the_right_rates_and_bursts(unlimited, mbit):
    with traffic_on(unlimited, "tc-strict", [mbit, mbit], [(0, 1)]) as traffic:
        traffic.nodes[0]("set_rates", [(0, 0.5 * mbit * MBIT)], [(0, 0.75 * mbit * MBIT)])
        traffic.nodes[0]("counters")  # waits for the update
        ifb = re.search(r"dgtp-in\w+", unlimited.run(0, "ip", "link"))[0]
        listings = [unlimited.run(0, "tc", "-d", "class", "show", "dev", name) for name in ("eth0", ifb)]
    for listing, fraction in zip(listings, (0.5, 0.75), strict=True):
        found = re.findall(r"rate (\S+) ceil (\S+) linklayer ethernet burst (\d+)(K?)b", listing)
        assert [bits_per_second(rate) for rate, *_ in found] == pytest.approx(
            [LINK_FRACTION * mbit * 1e6, fraction * mbit * 1e6], rel=0.001
        )
        for rate, ceil, burst, kilo in found:
            assert rate == ceil
            assert int(burst) * 1024 ** len(kilo) > 0.95 * BURST_SECONDS * bits_per_second(rate) / 8


@measured
def test_ipv6_is_shaped_in_both_directions(tmp_path):
    with (
        testbed(tmp_path, ["unlimited"] * 3, ipv6=True) as bed,
        traffic_on(bed, "auto", [30, 100, 100], [(0, 1), (2, 0)]) as traffic,
    ):
        traffic.start()
        fractions = traffic.fractions_of_oes()
        counters = dict(traffic.nodes[0]("counters"))
    assert counters[0][1] == counters[1][0] == 0  # acknowledgements skip the classes
    assert traffic.modes == ("tc",) * 3
    assert within_a_tenth(fractions), fractions
