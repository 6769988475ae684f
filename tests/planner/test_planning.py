import runpy
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

from dgtp_launch.planner.capacity import Capacity, to_array
from dgtp_launch.planner.plan import plan_job, predict
from dgtp_launch.planner.search.etp import paper_search
from dgtp_launch.planner.search.start import initial_placement
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.shape import JobShape
from tests.planner.clusters import fits
from tests.planner.profiles import MBIT, TIGHT_DEMANDS, TIGHT_SHAPE, advice_for, make_hosts, make_profile

SHAPE = JobShape(4, 4, 2, 1)
UNEVEN = make_hosts(500, 500, 100, 100)
OPTIONS = PlanOptions(search_seconds=600)


@pytest.mark.parametrize("search", ["fast", "paper"])
def test_etp_moves_a_worker_off_a_slow_link(search):
    hosts = make_hosts(1000, 100)
    profile = make_profile(JobShape(2, 2, 1, 1), hosts, locality=0, gradients=2e7)
    plan = plan_job(profile, hosts, OPTIONS.model_copy(update={"search": search}))
    assert plan.placement["worker-1"] == plan.placement["worker-0"] == plan.placement["ps-0"]
    predicted = plan.prediction.seconds_per_iteration
    assert plan.lower_bound_seconds_per_iteration <= predicted < 0.8 * plan.colocated_seconds_per_iteration
    assert plan.prediction == predict(profile, hosts, plan.placement, plan.options)


def test_the_tight_shape_rests_the_samplers_that_fit_badly():
    profile = make_profile(TIGHT_SHAPE, UNEVEN, TIGHT_DEMANDS, locality=0)
    plan = plan_job(profile, UNEVEN, OPTIONS)
    assert fits(Capacity(TIGHT_SHAPE, UNEVEN, TIGHT_DEMANDS), to_array(TIGHT_SHAPE, plan.placement))
    assert 0 < len(plan.resting) < TIGHT_SHAPE.workers
    assert not [flow for flow in plan.prediction.flows if {flow.source, flow.destination} & {*plan.resting}]
    predicted = plan.prediction.seconds_per_iteration
    assert plan.lower_bound_seconds_per_iteration <= predicted < 0.95 * plan.colocated_seconds_per_iteration
    assert predicted < predict(profile, UNEVEN, plan.placement, OPTIONS).seconds_per_iteration
    assert plan.prediction == predict(profile, UNEVEN, plan.placement, OPTIONS, resting=plan.resting)


@pytest.mark.parametrize("seed", range(2))
def test_far_samplers_rest_when_cores_set_the_pace_either_way(seed):
    hosts = make_hosts(500, 500, 100, 100, machine="m", machine_cpus=2)
    profile = make_profile(TIGHT_SHAPE, hosts, TIGHT_DEMANDS, worker=0.7)
    all_cached = np.zeros((len(hosts), TIGHT_SHAPE.workers, len(hosts)))
    plan = plan_job(profile, hosts, OPTIONS.model_copy(update={"seed": seed}), all_cached)
    assert 0.95 < plan.prediction.seconds_per_iteration / plan.colocated_seconds_per_iteration <= 1
    for worker in TIGHT_SHAPE.tasks("worker"):
        working = TIGHT_SHAPE.working_samplers(worker, plan.resting)
        assert {plan.placement[sampler.name] for sampler in working} == {plan.placement[worker.name]}


@pytest.mark.parametrize(("costs", "search"), [({"sampler": 20}, "fast"), ({}, "paper")])
def test_no_sampler_rests_when_all_are_needed_or_in_the_papers_search(costs, search, monkeypatch):
    profile = make_profile(TIGHT_SHAPE, UNEVEN, TIGHT_DEMANDS, **costs)
    monkeypatch.setattr("dgtp_launch.planner.search.stages.paper_search", partial(paper_search, steps=200))
    assert plan_job(profile, UNEVEN, OPTIONS.model_copy(update={"search": search})).resting == []


def test_a_worker_whose_spare_rests_runs_as_with_one_sampler():
    single, double = (make_profile(JobShape(4, 4, count, 1), UNEVEN, spread=0) for count in (1, 2))
    resting = ["sampler-0", "sampler-3", "sampler-4", "sampler-7"]
    expected = predict(single, UNEVEN, single.placement, OPTIONS).seconds_per_iteration
    rested = predict(double, UNEVEN, double.placement, OPTIONS, resting=resting)
    assert rested.seconds_per_iteration == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "hosts", [make_hosts(100, 100, 100, 100), make_hosts(9000, 9000, 5000, 5000, machine="m", machine_cpus=2)]
)
def test_etp_keeps_colocation_when_nothing_is_clearly_better(hosts):
    profile = make_profile(SHAPE, hosts, locality=0.8, gradients=1e4)
    assert plan_job(profile, hosts, OPTIONS).placement == profile.placement


