"""What each kind of task occupies: as the job file states it, or else as the profile measured it."""

from collections import Counter
from collections.abc import Mapping

from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.resources import Demand, Demands
from dgtp_launch.spec.shape import ROLES, Placement, Role, Task


def roles_by_host(placement: Placement, hosts: int) -> list[Counter[Role]]:
    counts: list[Counter[Role]] = [Counter() for _ in range(hosts)]
    for task, host in placement.items():
        counts[host][Task.named(task).role] += 1
    return counts


def demands_of(setup: Setup, cpus: Mapping[Role, float], memory_bytes: Mapping[Role, int]) -> Demands:
    """Before the profile there is nothing measured, and both mappings are empty."""
    files, has_gpus = setup.partition.files, any(host.gpus for host in setup.hosts)
    part_bytes = max(
        sum(files[name].size_bytes for name in setup.partition.arrays_for(part))
        for part in range(setup.partition.parts)
    )
    demands = {}
    for role in ROLES:
        stated = getattr(setup.job.demands, role)
        measured_bytes = memory_bytes.get(role, 0) + (part_bytes if role == "store" else 0)
        demands[role] = Demand(
            cpus=cpus.get(role, 0.0) if stated.cpus is None else stated.cpus,
            memory_bytes=measured_bytes if stated.mem is None else stated.mem,
            gpus=int(role == "worker" and has_gpus) if stated.gpus is None else stated.gpus,
        )
    return demands


def squeezed_cpus(setup: Setup, placement: Placement, cpus: Mapping[Role, float]) -> dict[Role, float]:
    """Measured CPU use, scaled until the profiled placement fits. Tasks can do without idle cores."""
    stated = demands_of(setup, {}, {})
    elastic = [role for role in ROLES if getattr(setup.job.demands, role).cpus is None]
    scale = 1.0
    for host, counts in zip(setup.hosts, roles_by_host(placement, len(setup.hosts)), strict=True):
        free = host.cpus - sum(stated[role].cpus * count for role, count in counts.items())
        if wanted := sum(cpus[role] * counts[role] for role in elastic):
            scale = min(scale, max(free, 0.0) / wanted)
    return {role: int(cpus[role] * scale * 1000) / 1000 for role in elastic}
