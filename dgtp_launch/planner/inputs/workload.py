"""A profile as arrays of times and volumes, by worker and free of the hosts on which it was taken."""

from dataclasses import dataclass, fields

import numpy as np

from dgtp_launch.planner.capacity import task_indices, to_array
from dgtp_launch.spec.profile import Profile
from dgtp_launch.spec.shape import Task


@dataclass(frozen=True)
class Workload:
    """The last axis of each array is the iteration. A worker's samplers count as one, as they take turns."""

    store_seconds: np.ndarray
    """[worker, store], like the four that follow."""
    request_bytes: np.ndarray
    neighbour_bytes: np.ndarray
    row_id_bytes: np.ndarray
    feature_bytes: np.ndarray
    sampler_seconds: np.ndarray
    """[worker], like the two that follow."""
    batch_bytes: np.ndarray
    worker_seconds: np.ndarray
    server_seconds: np.ndarray
    """[server]"""
    gradient_bytes: np.ndarray
    """[worker, server], like the next."""
    parameter_bytes: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> "Workload":
        """`count` whole iterations, so that a short batch is short for all, scaled to keep every mean."""
        profiled = self.worker_seconds.shape[-1]
        picks = np.concatenate([rng.permutation(profiled) for _ in range(-(-count // profiled))])[:count]

        def pick(values: np.ndarray) -> np.ndarray:
            drawn = values[..., picks]
            drawn_mean = drawn.mean(axis=-1, keepdims=True)
            relative = np.divide(drawn, drawn_mean, out=np.ones_like(drawn), where=drawn_mean > 0)
            return relative * values.mean(axis=-1, keepdims=True)

        return Workload(*(pick(getattr(self, field.name)) for field in fields(self)))


def profiled_workload(profile: Profile, speeds: np.ndarray) -> Workload:
    shape = profile.shape
    host_of = to_array(shape, profile.placement)
    seconds = np.array([profile.tasks[task.name].seconds for task in shape.tasks()], dtype=float)
    seconds *= speeds[np.arange(len(host_of)), host_of][:, None]
    iterations = seconds.shape[1]
    requests, neighbours, row_ids, features = np.zeros((4, shape.workers, shape.stores, iterations))
    gradients, parameters = np.zeros((2, shape.workers, shape.parameter_servers, iterations))
    batches = np.zeros((shape.workers, iterations))
    for flow in profile.flows:
        source, destination = Task.named(flow.source), Task.named(flow.destination)
        if flow.kind == "requests":
            pair = shape.worker_of(source).number, destination.number
            row_ids[pair] += flow.row_id_bytes or 0
            requests[pair] += np.subtract(flow.volumes, flow.row_id_bytes or 0)
        elif flow.kind in ("neighbours", "features"):
            replies = neighbours if flow.kind == "neighbours" else features
            replies[shape.worker_of(destination).number, source.number] += flow.volumes
        elif flow.kind == "batch":
            batches[destination.number] += flow.volumes
        elif flow.kind == "gradients":
            gradients[source.number, destination.number] += flow.volumes
        else:
            parameters[destination.number, source.number] += flow.volumes
    sampled = neighbours.sum(axis=0)
    store_shares = np.divide(
        neighbours, sampled, out=np.full_like(neighbours, 1 / shape.workers), where=sampled > 0
    )
    return Workload(
        store_seconds=store_shares * seconds[task_indices(shape, "store")],
        request_bytes=requests,
        neighbour_bytes=neighbours,
        row_id_bytes=row_ids,
        feature_bytes=features,
        sampler_seconds=seconds[task_indices(shape, "sampler")]
        .reshape(shape.workers, -1, iterations)
        .sum(axis=1),
        batch_bytes=batches,
        worker_seconds=seconds[task_indices(shape, "worker")],
        server_seconds=seconds[task_indices(shape, "ps")],
        gradient_bytes=gradients,
        parameter_bytes=parameters,
    )