@pytest.mark.parametrize("strategy", ["colocate", "random"])
def test_other_strategies_keep_the_first_placement(strategy):
    plan = plan_job(make_profile(SHAPE, UNEVEN), UNEVEN, PlanOptions(strategy=strategy, seed=3))
    assert plan.placement == initial_placement(SHAPE, UNEVEN, {}, strategy, 3)
    assert plan.search_steps == 0


@pytest.mark.parametrize("costs", [{}, dict.fromkeys(("store", "sampler", "worker", "ps"), 0)])
def test_one_host_has_no_flows(costs):
    hosts = make_hosts(100)
    plan = plan_job(make_profile(JobShape(1, 2, 2, 2), hosts, iterations=2, **costs), hosts, OPTIONS)
    assert set(plan.placement.values()) == {0}
    assert plan.prediction.flows == []


def test_a_prediction_lists_the_flows_between_hosts_after_the_cache():
    profile = make_profile(SHAPE, UNEVEN, locality=0, spread=0)
    prediction = predict(profile, UNEVEN, profile.placement, OPTIONS, np.full((4, 4, 4), 0.5))
    flows = {(flow.kind, flow.source, flow.destination): flow for flow in prediction.flows}
    assert flows["features", "store-3", "sampler-0"].bytes_per_iteration == pytest.approx(24e6 / 4 / 2 / 2)
    assert flows["neighbours", "store-3", "sampler-0"].bytes_per_iteration == pytest.approx(2e6 / 4 / 2)
    assert all(profile.placement[source] != profile.placement[target] for _, source, target in flows)
    assert all(0 < flow.bytes_per_second <= 500.001 * MBIT for flow in prediction.flows)


@pytest.mark.parametrize(
    ("hosts", "costs", "bottleneck", "remedy"),
    [
        (make_hosts(900, 900, 50, 900), {}, "50 Mbit/s link", "A link twice as fast on host2 (100 Mbit/s)"),
        (
            make_hosts(*[9000] * 4, machine="m", machine_cpus=2),
            {},
            "CPU cores",
            "Twice the CPU cores on every",
        ),
        (make_hosts(*[9000] * 4), {"sampler": 2}, "sampler-", "Another sampler per worker (3 in all)"),
        (make_hosts(*[9000] * 4), {"worker": 8, "ps": 0.2}, "worker's step", "Twice the CPU cores on every"),
    ],
)
def test_the_bottleneck_and_the_best_advice_agree(hosts, costs, bottleneck, remedy):
    profile = make_profile(SHAPE, hosts, **costs)
    prediction = predict(profile, hosts, profile.placement, OPTIONS)
    advice = advice_for(profile, hosts, profile.placement, OPTIONS)
    assert bottleneck in prediction.bottleneck
    assert advice[0].change.startswith(remedy)
    times = [item.seconds_per_iteration for item in advice]
    assert times == sorted(times)
    assert times[-1] < prediction.seconds_per_iteration


@pytest.mark.parametrize(("remaining", "advised"), [(None, True), (np.zeros((4, 4, 4)), False)])
def test_more_cache_is_advised_while_features_are_fetched(remaining, advised):
    profile = make_profile(SHAPE, UNEVEN)
    advice = advice_for(profile, UNEVEN, profile.placement, OPTIONS, remaining)
    assert any("cache" in item.change for item in advice) == advised


def test_compiling_needs_no_place_for_a_cache():
    # numba finds no cache folder for code that has no file, just as on a read-only system.
    code = "from dgtp_launch.planner.jit import compiled; print(compiled(lambda value: value + 1)(1))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "2\n"


def test_code_compiled_from_other_source_is_not_loaded(tmp_path, monkeypatch):
    path = tmp_path / "cached.py"
    path.write_text("from dgtp_launch.planner.jit import compiled\n@compiled\ndef one():\n    return 1\n")

    def is_loaded(digest):
        monkeypatch.setattr("dgtp_launch.planner.jit._SOURCE_DIGEST", digest)
        one = runpy.run_path(str(path), run_name="__main__")["one"]
        assert one() == 1
        return bool(one.stats.cache_hits)

    assert [is_loaded(digest) for digest in ("old", "old", "new")] == [False, True, False]


def test_no_batch_crosses_an_idle_link_for_nothing():
    hosts = make_hosts(9000, 9000, 2000, 2000, machine="m", machine_cpus=2)
    profile = make_profile(SHAPE, hosts, gradients=1e8)
    plan = plan_job(profile, hosts, OPTIONS, remaining=np.zeros((4, 4, 4)))
    assert plan.placement != profile.placement
    assert [flow for flow in plan.prediction.flows if flow.kind == "batch"] == []
