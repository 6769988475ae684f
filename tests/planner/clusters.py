"""Small random scenarios, and the best placement of each by trying them all."""

import numpy as np

from dgtp_launch.planner.capacity import Capacity
from dgtp_launch.planner.inputs.paper_model import ScenarioJob
from dgtp_launch.planner.search.ifs import feasible_placement
from dgtp_launch.spec.planning.scenario import Scenario

# Hosts, workers, samplers per worker, parameter servers.
SMALL_SHAPES = [
    (2, 3, 2, 1),
    (3, 2, 2, 1),
    (3, 3, 1, 1),
    (3, 2, 2, 2),
    (4, 2, 2, 1),
    (4, 3, 1, 1),
    (3, 3, 2, 1),
]


def make_scenario(**settings):
    defaults = {
        "hosts": [{"count": 2, "cpus": 8, "mem": "48GB", "bw": "1gbit"}],
        "workers": 1,
        "samplers_per_worker": 1,
        "traffic": {"sampled": "100MB", "model": "1MB"},
    }
    return Scenario.model_validate(
        defaults | {role: {"seconds": 0} for role in ("store", "sampler", "worker", "ps")} | settings
    )


def random_job(seed, shape):
    """A job that fits uneven hosts, sometimes only just, and is bound by links or by work."""
    rng = np.random.default_rng(seed)
    hosts, workers, samplers_per_worker, servers = shape
    cores = (workers * (1 + 2 * samplers_per_worker) + servers) / hosts
    while True:
        scenario = make_scenario(
            hosts=[
                {
                    "cpus": int(np.ceil(cores * rng.uniform(0.6, 2.2))),
                    "mem": f"{rng.integers(24, 129)}GB",
                    "gpus": int(rng.integers(5)),
                    "bw_in": f"{rng.choice([10, 20, 50])}gbit",
                    "bw_out": f"{rng.choice([10, 20, 50])}gbit",
                    "speed": rng.uniform(0.5, 2),
                }
                for _ in range(hosts)
            ],
            workers=workers,
            samplers_per_worker=samplers_per_worker,
            parameter_servers=servers,
            store={"seconds": rng.uniform(0.001, 0.05)},
            sampler={"seconds": rng.uniform(0.001, 0.05), "cpus": 2, "mem": "7GB"},
            worker={"seconds": rng.uniform(0.01, 0.1), "cpus": 1, "mem": "3GB", "gpus": 1},
            ps={"seconds": rng.uniform(0.001, 0.01), "cpus": 1, "mem": "5GB"},
            traffic={
                "sampled": f"{rng.integers(20, 400)}MB",
                "model": f"{rng.integers(1, 30)}MB",
                "peak_to_mean": rng.uniform(1, 2.5),
                "locality": rng.choice([0, 0.5, 0.8]),
            },
        )
        job = ScenarioJob.of(scenario)
        if feasible_placement(Capacity(scenario.shape, job.hosts, scenario.demands), rng) is not None:
            return job


def fits(capacity, placements):
    """For one placement, or for each row of many."""
    within = [
        (placements == host) @ capacity.needs <= offered for host, offered in enumerate(capacity.offered)
    ]
    return np.all(within, axis=(0, -1))


def every_placement(capacity):
    """All that fit, one per row."""
    hosts = len(capacity.hosts)
    movable = len(capacity.needs) - capacity.shape.stores
    choices = np.indices([hosts] * movable).reshape(movable, -1).T
    placements = np.column_stack([np.tile(capacity.store_hosts, (len(choices), 1)), choices])
    return placements[fits(capacity, placements)]


def exhaustive_optimum(evaluator):
    """Skips only placements whose bound is no better than one already simulated."""
    placements = every_placement(evaluator.model.capacity)
    bounds = np.array([evaluator.bound(host_of) for host_of in placements])
    best = np.inf
    for index in bounds.argsort():
        if bounds[index] >= best:
            break
        best = min(best, evaluator.seconds(placements[index]))
    return best
