"""Refusing a number of workers that no placement could hold, before any data is read."""

from collections.abc import Sequence

from dgtp_launch.cluster.probing.hosts import ProbedHost
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.limits import MAX_TASKS
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.shape import ROLES, JobShape

# Well under what a task takes on the smallest graph, so that no job that could run is refused.
_LEAST_TASK_BYTES = 8 << 20


def checked_shape(job: Job, parts: int, workers: int) -> JobShape:
    servers = 1 if job.parameter_servers == "auto" else job.parameter_servers
    shape = JobShape(parts, workers, job.samplers_per_worker, servers)
    if (tasks := sum(map(shape.count, ROLES))) > MAX_TASKS:
        raise InputError(f"This job has {tasks:,} tasks; the limit is {MAX_TASKS:,}. Lower --workers.")
    return shape


def free_memory_bytes(hosts: Sequence[ProbedHost]) -> int:
    """A machine counts once, however many of the hosts are on it."""
    return sum({host.facts.machine: host.facts.machine_memory_bytes for host in hosts}.values())


def require_room_for_workers(job: Job, hosts: Sequence[HostResources], free_bytes: int) -> None:
    """`free_bytes` is the memory that the hosts really have, whatever the hosts file states."""
    if not job.workers:
        return
    checked_shape(job, job.parts or len(hosts), job.workers)
    worker, sampler, samplers = job.demands.worker, job.demands.sampler, job.samplers_per_worker
    needs_gpu = any(host.gpus for host in hosts) if worker.gpus is None else worker.gpus
    slots = [job.workers if host.slots is None else host.slots for host in hosts]
    limits = [(sum(slots), "that is all their slots", "raise slots= in the hosts file")]
    if needs_gpu:
        with_gpus = sum(min(host.gpus, most) for host, most in zip(hosts, slots, strict=True))
        limits.append((with_gpus, "each takes a GPU", "use --device cpu"))
    if cpus := (worker.cpus or 0) + samplers * (sampler.cpus or 0):
        most = int(sum(host.cpus for host in hosts) / cpus + 1e-6)
        limits.append((most, f"each takes {cpus:g} CPU cores with its samplers", "state smaller demands"))
    for each_bytes, all_bytes in (
        ((worker.mem or 0) + samplers * (sampler.mem or 0), sum(host.memory_bytes for host in hosts)),
        ((1 + samplers) * _LEAST_TASK_BYTES, free_bytes),
    ):
        if each_bytes:
            reason = (
                f"each takes at least {format_size(each_bytes)} of memory with its samplers, and they have "
                f"{format_size(all_bytes)} in all"
            )
            limits.append((all_bytes // each_bytes, reason, "add hosts"))
    most, reason, fix = min(limits, key=lambda limit: limit[0])
    if job.workers > most:
        raise InputError(
            f"The job does not fit. It has {job.workers:,} workers, and the hosts have room for at most "
            f"{most:,}: {reason}. Lower --workers, or {fix}."
        )
