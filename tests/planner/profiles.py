"""Generated hosts and profiles."""

import numpy as np

from dgtp_launch.planner.advice import what_would_help
from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.search.start import initial_placement
from dgtp_launch.spec.planning.profile import FlowProfile, Profile, TaskProfile
from dgtp_launch.spec.planning.resources import Demand, HostResources
from dgtp_launch.spec.shape import JobShape

MBIT = 125_000
GIB = 1 << 30
NOTHING = dict.fromkeys(
    ("features", "neighbours", "gradients", "store", "sampler", "worker", "ps", "spread"), 0
)
TIGHT_SHAPE = JobShape(stores=4, workers=6, samplers_per_worker=2, parameter_servers=1)
TIGHT_DEMANDS = {"sampler": Demand(cpus=2), "worker": Demand(cpus=1), "ps": Demand(cpus=1)}


def make_hosts(*mbits, **settings):
    settings = {"cpus": 8, "memory_bytes": 48 * GIB} | settings
    return [
        HostResources(
            name=f"host{index}", in_bytes_per_second=rate * MBIT, out_bytes_per_second=rate * MBIT, **settings
        )
        for index, rate in enumerate(mbits)
    ]


def advice_for(profile, hosts, placement, options, remaining=None, resting=(), batch_shares=()):
    job = ProfiledJob.as_placed(profile, hosts, placement, options, remaining, resting, batch_shares, ())
    return what_would_help(job, placement, options.seed)


def make_profile(
    shape,
    hosts,
    demands=None,
    *,
    iterations=24,
    features=24e6,
    neighbours=2e6,
    gradients=8e5,
    locality=0.5,
    store=0.02,
    sampler=0.04,
    worker=0.3,
    ps=0.002,
    spread=0.1,
    speeds=None,
    store_hosts=None,
):
    """Bytes and seconds are per batch. `locality` is the share from home; all stores split the rest."""
    rng = np.random.default_rng(0)
    demands = demands or {}
    placement = initial_placement(shape, hosts, demands, "colocate", 0, store_hosts)
    seconds = {task.name: np.zeros(iterations) for task in shape.tasks()}
    flows = []

    def add(kind, source, destination, volumes, **more):
        volumes = np.asarray(volumes, int).tolist()
        flows.append(
            FlowProfile(kind=kind, source=source.name, destination=destination.name, volumes=volumes, **more)
        )

    for trainer in shape.tasks("worker"):
        sizes = 1 + spread * rng.uniform(-1, 1, iterations)
        seconds[trainer.name] += worker * sizes
        for turn, builder in enumerate(shape.samplers_of(trainer)):
            own = sizes * (np.arange(iterations) % shape.samplers_per_worker == turn)
            seconds[builder.name] += sampler * own
            add("batch", builder, trainer, own * (features + neighbours))
            for holder in shape.tasks("store"):
                part = own * (
                    (1 - locality) / shape.stores + locality * (holder.number == shape.home_of(trainer))
                )
                seconds[holder.name] += store * part
                row_ids = (part * features / 100).astype(int)
                add(
                    "requests",
                    builder,
                    holder,
                    row_ids + part * neighbours / 10,
                    row_id_bytes=row_ids.tolist(),
                )
                add("neighbours", holder, builder, part * neighbours)
                add("features", holder, builder, part * features)
        for server in shape.tasks("ps"):
            seconds[server.name][:] = ps
            add("gradients", trainer, server, [gradients / shape.parameter_servers] * iterations)
            add("parameters", server, trainer, [gradients / shape.parameter_servers] * iterations)
    speeds = speeds or [1] * len(hosts)
    tasks = {
        name: TaskProfile(seconds=(values / speeds[placement[name]]).tolist(), memory_bytes=0)
        for name, values in seconds.items()
    }
    return Profile(
        partition="generated",
        job="generated",
        shape=shape,
        hops=3,
        hosts=hosts,
        placement=placement,
        demands=demands,
        tasks=tasks,
        flows=flows,
        seconds_per_iteration=1.0,
    )
