"""From a recorded leg to the profile that the planner reads."""

from statistics import fmean

import numpy as np

from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.legs.trainer import Stretch
from dgtp_launch.run.placement.demands import demands_of, squeezed_cpus
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.profile import FlowProfile, Profile, TaskProfile
from dgtp_launch.spec.shape import ROLES, FlowKind, Task


def _flows(recording: Recording, length: int) -> list[FlowProfile]:
    shape = recording.leg.shape

    def series(kind: str, source: Task, destination: Task) -> np.ndarray:
        sizes = recording.volumes[kind, source.name, destination.name]
        return np.array([sizes[recording.leg.start + index] for index in range(length)])

    def flow(kind: FlowKind, source: Task, destination: Task) -> FlowProfile:
        row_ids = series("row_ids", source, destination)
        return FlowProfile(
            kind=kind,
            source=source.name,
            destination=destination.name,
            volumes=(series(kind, source, destination) + row_ids).tolist(),
            row_id_bytes=row_ids.tolist() if kind == "requests" else [],
        )

    flows = []
    for sampler in shape.tasks("sampler"):
        for store in shape.tasks("store"):
            flows += [flow("requests", sampler, store), flow("neighbours", store, sampler)]
            flows.append(flow("features", store, sampler))
        flows.append(flow("batch", sampler, shape.worker_of(sampler)))
    for worker in shape.tasks("worker"):
        for server in shape.tasks("ps"):
            flows += [flow("gradients", worker, server), flow("parameters", server, worker)]
    return flows


def build_profile(setup: Setup, stretch: Stretch) -> Profile | None:
    """None if the job was too short for every sampler to have had a turn."""
    recording, shape, placement = stretch.recording, setup.shape, stretch.arrangement.placement
    length, pace = recording.traced_iterations, recording.seconds_per_iteration()
    if length < shape.samplers_per_worker:
        return None
    seconds = recording.cpu_seconds()
    pace = pace or float(sum(series.mean() for series in seconds.values()))
    memory = {task: account.own_bytes for task, account in stretch.accounts.tasks.items()}
    cpus = {role: fmean(seconds[task.name].mean() for task in shape.tasks(role)) / pace for role in ROLES}
    memory_bytes = {role: max(memory[task.name] for task in shape.tasks(role)) for role in ROLES}
    return Profile(
        partition=setup.partition.digest,
        job=setup.job_digest,
        shape=shape,
        hops=len(setup.job.fanout),
        hosts=setup.hosts,
        placement=placement,
        demands=demands_of(setup, squeezed_cpus(setup, placement, cpus), memory_bytes),
        tasks={
            task: TaskProfile(seconds=seconds[task].tolist(), memory_bytes=memory[task]) for task in placement
        },
        flows=_flows(recording, length),
        seconds_per_iteration=pace,
    )
