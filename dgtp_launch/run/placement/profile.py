"""From a recorded leg to the profile that the planner reads."""

from collections import Counter
from statistics import fmean

import numpy as np

from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.legs.trainer import Stretch
from dgtp_launch.run.placement.compression import cpu_seconds_per_sent_byte
from dgtp_launch.run.placement.demands import demands_of
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.planning.profile import EpochCosts, FlowProfile, Profile, TaskProfile
from dgtp_launch.spec.planning.resources import Demand
from dgtp_launch.spec.shape import PREFETCH_BATCHES, ROLES, FlowKind, Task

# What crossing the network costs each end, beyond passing through shared memory.
_MESSAGE_CPU_SECONDS, _BYTE_CPU_SECONDS = 100e-6, 0.5e-9
# Caches count as full once the share of rows that are fetched is this near to its later mean.
_SETTLED_MISSES = 0.02


def describes(profile: Profile, setup: Setup) -> bool:
    return (profile.partition, profile.job, profile.shape) == (
        setup.partition.digest,
        setup.job_digest,
        setup.shape,
    )


def _cold_iterations(recording: Recording) -> int:
    """Counts those in which the caches still fill, which costs stores and samplers many times their work."""
    start, length = recording.leg.start, recording.traced_iterations
    fetched, wanted = np.zeros((2, length))
    for span in recording.spans:
        if span.kind == "features" and 0 <= span.iteration - start < length:
            fetched[span.iteration - start] += span.size_bytes
    for (kind, _, _), sizes in recording.volumes.items():
        if kind == "features":
            wanted += [sizes.get(start + index, 0) for index in range(length)]
    missed = fetched / wanted.clip(1)
    return int(np.argmax(missed <= missed[length // 2 :].mean() + _SETTLED_MISSES))


def _flows(recording: Recording, length: int, warm_up: int) -> list[FlowProfile]:
    shape, steady = recording.leg.shape, range(recording.leg.start + warm_up, recording.leg.start + length)
    fetched: Counter[tuple[str | None, str]] = Counter()
    for span in recording.spans:
        fetched[span.source, span.task] += (
            span.size_bytes if span.kind == "features" and span.iteration in steady else 0
        )

    def series(kind: str, source: Task, destination: Task) -> np.ndarray:
        sizes = recording.volumes[kind, source.name, destination.name]
        return np.array([sizes[recording.leg.start + index] for index in range(length)])

    def flow(kind: FlowKind, source: Task, destination: Task) -> FlowProfile:
        row_ids, volumes = series("row_ids", source, destination), series(kind, source, destination)
        share = fetched[source.name, destination.name] / max(volumes[warm_up:].sum(), 1)
        return FlowProfile(
            kind=kind,
            source=source.name,
            destination=destination.name,
            volumes=(volumes + row_ids).tolist(),
            row_id_bytes=row_ids.tolist() if kind == "requests" else [],
            fetched_share=min(share, 1) if kind == "features" else 1,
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
        for store in shape.tasks("store") if recording.leg.model.embedding_width else ():
            flows += [flow("embedding_gradients", worker, store), flow("embeddings", store, worker)]
    return flows


def build_profile(setup: Setup, stretch: Stretch) -> Profile | None:
    """None if the job was too short for every sampler to have had a turn."""
    recording, shape, placement = stretch.recording, setup.shape, stretch.arrangement.placement
    length, pace = recording.traced_iterations, recording.seconds_per_iteration()
    if length < shape.samplers_per_worker:
        return None
    seconds, embedding = recording.cpu_seconds(), recording.cpu_seconds("embed")
    pace = pace or float(sum(series.mean() for series in seconds.values()))
    memory = {task: account.own_bytes for task, account in stretch.accounts.tasks.items()}
    warm_up = min(max(PREFETCH_BATCHES * shape.samplers_per_worker, _cold_iterations(recording)), length // 2)
    measured = {
        role: Demand(
            cpus=round(fmean(seconds[task.name][warm_up:].mean() for task in shape.tasks(role)) / pace, 3),
            memory_bytes=max(memory[task.name] for task in shape.tasks(role)),
        )
        for role in ROLES
    }
    return Profile(
        partition=setup.partition.digest,
        job=setup.job_digest,
        shape=shape,
        hops=len(setup.job.fanout),
        hosts=setup.hosts,
        placement=placement,
        demands=demands_of(setup, measured),
        tasks={
            task: TaskProfile(
                seconds=seconds[task].tolist(),
                memory_bytes=memory[task],
                embedding_seconds=embedding[task].tolist() if embedding[task].any() else [],
            )
            for task in placement
        },
        flows=_flows(recording, length, warm_up),
        seconds_per_iteration=pace,
        summed_share=1 - _rows(recording, "saved_rows") / max(_rows(recording, "far_rows"), 1),
        early_share=_rows(recording, "early_rows") / max(_rows(recording, "rows_asked_ahead"), 1),
        warm_up_iterations=warm_up,
        epoch=_epoch_costs(setup, recording),
        message_cpu_seconds=_MESSAGE_CPU_SECONDS,
        byte_cpu_seconds=_BYTE_CPU_SECONDS,
        compression_cpu_seconds=cpu_seconds_per_sent_byte(recording.leg.compressed_share),
    )


def _rows(recording: Recording, kind: str) -> int:
    return sum(sum(counts.values()) for (its, _, _), counts in recording.volumes.items() if its == kind)


def _epoch_costs(setup: Setup, recording: Recording) -> EpochCosts:
    """Checkpoints give way to training. Only the state that predictors validate must leave the servers."""
    schedule = recording.leg.schedule
    if not schedule.validates:
        return EpochCosts(
            iterations=schedule.iterations_per_epoch, checkpoint_bytes=4 * setup.traits.parameter_count
        )
    steps, training_batch = schedule.steps_in("valid"), min(schedule.global_batch, schedule.examples["train"])
    return EpochCosts(
        iterations=schedule.iterations_per_epoch,
        validation_steps=steps,
        validation_batch_ratio=schedule.examples["valid"] / steps / training_batch if steps else 1,
    )
