"""Learned embeddings on the critical path, worked out by hand."""

import numpy as np
import pytest

from dgtp_launch.planner.capacity import Capacity, to_array
from dgtp_launch.planner.inputs.guess import Guess
from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.plan import plan_job, predict
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.planning.profile import EpochCosts, FlowProfile
from dgtp_launch.spec.shape import JobShape
from tests.planner.profiles import MBIT, NOTHING, advice_for, make_hosts, make_profile

OPTIONS = PlanOptions(search_seconds=600, priority=True)
SHAPE, HOSTS = JobShape(2, 1, 1, 1), make_hosts(100, 100, cpus=1)
# The worker is beside store-1, so only store-0 is across a link.
BESIDE_STORE_1 = {"store-0": 0, "store-1": 1, "sampler-0": 1, "worker-0": 1, "ps-0": 1}


def learning(mbits, update=0.0, shape=SHAPE, hosts=HOSTS, **costs):
    """Every worker exchanges `mbits[store]` each way, and store-0 takes `update` seconds over it."""
    hosts = [host.model_copy(update={"machine": "m", "machine_cpus": 64}) for host in hosts]
    profile = make_profile(shape, hosts, **NOTHING | costs)
    store = profile.tasks["store-0"]
    store.seconds = [each + update for each in store.seconds]
    store.embedding_seconds = [update] * len(store.seconds)
    for worker in shape.tasks("worker"):
        for holder, size in zip(shape.tasks("store"), mbits, strict=True):
            volumes, ends = [size * MBIT] * len(store.seconds), (worker.name, holder.name)
            for kind, (source, destination) in (("embedding_gradients", ends), ("embeddings", ends[::-1])):
                profile.flows.append(
                    FlowProfile(kind=kind, source=source, destination=destination, volumes=volumes)
                )
    return profile


@pytest.mark.parametrize(
    ("costs", "moves", "expected"),
    [
        pytest.param({}, {}, 1 + 0.2 + 0.3 + 0.2, id="there, the update, and back"),
        pytest.param({"ps": 0.5}, {}, 1.7, id="beside a faster server"),
        pytest.param({"ps": 0.9}, {}, 1.9, id="beside a slower server"),
        pytest.param({"gradients": 20 * MBIT}, {"ps-0": 0}, 1 + 0.4 + 0.3 + 0.2, id="sharing a link"),
    ],
)
def test_a_step_waits_for_its_rows(costs, moves, expected):
    profile = learning((20, 70), 0.3, worker=1, **costs)
    prediction = predict(profile, HOSTS, BESIDE_STORE_1 | moves, OPTIONS, np.zeros((2, 1, 2)))
    assert prediction.seconds_per_iteration == pytest.approx(expected, rel=1e-3)
    assert "exchange of parameters and embeddings" in prediction.bottleneck
    flows = {(flow.kind, flow.source): flow.bytes_per_iteration for flow in prediction.flows}
    assert flows["embeddings", "store-0"] == flows["embedding_gradients", "worker-0"] == 20 * MBIT
    assert ("embeddings", "store-1") not in flows


def test_rows_that_the_step_leaves_alone_travel_beside_its_gradients():
    profile = learning((20, 70), 0.3, worker=1).model_copy(update={"early_share": 0.75})
    prediction = predict(profile, HOSTS, BESIDE_STORE_1, OPTIONS, np.zeros((2, 1, 2)))
    assert prediction.seconds_per_iteration == pytest.approx(1 + 0.2 + 0.3 + 0.2 / 4, rel=1e-3)
    assert [flow.bytes_per_iteration for flow in prediction.flows if flow.kind == "embeddings"] == [20 * MBIT]


def test_a_stores_update_is_kept_apart_from_its_sampling():
    profile = learning((20, 70), 0.3, worker=1, store=0.8, neighbours=1, locality=0)
    load = ProfiledJob.of(profile, HOSTS, OPTIONS, None).workload
    assert load.embedding_seconds.mean(axis=-1)[0] == pytest.approx([0.3, 0])
    assert load.store_seconds.mean(axis=-1)[0] == pytest.approx([0.4, 0.4])


