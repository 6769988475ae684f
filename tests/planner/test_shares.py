"""Uneven shares of the batch, and the choice of parameter servers."""

from pathlib import Path

import numpy as np
import pytest

from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.plan import plan_job, predict
from dgtp_launch.shaping.tree import LINK_FRACTION
from dgtp_launch.spec.files.stored import load
from dgtp_launch.spec.planning.plan import PlanOptions
from dgtp_launch.spec.planning.profile import Profile
from dgtp_launch.spec.planning.resources import Demand
from dgtp_launch.spec.shape import JobShape
from tests.planner.profiles import GIB, MBIT, NOTHING, advice_for, make_hosts, make_profile

SHAPE = JobShape(4, 4, 1, 1)
BALANCE = PlanOptions(search_seconds=600, balance=True, priority=True)
SERVERS = PlanOptions(search_seconds=600, choose_servers=True, priority=True)
ALL_CACHED = np.zeros((4, 4, 4))
# A batch in which 0.6 of the draws are distinct, and a step of 0.18 s.
PRODUCTS = {"neighbours": 5e5, "worker": 0.18, "sampler": 0.03, "store": 0.02}


def with_quotas(*cores):
    hosts = make_hosts(500, 500, 100, 100, machine="m", machine_cpus=2)
    return [host.model_copy(update={"cpus": cpus}) for host, cpus in zip(hosts, cores, strict=True)]


def staying(options):
    return options.model_copy(update={"strategy": "colocate"})


def test_unequal_cores_take_little_longer_than_equal_ones():
    even, uneven = with_quotas(0.45, 0.45, 0.45, 0.45), with_quotas(0.8, 0.5, 0.25, 0.25)
    equal = plan_job(make_profile(SHAPE, even, **PRODUCTS), even, BALANCE, ALL_CACHED)
    profile = make_profile(SHAPE, uneven, **PRODUCTS)
    plan = plan_job(profile, uneven, BALANCE, ALL_CACHED)
    target = 1.2 * equal.prediction.seconds_per_iteration
    assert equal.batch_shares == []
    assert plan.lower_bound_seconds_per_iteration <= plan.prediction.seconds_per_iteration < target
    assert plan.colocated_seconds_per_iteration > target
    assert sum(plan.batch_shares) == pytest.approx(1)
    arguments = profile, uneven, plan.placement, BALANCE, ALL_CACHED, plan.resting, plan.batch_shares
    assert plan.prediction == predict(*arguments)
    assert advice_for(*arguments)[0].seconds_per_iteration < plan.prediction.seconds_per_iteration


def test_a_worker_behind_a_slow_link_gets_less():
    shape, hosts = JobShape(1, 2, 2, 1), make_hosts(9000, 400, 100)
    demands = {"worker": Demand(gpus=1)}
    hosts[1:] = [host.model_copy(update={"gpus": 1}) for host in hosts[1:]]
    plan = plan_job(make_profile(shape, hosts, demands, **PRODUCTS), hosts, staying(BALANCE))
    shares = {plan.placement[f"worker-{index}"]: share for index, share in enumerate(plan.batch_shares)}
    assert shares[1] > 0.8 > 0.2 > shares[2]


def test_workers_that_end_up_on_one_host_get_equal_shares():
    hosts = make_hosts(240, 60, 120, machine="m", machine_cpus=1)
    profile = make_profile(
        JobShape(3, 3, 1, 1), hosts, features=1e5, neighbours=3e3, gradients=4e6, worker=0.03
    )
    plan = plan_job(profile, hosts, BALANCE)
    assert len({plan.placement[worker.name] for worker in plan.shape.tasks("worker")}) == 1
    assert plan.batch_shares == []


def test_no_worker_gets_more_than_its_host_has_memory_for():
    hosts, demands = with_quotas(0.8, 0.5, 0.25, 0.25), {"worker": Demand(memory_bytes=47 * GIB)}
    profile = make_profile(SHAPE, hosts, demands, **PRODUCTS)
    assert plan_job(profile, hosts, staying(BALANCE), ALL_CACHED).batch_shares == []


