"""How fast each host is, from tasks of the same role that were profiled on different hosts."""

import numpy as np

from dgtp_launch.spec.profile import Profile
from dgtp_launch.spec.resources import Demand
from dgtp_launch.spec.shape import ROLES, Role, Task

# The flows whose bytes measure a task's work.
_WORK: dict[Role, tuple[str, ...]] = {
    "store": ("neighbours", "features"),
    "sampler": ("batch",),
    "worker": ("batch",),
    "ps": ("gradients",),
}


def on_gpu(profile: Profile) -> np.ndarray:
    """For each task, whether its time is a GPU's."""
    has_gpu = profile.demands.get("worker", Demand()).gpus > 0
    return np.array([has_gpu and task.role == "worker" for task in profile.shape.tasks()])


def task_speeds(profile: Profile) -> np.ndarray:
    """[task, host], relative to the typical host. GPUs and CPUs are rated apart."""
    tasks = profile.shape.tasks()
    work_bytes = dict.fromkeys((task.name for task in tasks), 0)
    roles = {task.name: task.role for task in tasks}
    for flow in profile.flows:
        for name in (flow.source, flow.destination):
            if flow.kind in _WORK[roles[name]]:
                work_bytes[name] += sum(flow.volumes)
    gpu = on_gpu(profile)
    speeds = np.ones((len(tasks), len(profile.hosts)))
    for group in (gpu, ~gpu):
        speeds[group] = _host_speeds(profile, [tasks[index] for index in np.flatnonzero(group)], work_bytes)
    return speeds


def _host_speeds(profile: Profile, tasks: list[Task], work_bytes: dict[str, int]) -> np.ndarray:
    """Fits log(bytes per second) as a term per role plus a term per machine. Long tasks count for more."""
    numbers: dict[str | int, int] = {}
    machines = [
        numbers.setdefault(host.machine or key, len(numbers)) for key, host in enumerate(profile.hosts)
    ]
    seen = [task for task in tasks if work_bytes[task.name] > 0 and sum(profile.tasks[task.name].seconds) > 0]
    if not seen:
        return np.ones(len(machines))
    seconds = np.array([sum(profile.tasks[task.name].seconds) for task in seen])
    log_rates = np.log([work_bytes[task.name] for task in seen] / seconds)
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
