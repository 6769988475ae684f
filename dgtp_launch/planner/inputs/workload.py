"""A profile as arrays of times and volumes, by worker and free of the hosts on which it was taken."""

from dataclasses import dataclass, fields, replace

import numpy as np

from dgtp_launch.planner.capacity import task_indices, to_array
from dgtp_launch.planner.inputs.speeds import on_gpu
from dgtp_launch.planner.simulator.model import TrafficCosts
from dgtp_launch.spec.planning.profile import Profile
from dgtp_launch.spec.shape import Task

# Whatever its messages are said to cost, a task keeps this share of its profiled time as its own work.
_LEAST_OWN_SHARE = 0.1
# The last hop's draws, as a share of the bytes of all hops' replies.
_LAST_HOP_DRAWS = 0.8
_LEAST_ROW_GROWTH = 0.4
# What a parameter server spends on each worker in a step, however small its shard.
_SERVER_SECONDS_PER_WORKER = 0.5e-3


@dataclass(frozen=True)
class Workload:
    """The last axis of each array is the iteration. A worker's samplers count as one, as they take turns."""

    store_seconds: np.ndarray
    """[worker, store], like the seven that follow."""
    request_bytes: np.ndarray
    neighbour_bytes: np.ndarray
    row_id_bytes: np.ndarray
    feature_bytes: np.ndarray
    embedding_seconds: np.ndarray
    embedding_gradient_bytes: np.ndarray
    embedding_bytes: np.ndarray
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

    @property
    def row_growth(self) -> float:
        """A batch's rows grow with this power of its size: about the share of draws that are distinct."""
        drawn = _LAST_HOP_DRAWS * self.neighbour_bytes.sum()
        # The ids of learned rows travel with the gradients, which are otherwise as large as the rows.
        ids = max(self.row_id_bytes.sum(), self.embedding_gradient_bytes.sum() - self.embedding_bytes.sum())
        return float(np.clip(ids / drawn, _LEAST_ROW_GROWTH, 1)) if drawn else 1.0

    @property
    def work_growth(self) -> float:
        """The same for sampling and training, which follow the earlier hops, where fewer nodes repeat."""
        return self.row_growth**0.5

    def with_batch_shares(self, shares: np.ndarray) -> "Workload":
        """From equal shares to these. Each is a consecutive range of the global batch, sorted by part."""
        workers = len(shares)
        ends, profiled = np.cumsum(shares * workers)[:, None], np.arange(workers)
        sizes = shares[:, None] * workers
        # [worker, profiled worker]: how much of the first one's range was the second one's.
        mix = (np.minimum(ends, profiled + 1) - np.maximum(ends - sizes, profiled)).clip(0) / sizes
        resized = {}
        for name in ("store_seconds", "request_bytes", "neighbour_bytes", "worker_seconds"):
            resized[name] = np.tensordot(mix * sizes**self.work_growth, getattr(self, name), 1)
        # Learned rows are mostly sums, which follow the targets. Seeds of different parts share few of them.
        for name in ("embedding_seconds", "embedding_gradient_bytes", "embedding_bytes"):
            draws = getattr(self, name) ** (1 / self.work_growth)
            resized[name] = np.tensordot(mix * sizes, draws, 1) ** self.work_growth
        for name in ("row_id_bytes", "feature_bytes", "sampler_seconds", "batch_bytes"):
            resized[name] = np.tensordot(mix * sizes**self.row_growth, getattr(self, name), 1)
        # Seeds of another part bring many more targets there, each of which needs its own row and a sum.
        drawn = self.neighbour_bytes.mean(axis=-1, keepdims=True)
        growth = resized["neighbour_bytes"].mean(axis=-1, keepdims=True) / np.where(drawn > 0, drawn, 1)
        for name in ("row_id_bytes", "feature_bytes"):
            resized[name] = np.where(drawn > 0, getattr(self, name) * growth**self.work_growth, resized[name])
        return replace(self, **resized)

    def with_server_shares(self, shares: np.ndarray) -> "Workload":
        """The same parameters, divided among any number of servers."""
        fixed = np.minimum(self.server_seconds, _SERVER_SECONDS_PER_WORKER * len(self.worker_seconds))
        seconds = fixed.mean(axis=0) + (self.server_seconds - fixed).sum(axis=0) * shares[:, None]
        divided = {
            name: getattr(self, name).sum(axis=-2, keepdims=True) * shares[:, None]
            for name in ("gradient_bytes", "parameter_bytes")
        }
        return replace(self, server_seconds=seconds, **divided)


def traffic_costs(profile: Profile) -> TrafficCosts:
    shares = {"features": 1, "batch": profile.row_share_of_batches}
    seconds = profile.compression_cpu_seconds
    compression = {kind: share * seconds for kind, share in shares.items()} if seconds else {}
    return TrafficCosts(profile.message_cpu_seconds, profile.byte_cpu_seconds, compression)


