import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.planner.capacity import Capacity, to_array
from dgtp_launch.planner.inputs.guess import Guess
from dgtp_launch.planner.search.ifs import feasible_placement
from dgtp_launch.planner.search.start import initial_placement
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.planning.resources import Demand
from dgtp_launch.spec.shape import JobShape
from tests.planner.clusters import every_placement
from tests.planner.profiles import GIB, TIGHT_DEMANDS, TIGHT_SHAPE, make_hosts


@st.composite
def jobs(draw):
    shape = JobShape(*(draw(st.integers(1, most)) for most in (3, 2, 2, 2)))
    offers = {
        "cpus": st.integers(2, 12),
        "memory_bytes": st.integers(3, 14),
        "gpus": st.integers(0, 2),
        "slots": st.none() | st.integers(0, 2),
    }
    hosts = [make_hosts(100, **draw(st.fixed_dictionaries(offers)))[0] for _ in range(shape.stores)]
    demands = {
        role: Demand(
            cpus=draw(st.sampled_from([0, 0.5, 1, 2, 3])),
            memory_bytes=draw(st.integers(0, 4)),
            gpus=draw(st.integers(0, int(role == "worker"))),
        )
        for role in ("store", "sampler", "worker", "ps")
    }
    return shape, hosts, demands


@settings(max_examples=250)
@given(jobs(), st.integers(0, 100))
def test_a_placement_is_found_exactly_when_brute_force_finds_one(job, seed):
    capacity = Capacity(*job)
    possible = every_placement(capacity).tolist()
    found = feasible_placement(capacity, np.random.default_rng(seed))
    assert found.tolist() in possible if possible else found is None
    for strategy in ("colocate", "random"):
        if possible:
            assert to_array(job[0], initial_placement(*job, strategy, seed)).tolist() in possible
        else:
            with pytest.raises(InputError, match=r"short of .* by \d"):
                initial_placement(*job, strategy, seed)


def apart(shape, placement):
    samplers = shape.tasks("sampler")
    return sum(placement[task.name] != placement[shape.worker_of(task).name] for task in samplers)


@pytest.mark.parametrize(("demands", "samplers_apart"), [({}, 0), (TIGHT_DEMANDS, 2)])
def test_workers_stay_at_home_with_as_many_samplers_as_fit(demands, samplers_apart):
    placement = initial_placement(TIGHT_SHAPE, make_hosts(500, 500, 100, 100), demands, "etp", 0)
    assert all(placement[task.name] == TIGHT_SHAPE.home_of(task) for task in TIGHT_SHAPE.tasks("worker"))
    assert apart(TIGHT_SHAPE, placement) == samplers_apart


def test_a_worker_takes_its_samplers_along_when_home_has_no_gpu():
    shape, hosts = JobShape(2, 2, 2, 1), make_hosts(100) + make_hosts(100, gpus=2)
    placement = initial_placement(shape, hosts, {"worker": Demand(gpus=1)}, "colocate", 0)
    assert {placement[task.name] for task in shape.tasks("worker", "sampler")} == {1}


def first_hosts(hosts, model_bytes, strategy="etp", batch_size=16, row_bytes=400):
    """The workers' hosts and the server's, for a graph like ogbn-products at a tenth of its size."""
    shape = JobShape(4, 4, 2, 1)
    guess = Guess.of(model_bytes, batch_size, (5, 10, 15), 245_000, 12_000_000, row_bytes)
    placement = initial_placement(shape, hosts, {}, strategy, 0, guess=guess)
    assert apart(shape, placement) == 0
    return [placement[worker.name] for worker in shape.tasks("worker")], placement["ps-0"]


def test_a_wide_model_is_profiled_off_the_slow_link():
    hosts = make_hosts(20, 1000, 1000, 1000)
    workers, server = first_hosts(hosts, 40_000_000)
    assert 0 not in {*workers, server}
    assert first_hosts(hosts, 40_000_000, "colocate") == ([0, 1, 2, 3], 0)


@pytest.mark.parametrize(
    ("hosts", "model_bytes", "settings"),
    [
        pytest.param(
            make_hosts(500, 500, 100, 100, cpus=0.45), 800_000, {"batch_size": 300}, id="small model"
        ),
        pytest.param(make_hosts(*[25_000] * 4, cpus=1), 40_000_000, {}, id="fast links"),
        pytest.param(make_hosts(*[100] * 4), 800_000, {"row_bytes": 40_000}, id="wide rows"),
        pytest.param(make_hosts(1000, 1000, 1000, 20, memory_bytes=GIB), 40_000_000, {}, id="no memory"),
    ],
)
def test_the_profile_stays_colocated_when_that_is_about_as_good(hosts, model_bytes, settings):
    assert first_hosts(hosts, model_bytes, **settings) == ([0, 1, 2, 3], 0)


def test_measured_use_of_cores_keeps_no_task_out():
    demands = {"worker": Demand(cpus=2, elastic=True)}
    assert initial_placement(JobShape(1, 1, 1, 1), make_hosts(1, cpus=1), demands, "etp", 0)["worker-0"] == 0


def test_random_placements_follow_the_seed():
    hosts = make_hosts(1, 1, 1, 1)
    drawn = [initial_placement(TIGHT_SHAPE, hosts, TIGHT_DEMANDS, "random", seed) for seed in (1, 1, 2)]
    assert drawn[0] == drawn[1] != drawn[2]
    assert apart(TIGHT_SHAPE, drawn[0]) > 2


def test_fractions_of_a_core_may_fill_a_host():
    demands = {role: Demand(cpus=0.1) for role in ("sampler", "worker", "ps")}
    placement = initial_placement(JobShape(1, 1, 1, 1), make_hosts(1, cpus=0.3), demands, "etp", 0)
    assert set(placement.values()) == {0}


@pytest.mark.parametrize(
    ("hosts", "demands", "message"),
    [
        (
            make_hosts(1, 1, 1, 1, cpus=6),
            TIGHT_DEMANDS,
            "CPU cores by 7: its tasks need 31 and the hosts have 24",
        ),
        (make_hosts(1, 1, 1, 1), {"sampler": Demand(memory_bytes=17 * GIB)}, "memory by 12 GiB"),
        (make_hosts(1, 1, 1, 1, gpus=1), {"worker": Demand(gpus=1)}, "GPUs by 2"),
        (make_hosts(1, 1, 1, 1, slots=1), {}, "worker slots by 2"),
        (make_hosts(1, 1, 1, 1), {"worker": Demand(cpus=5)}, "CPU cores by 2 per host"),
        (
            make_hosts(1, memory_bytes=GIB) + make_hosts(1, 1, 1),
            {"store": Demand(memory_bytes=3 * GIB)},
            "host0 is short of memory by 2 GiB for its store",
        ),
    ],
)
def test_a_refusal_names_the_resource_and_the_amount(hosts, demands, message):
    with pytest.raises(InputError, match=message):
        initial_placement(TIGHT_SHAPE, hosts, demands, "etp", 0)


def test_the_first_placement_loads_no_compiler():
    code = "import sys, dgtp_launch.planner.search.start, dgtp_launch.planner.parts\n"
    code += "print({'numba', 'scipy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
