"""The lower bound against long runs of the bare simulator, which knows nothing of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.plan import plan_job
from dgtp_launch.planner.simulator.bounds import lower_bound
from dgtp_launch.planner.simulator.engine import Simulator
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.planning.profile import EpochCosts
from dgtp_launch.spec.shape import JobShape
from tests.planner.clusters import every_placement
from tests.planner.profiles import MBIT, NOTHING, make_hosts, make_profile


@settings(max_examples=20)
@given(st.integers(1, 3), st.integers(1, 2), st.integers(0, 1000))
def test_no_placement_runs_faster_than_its_own_bound_or_the_jobs(stores, workers, seed):
    rng, shape = np.random.default_rng(seed), JobShape(stores, workers, 1, 1)
    hosts = make_hosts(
        *rng.uniform(50, 900, 2), cpus=rng.choice([0.3, 4]), latency_seconds=rng.choice([0, 0.01])
    )
    hosts[1] = hosts[1].model_copy(update={"runs_launcher": bool(seed % 2)})
    profile = make_profile(shape, hosts, store_hosts=rng.integers(2, size=stores), spread=0.5)
    profile.epoch = EpochCosts(iterations=5, checkpoint_bytes=rng.choice([0, 10**8]))
    profile.byte_cpu_seconds, profile.message_cpu_seconds = rng.choice([0, 1]) * np.array([2e-9, 1e-3])
    profile.compression_cpu_seconds = 5 * profile.byte_cpu_seconds
    job = ProfiledJob.of(profile, hosts, PlanOptions(), rng.random((2, workers, stores)))
    model = job.model(400, seed)
    simulator, evaluator, bound = Simulator(model), Evaluator(model), lower_bound(model)
    # What was fetched before the window, or is left to send after it, is a few iterations' worth at most.
    allowance = 1 + model.graph.warm_up / model.graph.measured
    for host_of in every_placement(model.capacity):
        seconds = simulator.seconds_per_iteration(host_of) * allowance
        assert 0 < bound <= seconds
        assert evaluator.bound(host_of) <= seconds


def test_the_bound_is_reached_when_one_link_must_carry_it_all():
    hosts = make_hosts(100, 100, cpus=1)
    profile = make_profile(JobShape(2, 1, 2, 1), hosts, **NOTHING)
    profile.epoch = EpochCosts(iterations=1, checkpoint_bytes=100 * MBIT)
    plan = plan_job(profile, hosts[:1], PlanOptions(), store_hosts=[0, 0])
    assert plan.lower_bound_seconds_per_iteration == pytest.approx(1, rel=1e-4)
    assert plan.lower_bound_seconds_per_iteration <= plan.prediction.seconds_per_iteration


def test_a_wrong_bound_would_show_in_the_plan(monkeypatch):
    monkeypatch.setattr("dgtp_launch.planner.plan.lower_bound", lambda model: 1000.0)
    hosts = make_hosts(100)
    plan = plan_job(make_profile(JobShape(1, 1, 1, 1), hosts), hosts, PlanOptions())
    assert plan.lower_bound_seconds_per_iteration > plan.prediction.seconds_per_iteration
