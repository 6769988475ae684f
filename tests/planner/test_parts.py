"""Parts apart from hosts: where stores go, and plans for any number of them on any hosts."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.planner.parts import parts_needed, place_parts
from dgtp_launch.planner.plan import plan_job, predict
from dgtp_launch.planner.search.start import initial_placement
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.planning.resources import Demand
from dgtp_launch.spec.shape import JobShape
from tests.planner.profiles import GIB, MBIT, NOTHING, make_hosts, make_profile

UNEVEN = make_hosts(500, 500, 100, 100)
OPTIONS = PlanOptions(search_seconds=600)


def with_memory(*gibs):
    hosts = make_hosts(*[100] * len(gibs))
    return [h.model_copy(update={"memory_bytes": gib * GIB}) for h, gib in zip(hosts, gibs, strict=True)]


@pytest.mark.parametrize(
    ("hosts", "parts", "held", "expected"),
    [
        pytest.param(UNEVEN, 4, [], [0, 1, 2, 3], id="one each"),
        pytest.param(UNEVEN[1:], 4, [{1}, {2}, {3}], [0, 0, 1, 2], id="host 0 is lost"),
        pytest.param(UNEVEN, 4, [{0}, {0, 1}, {2}, {3}], [0, 1, 2, 3], id="and returns"),
        pytest.param(UNEVEN, 4, [{0, 1}, {2}, {3}, set()], [0, 0, 1, 2], id="a slow host is no help"),
        pytest.param(UNEVEN, 4, [{1}, {0}, {3}, {2}], [1, 0, 3, 2], id="the hosts are reordered"),
        pytest.param(UNEVEN[:2], 4, [{0, 1, 2, 3}, set()], [1, 1, 0, 0], id="a host is added"),
        pytest.param(UNEVEN[1:3], 3, [{0, 1, 2}, {2}], [0, 0, 1], id="a slow host returns"),
        pytest.param(UNEVEN, 2, [], [0, 1], id="fewer parts than hosts"),
    ],
)
def test_parts_move_only_when_they_must_or_it_pays(hosts, parts, held, expected):
    assert place_parts([GIB] * parts, hosts, held) == expected


def test_no_part_is_staged_for_a_job_that_is_nearly_done():
    assert place_parts([GIB] * 4, UNEVEN[:2], [{0, 1, 2, 3}, set()], passes=0.5) == [0] * 4


def test_parts_follow_the_links():
    assert Counter(place_parts([GIB] * 12, UNEVEN)) == {0: 5, 1: 5, 2: 1, 3: 1}


@pytest.mark.parametrize(("graph_gib", "expected"), [(3, 4), (6, 5)])
def test_there_are_more_parts_only_when_equal_ones_do_not_fit(graph_gib, expected):
    assert parts_needed(graph_gib * GIB, with_memory(8, 8, 1, 1)) == expected


@settings(max_examples=60)
@given(st.lists(st.integers(1, 8), min_size=1, max_size=5), st.floats(0.05, 0.9), st.integers(0, 99))
def test_the_parts_needed_fit_whatever_the_hosts_hold(gibs, fill, seed):
    hosts, graph_bytes = with_memory(*gibs), int(fill * sum(gibs) * GIB)
    parts = parts_needed(graph_bytes, hosts)
    held = [
        np.flatnonzero(row).tolist() for row in np.random.default_rng(seed).random((len(gibs), parts)) < 0.4
    ]
    homes = place_parts([graph_bytes // parts] * parts, hosts, held)
    assert len(homes) == parts
    assert all(homes.count(host) * (graph_bytes // parts) <= gib * GIB for host, gib in enumerate(gibs))


def test_a_graph_that_cannot_fit_is_refused_with_what_is_short():
    hosts = with_memory(8, 8, 1, 1)
    with pytest.raises(InputError, match="short of memory by 2 GiB"):
        parts_needed(20 * GIB, hosts)
    with pytest.raises(InputError, match="short of memory by 2 GiB"):
        place_parts([5 * GIB] * 4, hosts)
    with pytest.raises(InputError, match=r"cannot be split.*more --parts"):
        place_parts([5 * GIB] * 3, hosts)


def test_workers_start_beside_their_parts_and_stores_take_their_room():
    shape, demands = JobShape(4, 4, 1, 1), {"store": Demand(memory_bytes=3 * GIB)}
    placement = initial_placement(shape, with_memory(8, 1, 8), demands, "colocate", 0, [2, 2, 0, 0])
    for role in ("store", "sampler", "worker"):
        assert [placement[task.name] for task in shape.tasks(role)] == [2, 2, 0, 0]
    with pytest.raises(InputError, match="host0 is short of memory by 1 GiB for its 3 stores"):
        initial_placement(shape, with_memory(8, 1, 8), demands, "colocate", 0, [2, 0, 0, 0])


def test_a_sampler_reads_every_part_on_its_host_locally():
    shape, hosts = JobShape(4, 1, 2, 1), make_hosts(100, 100)
    profile = make_profile(
        shape, hosts, store_hosts=[1, 0, 0, 0], **NOTHING | {"features": 400 * MBIT}, locality=0
    )
    prediction = predict(profile, hosts, profile.placement, OPTIONS)
    assert prediction.seconds_per_iteration == pytest.approx(1, rel=0.02)
    assert {flow.source for flow in prediction.flows if flow.kind == "features"} == {"store-0"}


@pytest.mark.parametrize(("hosts", "store_hosts"), [(UNEVEN[1:3], [0, 0, 1]), (UNEVEN, None)])
def test_a_profile_serves_fewer_or_more_hosts(hosts, store_hosts):
    shape = JobShape(3, 2, 1, 1)
    profile = make_profile(shape, UNEVEN[1:], gradients=2e7)
    plan = plan_job(profile, hosts, OPTIONS, store_hosts=store_hosts)
    assert [plan.placement[store.name] for store in shape.tasks("store")] == (store_hosts or [1, 2, 3])
    assert plan.lower_bound_seconds_per_iteration <= plan.prediction.seconds_per_iteration
    assert plan.prediction.seconds_per_iteration < plan.colocated_seconds_per_iteration
    assert plan.prediction == predict(profile, hosts, plan.placement, OPTIONS)


def test_a_host_keeps_its_speed_in_another_list():
    shape, hosts = JobShape(3, 1, 1, 1), make_hosts(100, 100, 100, cpus=1)
    costs = {"neighbours": 1e4, "store": 1e-4, "worker": 1, "speeds": [1, 1, 0.5]}
    profile = make_profile(shape, hosts, **NOTHING | costs)
    on_the_slow_one = dict.fromkeys(profile.placement, 0)
    prediction = predict(profile, [hosts[2], hosts[0]], on_the_slow_one, OPTIONS)
    assert prediction.seconds_per_iteration == pytest.approx(2, rel=0.01)


def test_parts_on_a_host_that_is_gone_must_be_placed_anew():
    with pytest.raises(InputError, match="parts on host3, which the hosts given do not include"):
        plan_job(make_profile(JobShape(4, 4, 2, 1), UNEVEN), UNEVEN[:3], OPTIONS)
