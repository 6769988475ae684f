"""The model of a real run, against a plain simulation and against cases worked out by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.planner.capacity import to_array
from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.plan import predict
from dgtp_launch.planner.search.start import initial_placement
from dgtp_launch.planner.simulator.bounds import lower_bound
from dgtp_launch.planner.simulator.engine import Simulator
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.planning.resources import Demand
from dgtp_launch.spec.shape import JobShape
from tests.planner import fair_oracle
from tests.planner.profiles import MBIT, NOTHING, make_hosts, make_profile

MODES = [PlanOptions(), PlanOptions(shaping="pacing"), PlanOptions(priority=True)]


@settings(max_examples=30)
@given(
    st.builds(JobShape, st.integers(2, 3), st.integers(1, 3), st.integers(1, 2), st.integers(1, 2)),
    st.sampled_from(MODES),
    st.sampled_from([{}, {"machine": "shared", "machine_cpus": 2}]),
    st.sampled_from([{}, {"worker": Demand(gpus=1)}]),
    st.integers(0, 1000),
)
def test_rates_agree_with_progressive_filling(shape, options, machine, demands, seed):
    rng = np.random.default_rng(seed)
    hosts = make_hosts(*rng.uniform(50, 900, shape.stores), cpus=rng.choice([1, 1.5, 4]), gpus=3, **machine)
    speeds = rng.uniform(0.5, 2, shape.stores).tolist()
    profile = make_profile(shape, hosts, demands, store=0.2, sampler=0.3, spread=0.5, speeds=speeds)
    remaining = rng.random((shape.stores, shape.workers, shape.stores))
    model = ProfiledJob.of(profile.model_copy(update={"hops": 2}), hosts, options, remaining).model(4, seed)
    host_of = to_array(shape, initial_placement(shape, hosts, demands, "random", seed))
    expected = fair_oracle.seconds_per_iteration(model, host_of)
    seconds = Simulator(model).seconds_per_iteration(host_of)
    assert seconds == pytest.approx(expected, rel=1e-2 if options.priority else 1e-6)
    assert lower_bound(model) <= Evaluator(model).bound(host_of) * (1 + 1e-6)


@pytest.mark.parametrize("options", MODES)
def test_the_slack_of_a_large_cluster_barely_changes_the_result(options, monkeypatch):
    hosts = make_hosts(*[500, 200, 100] * 4)
    profile = make_profile(JobShape(12, 12, 2, 1), hosts)
    model = ProfiledJob.of(profile, hosts, options, None).model(16, 0)
    host_of = to_array(profile.shape, initial_placement(profile.shape, hosts, {}, "random", 0))
    relaxed = Simulator(model).seconds_per_iteration(host_of)
    monkeypatch.setattr("dgtp_launch.planner.simulator.engine._MOST_EXACT_HOSTS", 12)
    assert relaxed == pytest.approx(Simulator(model).seconds_per_iteration(host_of), rel=0.02)


def seconds(shape, hosts, demands=None, *, moves=None, options=MODES[0], remaining=None, **costs):
    profile = make_profile(shape, hosts, demands, **NOTHING | costs)
    return predict(
        profile, hosts, profile.placement | (moves or {}), options, remaining
    ).seconds_per_iteration


@pytest.mark.parametrize("options", MODES)
def test_a_full_link_sets_the_pace_at_its_payload_rate(options):
    hosts = make_hosts(100, 100, payload_share=0.8)
    predicted = seconds(JobShape(2, 1, 2, 1), hosts, options=options, features=200 * MBIT, locality=0)
    assert predicted == pytest.approx(1 / 0.8, rel=0.02)


def test_only_the_cache_of_the_samplers_host_counts():
    shape, hosts, remaining = JobShape(2, 1, 2, 1), make_hosts(100, 100), np.ones((2, 1, 2))
    remaining[1, 0, 0] = 0.25
    costs = {"features": 200 * MBIT, "locality": 0, "remaining": remaining}
    on_host_0 = dict.fromkeys(("worker-0", "sampler-0", "sampler-1"), 0)
    assert seconds(shape, hosts, **costs) == pytest.approx(0.25, rel=0.02)
    assert seconds(shape, hosts, moves=on_host_0, **costs) == pytest.approx(1, rel=0.02)


def test_gradients_and_parameters_add_to_the_step():
    hosts = make_hosts(100, 100, cpus=1)
    predicted = seconds(JobShape(2, 1, 1, 1), hosts, gradients=10 * MBIT, worker=0.5, ps=0.05)
    assert predicted == pytest.approx(0.5 + 0.1 + 0.05 + 0.1)


@pytest.mark.parametrize("samplers", [1, 2, 3])
def test_samplers_take_turns(samplers):
    predicted = seconds(JobShape(1, 1, samplers, 1), make_hosts(100), sampler=0.6, iterations=samplers)
    assert predicted == pytest.approx(0.6 / samplers)


def test_a_sampler_runs_only_two_batches_ahead():
    demands = {"worker": Demand(gpus=1)}
    predicted = seconds(JobShape(1, 1, 1, 1), make_hosts(100, gpus=1), demands, store=1, sampler=1, worker=1)
    assert predicted == pytest.approx((1 + 1 + 1) / 2)


def test_a_store_has_one_thread_for_all_samplers():
    assert seconds(JobShape(1, 3, 2, 1), make_hosts(100), store=0.1) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("hosts", "demands", "expected"),
    [
        (make_hosts(1, 1, cpus=4), {}, 1 / 2),
        (make_hosts(1, 1, cpus=5), {}, 1 / 2),
        (make_hosts(1, 1, cpus=1), {}, 2),
        (make_hosts(1, 1, cpus=0.25), {}, 8),
        (make_hosts(1, 1, cpus=8, machine="shared", machine_cpus=1), {}, 4),
        (make_hosts(1, 1, cpus=1, gpus=2), {"worker": Demand(gpus=1)}, 1),
    ],
)
def test_workers_share_the_cores_of_their_host_and_machine(hosts, demands, expected):
    assert seconds(JobShape(2, 4, 1, 1), hosts, demands, worker=1) == pytest.approx(expected)


def test_priority_helps_gradients_but_only_under_tc():
    costs = {"features": 50 * MBIT, "gradients": 20 * MBIT, "worker": 0.4, "locality": 0}
    modes = (PlanOptions(), PlanOptions(priority=True), PlanOptions(priority=True, shaping="off"))
    hosts = make_hosts(100, 100, cpus=1)
    fair, first, unshaped = (seconds(JobShape(2, 2, 2, 1), hosts, options=mode, **costs) for mode in modes)
    assert first == pytest.approx(0.4 + 0.2 + 0.2, rel=0.01)
    assert unshaped == fair > first


def test_host_speeds_come_from_the_profile():
    shape = JobShape(3, 3, 2, 1)

    def speeds_of(hosts):
        return ProfiledJob.of(
            make_profile(shape, hosts, speeds=[1, 2, 0.5]), hosts, PlanOptions(), None
        ).speeds

    speeds = speeds_of(make_hosts(1, 1, 1))
    assert speeds == pytest.approx(np.tile([1, 2, 0.5], (len(speeds), 1)), rel=1e-3)
    shared = make_hosts(1, 1, 1, machine="shared", machine_cpus=2)
    assert speeds_of(shared) == pytest.approx(1)


def test_a_worker_is_slower_on_a_slower_host():
    shape, hosts = JobShape(2, 1, 1, 1), make_hosts(100, 100, cpus=1)
    costs = {"neighbours": 1e4, "store": 1e-4, "worker": 1, "speeds": [0.5, 1]}
    assert seconds(shape, hosts, **costs) == pytest.approx(1, rel=0.01)
    assert seconds(shape, hosts, moves={"worker-0": 0}, **costs) == pytest.approx(2, rel=0.01)


def test_draws_keep_each_mean():
    hosts = make_hosts(1, 1)
    profile = make_profile(JobShape(2, 2, 2, 1), hosts, spread=0.9, iterations=7)
    workload = ProfiledJob.of(profile, hosts, PlanOptions(), None).workload
    drawn = workload.draw(4, np.random.default_rng(0))
    assert drawn.feature_bytes.mean(axis=-1) == pytest.approx(workload.feature_bytes.mean(axis=-1))
    assert drawn.feature_bytes.std(axis=-1).all()
