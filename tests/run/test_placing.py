from dataclasses import replace

import numpy as np
import pytest

from dgtp_launch.planner.search.start import initial_placement
from dgtp_launch.run.inputs.data import data_for
from dgtp_launch.run.placement.arrangement import Arrangement
from dgtp_launch.run.placement.cache_planner import CachePlanner
from dgtp_launch.run.placement.compression import compressed_share
from dgtp_launch.run.placement.demands import demands_of
from dgtp_launch.run.placement.placer import Placer
from dgtp_launch.run.placement.saved_plan import load_plan
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import save
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.planning.plan import Plan, PlanOptions, Prediction
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.progress import Progress
from tests.planner.profiles import NOTHING, make_profile


def host(name, **facts):
    usual = {"cpus": 4, "memory_bytes": 1 << 30, "in_bytes_per_second": 1e8, "out_bytes_per_second": 1e8}
    return HostResources(name=name, **usual | facts)


@pytest.fixture(scope="module")
def setup_with(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("data")

    def setup_with(names="ab", **flags):
        job = load_job(None, {"data_dir": data_dir, "batch_size": 8, "fanout": "3,3"} | flags)
        data, hosts = data_for(job, 2, None, Progress()), [host(name) for name in names]
        return Setup(job, None, data, Progress(), hosts=hosts, store_hosts=[0, 1])

    return setup_with


def test_rows_are_compressed_only_for_a_slow_link(setup_with):
    fast = host("a", in_bytes_per_second=1e9, out_bytes_per_second=1e9)
    slow = host("b", out_bytes_per_second=1e7)
    assert 0.75 < compressed_share(replace(setup_with(), hosts=[fast, slow])) < 0.9
    assert compressed_share(replace(setup_with(), hosts=[fast, fast])) is None
    assert compressed_share(replace(setup_with(compress=False), hosts=[fast, slow])) is None


def test_a_cache_of_int8_admits_nearly_four_times_the_rows(setup_with):
    setups = [setup_with(wire_dtype=dtype) for dtype in ("native", "int8")]
    placement = initial_placement(setups[0].shape, setups[0].hosts, demands_of(setups[0]), "colocate", 0)
    width = setups[0].partition.feature_width
    bits = [
        CachePlanner(each).admitted_bits(placement, [40 * width * (width + 1) // 8] * 2)[0] for each in setups
    ]
    exact, narrow = (np.unpackbits(np.frombuffer(each, np.uint8)).sum() for each in bits)
    assert narrow / exact == pytest.approx(4 * width / (width + 1), rel=0.03)


@pytest.mark.parametrize(
    ("costs", "flags", "is_fast", "change", "share"),
    [
        ({"features": 5e7}, {}, False, "--wire-dtype int8 (lossy)", 0.26),
        ({"gradients": 5e7}, {}, False, "--precision bfloat16 (lossy)", 0.75),
        ({"worker": 1}, {}, True, "--precision bfloat16 (lossy), if that halves the workers' steps", 0.5),
        ({"worker": 1}, {}, False, None, None),
        ({"features": 5e7}, {"wire_dtype": "int8"}, False, None, None),
    ],
)
def test_a_lossy_flag_is_advised_where_it_would_gain(setup_with, costs, flags, is_fast, change, share):
    setup = setup_with(cache="off", compress=False, **flags)
    setup = replace(setup, hosts=[host(name, multiplies_bfloat16=is_fast) for name in "ab"])
    profile, placer = make_profile(setup.shape, setup.hosts, **NOTHING | costs), Placer(setup, ["off"] * 2)
    now = Arrangement(profile.placement, [0, 0], [])
    seconds = placer.predict(profile, now).seconds_per_iteration
    advised = {
        a.change: a.seconds_per_iteration / seconds
        for a in placer.advise(profile, now, placer.predict(profile, now))
        if "lossy" in a.change
    }
    assert advised[change] == pytest.approx(share, abs=0.02) if change else not advised


def sample_batch(random, graph, seeds):
    nodes = set(seeds)
    for _ in range(2):
        nodes |= {u for v in nodes for u in random.permutation(graph[v])[:3]}
    return np.array(sorted(nodes))


def test_the_cache_admits_likely_rows_and_predicts_its_misses(setup_with):
    setup = setup_with()
    arrays = {name: setup.data.array(name).copy() for name in setup.partition.files}
    graph = [
        row for p in range(2) for row in np.split(arrays[f"part{p}/indices"], arrays[f"part{p}/indptr"][1:-1])
    ]
    placement = initial_placement(setup.shape, setup.hosts, demands_of(setup), "colocate", 0)
    sizes = [250 * arrays["part0/features"][0].nbytes] * 2  # a tenth of the remote rows
    planner, random = CachePlanner(setup), np.random.default_rng(0)

    bits = np.frombuffer(planner.admitted_bits(placement, sizes)[0], np.uint8)
    admitted = np.unpackbits(bits, count=setup.partition.nodes).astype(bool)
    share = arrays["train_ids"][:1000]
    drawn = np.concatenate([sample_batch(random, graph, random.choice(share, 8, False)) for _ in range(300)])
    missed = 1 - admitted[drawn[drawn >= setup.partition.boundaries[1]]].mean()

    assert admitted.sum() == admitted[setup.partition.boundaries[1] :].sum() == 250
    assert missed < 0.75
    assert planner.remaining(placement, sizes)[0, 0, 1] == pytest.approx(missed, abs=0.04)


def test_the_cache_prefers_rows_that_would_cross_a_slow_link(setup_with):
    def admitted_by_part(leaving_b, entering_c=1e8):
        hosts = [
            host("a"),
            host("b", out_bytes_per_second=leaving_b),
            host("c", in_bytes_per_second=entering_c),
        ]
        setup = replace(setup_with(workers=1), hosts=hosts)
        planner = CachePlanner(setup)
        bits = planner.admitted_bits({"sampler-0": 2}, [0, 0, 500 * planner.row_bytes])[2]
        admitted = np.unpackbits(np.frombuffer(bits, np.uint8), count=setup.partition.nodes)
        return np.add.reduceat(admitted, setup.partition.boundaries[:-1], dtype=int).tolist()

    equal, slow = admitted_by_part(1e8), admitted_by_part(1e7)
    assert sum(equal) == sum(slow) == 500
    assert equal[1] < 300 and slow[1] > 450
    assert admitted_by_part(0.8e8) == equal  # measured a little differently
    assert admitted_by_part(1e7, entering_c=1e7) == equal  # every row crosses a slow link


def test_workers_default_to_one_per_gpu_or_else_per_host(setup_with):
    assert replace(setup_with(), hosts=[host("a"), host("b", slots=0), host("c")]).shape.workers == 2
    hosts = [host("a", gpus=4, slots=3), host("b", gpus=2), host("c")]
    assert replace(setup_with(), hosts=hosts).shape.workers == 5
    with pytest.raises(InputError, match="the limit is 16,384"):
        _ = setup_with(workers=10**9).shape


def test_workers_that_are_lost_with_their_hosts_leave_the_global_batch_as_it_was(setup_with):
    fewer = replace(setup_with(workers=4), most_workers=3)
    assert (fewer.shape.workers, fewer.schedule.workers, fewer.schedule.global_batch) == (3, 3, 32)


@pytest.mark.parametrize(
    ("changes", "flags", "words"),
    [
        ({"partition": "other"}, {}, "another partition"),
        ({}, {"batch_size": 9}, "another job"),
        ({}, {"workers": 3}, "another job"),
        ({}, {"names": "ba"}, "other hosts"),
        ({"placement": {"store-0": 0}}, {}, "every task a host"),
        ({"resting": ["worker-0"]}, {}, "only samplers as resting"),
        ({"resting": ["sampler-2", "sampler-3"]}, {}, "leave each worker one"),
        ({"batch_shares": [1, 0]}, {}, "one above 0 for each worker"),
        ({"version": 2}, {}, "newer dgtp-launch"),
    ],
)
def test_a_plan_for_something_else_is_refused(tmp_path, setup_with, changes, flags, words):
    setup = setup_with()
    plan = Plan(
        partition=setup.partition.digest,
        job=setup.job_digest,
        shape=setup.shape,
        hosts=setup.host_names,
        options=PlanOptions(),
        placement=Placer(setup, ["tc", "tc"]).first().placement,
        prediction=Prediction(seconds_per_iteration=1, bottleneck="", flows=[]),
        colocated_seconds_per_iteration=1,
        lower_bound_seconds_per_iteration=1,
        search_steps=0,
        search_seconds=0,
    )
    save(plan, tmp_path / "good.json")
    save(plan.model_copy(update=changes), tmp_path / "plan.json")
    assert load_plan(setup, tmp_path / "good.json").placement == plan.placement
    with pytest.raises(InputError, match=words):
        load_plan(setup_with(**flags), tmp_path / "plan.json")
