"""What each kind of task occupies: as the job file states it, or else as the profile measured it."""

from collections import Counter
from collections.abc import Mapping

from dgtp_launch.learning.optimisers import OPTIMISERS
from dgtp_launch.run.inputs.data import RunData
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.planning.resources import Demand, Demands
from dgtp_launch.spec.shape import ROLES, Placement, Role, Task
from dgtp_launch.spec.state import learned_row_bytes


def roles_by_host(placement: Placement, hosts: int) -> list[Counter[Role]]:
    counts: list[Counter[Role]] = [Counter() for _ in range(hosts)]
    for task, host in placement.items():
        counts[host][Task.named(task).role] += 1
    return counts


def part_bytes(data: RunData) -> int:
    """Of the largest part, with its share of the splits."""
    partition = data.partition
    return max(
        sum(partition.files[name].size_bytes for name in partition.own_arrays(part))
        + data.shares.size_bytes(part)
        for part in range(partition.parts)
    )


def _embedding_bytes(setup: Setup) -> int:
    """Of the part that has the most, with the optimiser's state and the snapshots."""
    rows = max(map(setup.embeddings.learned.count, range(setup.partition.parts)))
    return rows * learned_row_bytes(setup.model.embedding_width, OPTIMISERS[setup.job.optimizer].state_names)


def demands_of(setup: Setup, measured: Mapping[Role, Demand] = {}) -> Demands:
    """Before the profile, nothing is measured."""
    has_gpus, demands = any(host.gpus for host in setup.hosts), {}
    for role in ROLES:
        stated, found = getattr(setup.job.demands, role), measured.get(role, Demand())
        found_bytes = found.memory_bytes
        if role == "store":
            found_bytes = max(found_bytes, _embedding_bytes(setup)) + part_bytes(setup.data)
        demands[role] = Demand(
            cpus=found.cpus if stated.cpus is None else stated.cpus,
            elastic=stated.cpus is None,
            memory_bytes=found_bytes if stated.mem is None else stated.mem,
            gpus=int(role == "worker" and has_gpus) if stated.gpus is None else stated.gpus,
        )
    return demands
