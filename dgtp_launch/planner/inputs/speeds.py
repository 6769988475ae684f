"""How fast each host is, from tasks of the same role that were profiled on different hosts."""

import numpy as np

from dgtp_launch.spec.planning.profile import Profile
from dgtp_launch.spec.planning.resources import Demand, HostResources
from dgtp_launch.spec.shape import ROLES, Role, Task

# The flows whose bytes measure a task's work.
_WORK: dict[Role, tuple[str, ...]] = {
    "store": ("neighbours", "features", "embeddings"),
    "sampler": ("batch",),
    "worker": ("batch", "embeddings"),
    "ps": ("gradients",),
}


def on_gpu(profile: Profile) -> np.ndarray:
    """For each task, whether its time is a GPU's."""
    has_gpu = profile.demands.get("worker", Demand()).gpus > 0
    return np.array([has_gpu and task.role == "worker" for task in profile.shape.tasks()])


def task_speeds(profile: Profile, seconds: np.ndarray) -> np.ndarray:
    """[task, profiled host], relative to the typical host. GPUs and CPUs are rated apart.

    `seconds` is each task's own work in all the steady iterations.
    """
    tasks = profile.shape.tasks()
    numbers = {task.name: number for number, task in enumerate(tasks)}
    work_bytes = np.zeros(len(tasks))
    for flow in profile.flows:
        for number in (numbers[flow.source], numbers[flow.destination]):
            if flow.kind in _WORK[tasks[number].role]:
                work_bytes[number] += sum(flow.volumes[profile.steady])
    gpu = on_gpu(profile)
    speeds = np.ones((len(tasks), len(profile.hosts)))
    for group in (gpu, ~gpu):
        seen = np.flatnonzero(group & (work_bytes > 0) & (seconds > 0))
        if len(seen):
            speeds[group] = _host_speeds(profile, [tasks[i] for i in seen], work_bytes[seen], seconds[seen])
    return speeds


def profiled_twins(profile: Profile, hosts: list[HostResources]) -> list[int | None]:
    """Which of the profile's hosts each one is. As many, with no name in common, are the same renamed."""
    old, new = [host.name for host in profile.hosts], [host.name for host in hosts]
    if old == new or (len(old) == len(new) and not {*old} & {*new}):
        return list(range(len(new)))
    return [old.index(name) if name in old else None for name in new]


def speeds_on(profile: Profile, speeds: np.ndarray, hosts: list[HostResources]) -> np.ndarray:
    """[task, host]. A host that was not profiled is like one on its machine, or else typical."""
    on_machine = {host.machine: index for index, host in enumerate(profile.hosts) if host.machine}
    typical = len(profile.hosts)
    columns = [
        on_machine.get(host.machine or "", typical) if twin is None else twin
        for host, twin in zip(hosts, profiled_twins(profile, hosts), strict=True)
    ]
    return np.ascontiguousarray(np.column_stack([speeds, np.ones(len(speeds))])[:, columns])


def _host_speeds(
    profile: Profile, seen: list[Task], work_bytes: np.ndarray, seconds: np.ndarray
) -> np.ndarray:
    """Fits log(bytes per second) as a term per role plus a term per machine. Long tasks count for more."""
    numbers: dict[str | int, int] = {}
    machines = [
        numbers.setdefault(host.machine or key, len(numbers)) for key, host in enumerate(profile.hosts)
    ]
    log_rates = np.log(work_bytes / seconds)
    terms = np.eye(len(numbers))[[machines[profile.placement[task.name]] for task in seen]]
    for role in ROLES:  # Subtracting a role's mean removes its term.
        rows = np.array([task.role == role for task in seen])
        if rows.any():
            log_rates[rows] -= np.average(log_rates[rows], weights=seconds[rows])
            terms[rows] -= np.average(terms[rows], axis=0, weights=seconds[rows])
    weights = np.sqrt(seconds / seconds.sum())
    # The small ridge leaves a machine that nothing compares with others at speed 1.
    weighted = terms * weights[:, None]
    log_speeds = np.linalg.solve(
        weighted.T @ weighted + 1e-9 * np.eye(len(numbers)), weighted.T @ (log_rates * weights)
    )
    return np.exp(log_speeds)[machines]