def test_a_larger_share_reaches_into_the_next_part_and_grows_less_than_linearly():
    hosts = make_hosts(1, 1)
    profile = make_profile(JobShape(2, 2, 1, 1), hosts, locality=1, spread=0, features=1e6, neighbours=25e3)
    load = ProfiledJob.of(profile, hosts, BALANCE, None).workload.with_batch_shares(np.array([0.75, 0.25]))
    work = 0.5**0.5  # half of the draws are distinct
    expected = [[(1.5**work * 2 / 3) ** work, 1.5**0.5 / 3], [0, 0.5**0.5]]
    assert load.feature_bytes.mean(axis=-1) == pytest.approx(1e6 * np.array(expected))
    assert load.worker_seconds.mean(axis=-1) == pytest.approx(0.3 * np.array([1.5, 0.5]) ** work)


@pytest.mark.parametrize("profiled_servers", [1, 3])
def test_a_wide_model_gets_a_server_beside_each_worker(profiled_servers):
    hosts, demands = make_hosts(100, 100, 100, 100, gpus=1), {"worker": Demand(gpus=1)}
    costs = NOTHING | {"gradients": 100 * MBIT}
    profile = make_profile(JobShape(4, 4, 1, profiled_servers), hosts, demands, **costs)
    plan = plan_job(profile, hosts, SERVERS)
    assert [plan.placement[server.name] for server in plan.shape.tasks("ps")] == [0, 1, 2, 3]
    assert plan.server_shares == []
    all_reduce_seconds = 2 * (4 - 1) / 4
    assert plan.prediction.seconds_per_iteration == pytest.approx(all_reduce_seconds, rel=0.01)
    assert plan.prediction == predict(profile, hosts, plan.placement, SERVERS)


def test_shards_are_sized_by_link():
    hosts = make_hosts(400, 400, 400, 400, 800, 200)
    profile = make_profile(SHAPE, hosts, **NOTHING | {"gradients": 100 * MBIT})
    for index in range(4):  # The workers' hosts have no core for a server.
        hosts[index] = hosts[index].model_copy(update={"cpus": 0.5})
    profile.demands = {"ps": Demand(cpus=1)}
    plan = plan_job(profile, hosts, staying(SERVERS))
    assert [plan.placement[server.name] for server in plan.shape.tasks("ps")] == [4, 5]
    assert plan.server_shares == pytest.approx([0.8, 0.2])
    sized = predict(profile, hosts, plan.placement, SERVERS, server_shares=plan.server_shares)
    assert plan.prediction == sized
    assert (
        sized.seconds_per_iteration < predict(profile, hosts, plan.placement, SERVERS).seconds_per_iteration
    )


def test_a_small_model_needs_one_server():
    hosts = make_hosts(500, 500, 100, 100)
    profile = make_profile(JobShape(4, 4, 1, 3), hosts, gradients=1e3)
    assert plan_job(profile, hosts, staying(SERVERS)).shape.parameter_servers == 1


def planned_again(name, options):
    """The profiles were taken on generated graphs, on test hosts of 0.45 cores."""
    profile = load(Profile, Path(__file__).parent / "measured" / f"{name}.json")
    hosts = [h.model_copy(update={"payload_share": h.payload_share * LINK_FRACTION}) for h in profile.hosts]
    options = options.model_copy(update={"shaping": "tc"})
    return plan_job(profile, hosts, options, ALL_CACHED)


def test_a_small_model_keeps_one_server_where_cores_set_the_pace():
    """Four simulate a tenth faster, and ran slower."""
    assert planned_again("small-model", SERVERS).shape.parameter_servers == 1


def test_equal_shares_are_kept_where_uneven_ones_simulate_alike():
    """The uneven ones, on all four hosts, ran a fifth slower."""
    plan = planned_again("learned-rows", BALANCE)
    assert plan.batch_shares == []
    assert {plan.placement[worker.name] for worker in plan.shape.tasks("worker")} == {0, 1}


def test_each_server_pays_for_its_messages_and_for_its_share_of_the_update():
    hosts = make_hosts(500, 500, 500, 500)
    work = ProfiledJob.of(make_profile(SHAPE, hosts, ps=0.102, spread=0), hosts, SERVERS, None).workload
    divided = work.with_server_shares(np.array([0.75, 0.25])).server_seconds
    assert divided.mean(axis=-1) == pytest.approx([0.077, 0.027])


def test_servers_go_only_where_they_fit():
    hosts = make_hosts(100, 100, cpus=2) + make_hosts(100, 100, cpus=1)
    demands = {"worker": Demand(cpus=1), "ps": Demand(cpus=1)}
    plan = plan_job(make_profile(SHAPE, hosts, demands, gradients=1e8), hosts, staying(SERVERS))
    assert [plan.placement[server.name] for server in plan.shape.tasks("ps")] == [0, 1]