def test_the_plan_puts_the_worker_beside_most_rows_and_its_bounds_hold():
    profile = learning((70, 20), 0.3, worker=1)
    plan = plan_job(profile, HOSTS, OPTIONS)
    assert (profile.placement["worker-0"], plan.placement["worker-0"]) == (1, 0)
    assert plan.prediction.seconds_per_iteration == pytest.approx(1 + 0.2 + 0.2, rel=1e-3)
    assert plan.colocated_seconds_per_iteration == pytest.approx(1 + 0.7 + 0.3 + 0.7)
    assert plan.lower_bound_seconds_per_iteration == pytest.approx(1 + 0.3, rel=1e-4)
    evaluator = Evaluator(ProfiledJob.of(profile, HOSTS, OPTIONS, None).model(4, 0))
    assert evaluator.bound(to_array(SHAPE, BESIDE_STORE_1)) == pytest.approx(2.7)


def test_rows_go_before_features_only_with_priority():
    profile = learning((40, 0), features=120 * MBIT, locality=0, worker=0.4)
    urgent, fair = (
        predict(profile, HOSTS, BESIDE_STORE_1, options).seconds_per_iteration
        for options in (OPTIONS, PlanOptions())
    )
    # Of the 60 Mbit of far features, 20 are still to come when the rows leave.
    assert urgent == pytest.approx(0.4 + 0.4 + 0.4, rel=0.01)
    assert fair == pytest.approx(0.4 + 0.4 + 0.6, rel=0.01)


def test_a_link_full_of_rows_is_named_and_a_faster_one_advised():
    shape, hosts = JobShape(3, 3, 1, 1), make_hosts(100, 1000, 1000)
    profile = learning((10, 10, 10), shape=shape, hosts=hosts)
    prediction = predict(profile, hosts, profile.placement, OPTIONS)
    assert "host0" in prediction.bottleneck
    assert "mostly learned embeddings" in prediction.bottleneck
    best = advice_for(profile, hosts, profile.placement, OPTIONS)[0]
    assert "host0" in best.change
    assert best.seconds_per_iteration == pytest.approx(prediction.seconds_per_iteration / 2, rel=0.02)


def test_validation_fetches_rows_and_sends_no_gradients():
    profile = learning((20, 70), 0.3)
    profile.epoch = EpochCosts(iterations=2, validation_steps=10)
    prediction = predict(profile, HOSTS, BESIDE_STORE_1, OPTIONS)
    assert prediction.validation_seconds_per_iteration == pytest.approx(10 * 0.2 / 2)


def test_rows_grow_with_a_share_as_features_do():
    profile = learning((20, 20), shape=JobShape(2, 2, 1, 1), features=40 * MBIT, locality=0)
    load = ProfiledJob.of(profile, HOSTS, OPTIONS, None).workload.with_batch_shares(np.array([0.75, 0.25]))
    assert load.embedding_bytes[:, 0, 0] == pytest.approx([30 * MBIT, 10 * MBIT])
    assert load.embedding_gradient_bytes == pytest.approx(load.feature_bytes)


def test_the_first_guess_counts_both_ways_whatever_is_cached():
    guess = Guess(model_bytes=0, operations=0, batch_bytes=0, fetched_share=0, embedding_bytes=40 * MBIT)
    capacity = Capacity(SHAPE, HOSTS, {}, [0, 1])
    assert guess.seconds(capacity, to_array(SHAPE, BESIDE_STORE_1)) == pytest.approx(0.2 + 0.2)
    made = Guess.of(4, 100, [5], 10**9, 10**11, row_bytes=0, learned_row_bytes=256)
    assert made.embedding_bytes == pytest.approx(600 * 256, rel=1e-5)
