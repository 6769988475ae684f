"""Checkpoints, validation, the CPU cost of traffic, latency and the warm-up, worked out by hand."""

import numpy as np
import pytest

from dgtp_launch.planner.plan import plan_job, predict
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.planning.profile import EpochCosts
from dgtp_launch.spec.shape import JobShape
from tests.planner.profiles import MBIT, NOTHING, make_hosts, make_profile

OPTIONS = PlanOptions(search_seconds=600, priority=True)


def profiled(shape, hosts, fields, **costs):
    return make_profile(shape, hosts, **NOTHING | costs).model_copy(update=fields)


def all_on(host, profile):
    return {task: its if task.startswith("store") else host for task, its in profile.placement.items()}


def test_checkpoints_keep_a_server_off_a_slow_link():
    """Cora's figures: 868,000 parameters with Adam's two moments, every three iterations."""
    hosts, checkpoint_bytes = make_hosts(240, 60, 120), 3 * 4 * 868_000
    epoch = EpochCosts(iterations=3, checkpoint_bytes=checkpoint_bytes)
    profile = profiled(JobShape(3, 3, 1, 1), hosts, {"epoch": epoch}, gradients=4 * 868_000, worker=0.03)
    slowest = predict(profile, hosts, all_on(1, profile), OPTIONS)
    assert slowest.seconds_per_iteration == pytest.approx(checkpoint_bytes / 3 / (60 * MBIT), rel=0.02)
    assert "60 Mbit/s link out of host1" in slowest.bottleneck
    assert "mostly checkpoints" in slowest.bottleneck
    assert plan_job(profile, hosts, OPTIONS).placement["ps-0"] == 0
    hosts[1] = hosts[1].model_copy(update={"runs_launcher": True})
    assert predict(profile, hosts, all_on(1, profile), OPTIONS).seconds_per_iteration < 0.05


def test_a_checkpoint_that_the_link_has_time_for_costs_nothing():
    hosts, epoch = make_hosts(100, cpus=1), EpochCosts(iterations=10, checkpoint_bytes=900 * MBIT)
    profile = profiled(JobShape(1, 1, 1, 1), hosts, {"epoch": epoch}, worker=1)
    assert predict(profile, hosts, profile.placement, OPTIONS).seconds_per_iteration == pytest.approx(1)


def test_validation_counts_in_the_choice_but_not_in_the_time_per_iteration():
    shape, hosts = JobShape(2, 2, 1, 1), make_hosts(100, 100, cpus=1)
    costs = {"gradients": 60 * MBIT, "worker": 0.9}
    plain = plan_job(profiled(shape, hosts, {}, **costs), hosts, OPTIONS)
    assert plain.prediction.seconds_per_iteration == pytest.approx(2 * 0.9)
    epoch = EpochCosts(iterations=2, validation_steps=10)
    plan = plan_job(profiled(shape, hosts, {"epoch": epoch}, **costs), hosts, OPTIONS)
    assert plan.placement["worker-0"] != plan.placement["worker-1"]
    assert plan.prediction.seconds_per_iteration == pytest.approx(0.9 + 2 * 0.6)
    assert plan.prediction.validation_seconds_per_iteration == pytest.approx(10 * 0.9 / 3 / 2)


def test_a_placement_pays_for_the_traffic_that_it_adds_and_saves_what_it_drops():
    shape, hosts = JobShape(1, 1, 1, 1), make_hosts(1e6, 1e6, cpus=1)
    prices = {"message_cpu_seconds": 0.01, "byte_cpu_seconds": 1e-7}
    profile = profiled(shape, hosts, prices, gradients=1e6, worker=1, ps=0.5)
    together, apart = profile.placement, profile.placement | {"ps-0": 1}
    extra = 2 * 2 * (0.01 + 0.1)
    for taken_on, expected in ((together, [1.5, 1.5 + extra]), (apart, [1.5 - extra, 1.5])):
        profile.placement = taken_on
        one_machine = [host.model_copy(update={"machine": "m", "machine_cpus": 2}) for host in hosts]
        profile.hosts = one_machine
        seconds = [predict(profile, hosts, each, OPTIONS).seconds_per_iteration for each in (together, apart)]
        assert seconds == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("task", "extra"), [("sampler-0", 2 * 2 * 0.1), ("ps-0", 0)])
def test_compression_is_paid_for_feature_rows_alone(task, extra):
    shape = JobShape(1, 1, 1, 1)
    hosts = make_hosts(1e6, 1e6, cpus=1, machine="m", machine_cpus=1)
    costs = {"features": 1e6, "gradients": 1e6, "store": 1, "sampler": 1, "worker": 1, "ps": 1}
    profile = profiled(shape, hosts, {"compression_cpu_seconds": 1e-7}, **costs)
    for flow in profile.flows:
        flow.volumes = [2e6] * len(flow.volumes) if flow.kind == "batch" else flow.volumes
    together, apart = profile.placement, profile.placement | {task: 1}
    for taken_on, expected in ((together, [4, 4 + extra]), (apart, [4 - extra, 4])):
        profile.placement = taken_on
        seconds = [predict(profile, hosts, each, OPTIONS).seconds_per_iteration for each in (together, apart)]
        assert seconds == pytest.approx(expected, rel=0.02)


def test_only_rows_that_were_fetched_had_a_cost():
    shape, hosts = JobShape(2, 1, 1, 1), make_hosts(1e6, 1e6, cpus=1)
    profile = profiled(shape, hosts, {"byte_cpu_seconds": 1e-7}, features=4e6, sampler=1, locality=0)
    for flow in profile.flows:
        flow.fetched_share = 0.5 if flow.kind == "features" else 1
    for remaining, expected in ((0, 0.9), (0.5, 1), (1, 1.1)):
        prediction = predict(profile, hosts, profile.placement, OPTIONS, np.full((2, 1, 2), remaining))
        assert prediction.seconds_per_iteration == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(
    ("costs", "moves", "round_trips"),
    [
        pytest.param({}, {}, 1, id="a step"),
        pytest.param({"neighbours": 1e3}, {"ps-0": 1}, 3, id="three hops"),
        pytest.param({"features": 1e3}, {"ps-0": 1}, 1, id="a fetch"),
    ],
)
def test_round_trips(costs, moves, round_trips):
    hosts = make_hosts(1e6, 1e6, latency_seconds=0.005)
    profile = profiled(JobShape(2, 1, 1, 1), hosts, {}, **costs)
    prediction = predict(profile, hosts, profile.placement | moves, OPTIONS)
    assert prediction.seconds_per_iteration == pytest.approx(round_trips * 0.02, rel=0.01)
    assert prediction.bottleneck.startswith("Round trips")


def test_the_warm_up_is_left_out():
    hosts = make_hosts(100, cpus=1)
    profile = profiled(JobShape(1, 1, 1, 1), hosts, {"warm_up_iterations": 2}, worker=1)
    profile.tasks["worker-0"].seconds[:2] = 30, 5
    assert predict(profile, hosts, profile.placement, OPTIONS).seconds_per_iteration == pytest.approx(1)


def test_a_quota_is_shared_alike_on_a_large_machine_and_a_small_one():
    def seconds(**machine):
        hosts = make_hosts(100, 100, cpus=0.25, **machine)
        profile = profiled(JobShape(2, 2, 2, 1), hosts, {}, worker=0.1, sampler=0.1, gradients=20 * MBIT)
        return predict(profile, hosts, profile.placement, OPTIONS).seconds_per_iteration

    assert seconds(machine="m", machine_cpus=64) == pytest.approx(seconds())
    assert seconds() >= (0.1 + 0.1) / 0.25