def own_seconds(profile: Profile, costs: TrafficCosts) -> np.ndarray:
    """[task, steady iteration]: the profiled times, less what messages between hosts cost then."""
    names = [task.name for task in profile.shape.tasks()]
    seconds = np.array([profile.tasks[name].seconds[profile.steady] for name in names], dtype=float)
    fetched = {(f.destination, f.source): f.fetched_share for f in profile.flows if f.kind == "features"}
    paid = dict.fromkeys(names, 0.0)
    for flow in profile.flows:
        if profile.placement[flow.source] == profile.placement[flow.destination]:
            continue
        volumes = np.array(flow.volumes[profile.steady], float)
        row_ids = np.array(flow.row_id_bytes[profile.steady] or 0.0)
        # Each entry: the bytes that were sent, and the messages that they took.
        if flow.kind == "requests":
            share = fetched.get((flow.source, flow.destination), 1.0)
            sent = [(volumes - row_ids, profile.hops), (row_ids * share, 1)]
        else:
            sent = [(volumes * flow.fetched_share, profile.hops if flow.kind == "neighbours" else 1)]
        for sizes, messages in sent:
            cost = sizes * costs.byte_seconds_of(flow.kind) + (sizes > 0) * messages * costs.message_seconds
            paid[flow.source] += float(cost.mean())
            paid[flow.destination] += float(cost.mean())
    means = seconds.mean(axis=1)
    shares = np.divide(
        [*paid.values()], means, out=np.zeros_like(means), where=(means > 0) & ~on_gpu(profile)
    )
    return seconds * np.maximum(1 - shares, _LEAST_OWN_SHARE)[:, None]


def _embedding_shares(profile: Profile) -> np.ndarray:
    """[store, steady iteration]: the part of its time that went into learned embeddings."""
    stores = [profile.tasks[store.name] for store in profile.shape.tasks("store")]
    whole = np.array([store.seconds for store in stores], float)
    part = np.array([store.embedding_seconds or [0.0] * len(store.seconds) for store in stores])
    return np.divide(part, whole, out=np.zeros_like(whole), where=whole > 0)[:, profile.steady]


def _by_worker(seconds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The stores' times, divided among the workers as these bytes are."""
    totals = sizes.sum(axis=0)
    return seconds * np.divide(sizes, totals, out=np.full_like(sizes, 1 / len(sizes)), where=totals > 0)


def profiled_workload(profile: Profile, seconds: np.ndarray, speeds: np.ndarray) -> Workload:
    """`seconds` is as `own_seconds` gives it, and `speeds` is [task, profiled host]."""
    shape = profile.shape
    host_of = to_array(shape, profile.placement)
    seconds = seconds * speeds[np.arange(len(host_of)), host_of][:, None]
    iterations = seconds.shape[1]
    requests, neighbours, row_ids, features = np.zeros((4, shape.workers, shape.stores, iterations))
    embedding_gradients, embeddings = np.zeros((2, shape.workers, shape.stores, iterations))
    gradients, parameters = np.zeros((2, shape.workers, shape.parameter_servers, iterations))
    batches = np.zeros((shape.workers, iterations))
    for flow in profile.flows:
        source, destination = Task.named(flow.source), Task.named(flow.destination)
        volumes, row_id_bytes = flow.volumes[profile.steady], flow.row_id_bytes[profile.steady] or 0
        if flow.kind == "requests":
            pair = shape.worker_of(source).number, destination.number
            row_ids[pair] += row_id_bytes
            requests[pair] += np.subtract(volumes, row_id_bytes)
        elif flow.kind in ("neighbours", "features"):
            replies = neighbours if flow.kind == "neighbours" else features
            replies[shape.worker_of(destination).number, source.number] += volumes
        elif flow.kind == "batch":
            batches[destination.number] += volumes
        elif source.role == "worker":
            sent = gradients if flow.kind == "gradients" else embedding_gradients
            sent[source.number, destination.number] += volumes
        else:
            answers = parameters if flow.kind == "parameters" else embeddings
            answers[destination.number, source.number] += volumes
    at_stores = seconds[task_indices(shape, "store")]
    updating = at_stores * _embedding_shares(profile)
    return Workload(
        store_seconds=_by_worker(at_stores - updating, neighbours),
        request_bytes=requests,
        neighbour_bytes=neighbours,
        row_id_bytes=row_ids,
        feature_bytes=features,
        embedding_seconds=_by_worker(updating, embedding_gradients),
        embedding_gradient_bytes=embedding_gradients,
        embedding_bytes=embeddings,
        sampler_seconds=seconds[task_indices(shape, "sampler")]
        .reshape(shape.workers, -1, iterations)
        .sum(axis=1),
        batch_bytes=batches,
        worker_seconds=seconds[task_indices(shape, "worker")],
        server_seconds=seconds[task_indices(shape, "ps")],
        gradient_bytes=gradients,
        parameter_bytes=parameters,
    )
