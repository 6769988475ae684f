import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.planner.inputs.paper_model import ScenarioJob
from dgtp_launch.planner.search.annealer import SEARCHES, fast_search
from dgtp_launch.planner.search.etp import paper_search
from dgtp_launch.planner.search.start import colocated, packed
from dgtp_launch.planner.simulator.bounds import lower_bound
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.progress import Bar
from tests.planner import oracle
from tests.planner.clusters import SMALL_SHAPES, exhaustive_optimum, fits, make_scenario, random_job


def test_the_search_is_near_the_optimum_on_small_clusters():
    near = 0
    for seed in range(42):
        model = random_job(seed, SMALL_SHAPES[seed % len(SMALL_SHAPES)]).model(4, seed)
        evaluator = Evaluator(model)
        found = fast_search(evaluator, PlanOptions(seed=seed), math.inf, Bar())
        optimum = exhaustive_optimum(evaluator)
        assert fits(model.capacity, found.host_of)
        assert found.host_of[: len(model.hosts)].tolist() == list(range(len(model.hosts)))
        assert found.seconds_per_iteration <= evaluator.seconds(colocated(model.capacity))
        assert 0 < lower_bound(model) <= optimum
        near += found.seconds_per_iteration <= 1.01 * optimum
    assert near >= 40


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(SMALL_SHAPES), st.sampled_from([0, 0.3, 1]))
def test_plain_etp_finds_what_the_oracle_finds(seed, shape, tolerance):
    job, options = random_job(seed, shape), PlanOptions(seed=seed, violation_tolerance=tolerance)
    model, rng = job.model(2, seed), np.random.default_rng(seed)
    _, makespan = oracle.etp(oracle.Problem(job, 2, seed), packed(model.capacity, rng), 80, options, rng)
    found = paper_search(Evaluator(model), options, math.inf, Bar(), steps=80)
    assert found.seconds_per_iteration * 2 == pytest.approx(makespan)


def uneven_model(unit):
    """The same job in another unit of time. A power of two keeps the rounding the same."""
    scenario = make_scenario(
        hosts=[{"cpus": 6, "mem": "8GB", "bw": f"{rate * 1024 // unit}mbit"} for rate in (5, 2, 1)],
        workers=3,
        sampler={"seconds": 0.25 * unit, "cpus": 2},
        worker={"seconds": 0.125 * unit, "cpus": 1},
        traffic={"sampled": "100MB", "model": "1MB", "peak_to_mean": 1.5},
    )
    return ScenarioJob.of(scenario).model(4, 0)


@pytest.mark.parametrize("search", SEARCHES.values())
def test_a_search_repeats_itself_in_any_unit_of_time(search):
    first, second = (
        search(Evaluator(uneven_model(unit)), PlanOptions(), math.inf, Bar()) for unit in (1, 1024)
    )
    assert first.host_of.tolist() == second.host_of.tolist()
    assert first.seconds_per_iteration * 1024 == pytest.approx(second.seconds_per_iteration)


@pytest.mark.parametrize("search", SEARCHES.values())
def test_a_search_past_its_deadline_returns_a_placement_that_fits(search):
    model = uneven_model(1)
    found = search(Evaluator(model), PlanOptions(), -math.inf, Bar())
    assert found.steps == 0
    assert fits(model.capacity, found.host_of)
