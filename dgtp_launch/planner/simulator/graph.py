"""A job as activities that repeat in every iteration, and the order among them.

An activity is a piece of a task's work, a transfer from one task to another, a wait for messages to cross
the network, or a checkpoint on its way to the launcher. Its iterations run in order.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from dgtp_launch.planner.capacity import task_indices
from dgtp_launch.spec.shape import FlowKind, JobShape, Role

ActivityKind = Literal["work", "delay", "checkpoint"] | FlowKind
KINDS: tuple[ActivityKind, ...] = ("work", "delay", "checkpoint", *get_args(FlowKind))
WORK, DELAY, CHECKPOINT = range(3)
NOT_CACHED = -1


@dataclass(frozen=True)
class FlowGraph:
    shape: JobShape
    kinds: np.ndarray
    sources: np.ndarray
    destinations: np.ndarray
    cache_slots: np.ndarray
    """For transfers that a cache shrinks: worker * stores + store."""
    amounts: np.ndarray
    """[draw, activity]: bytes, seconds at speed 1, or a delay's crossings. Iterations go round the draws."""
    edges: np.ndarray
    """Rows of (before, after, lag): `after` in iteration n + lag waits for `before` in iteration n."""
    warm_up: int
    """Iterations before the measured ones, and again after them. With none, a makespan is measured."""
    embedding_updates: np.ndarray
    """Each store's activity that updates its learned embeddings. Empty if there are none."""
    exchanged: np.ndarray
    """[worker, holder, 2]: the transfer of the gradients, and of the answer that waits for the update.

    The holders are the servers, and then any stores with learned embeddings.
    """

    @property
    def is_flow(self) -> np.ndarray:
        """For each activity, whether it is a transfer between two tasks."""
        return self.kinds > CHECKPOINT

    @property
    def measured(self) -> int:
        return len(self.amounts)

    @property
    def iterations(self) -> int:
        return self.measured + 2 * self.warm_up


class Checkpoints(NamedTuple):
    server_bytes: np.ndarray
    every_iterations: int


class Exchange(NamedTuple):
    """After each step, workers send gradients to the holders of some weights, and wait for new weights."""

    update_seconds: np.ndarray
    """[holder, draw]"""
    gradient_bytes: np.ndarray
    """[worker, holder, draw], like the next."""
    weight_bytes: np.ndarray
    early_share: float = 0.0
    """The part of the weights that the step leaves as they are. It is sent while the gradients arrive."""


class GraphBuilder:
    """Adds whole arrays of activities and edges at once; arguments broadcast against each other."""

    def __init__(self, shape: JobShape, draws: int, has_latency: bool = False) -> None:
        self._shape = shape
        self._has_latency = has_latency
        self._draws = draws
        self._columns: list[np.ndarray] = []
        self._amounts: list[np.ndarray] = []
        self._edges: list[np.ndarray] = []
        self._count = 0

    def transfer(
        self,
        kind: ActivityKind,
        source: np.ndarray,
        destination: np.ndarray,
        amounts: np.ndarray | float,
        cache_slot: np.ndarray | int = NOT_CACHED,
    ) -> np.ndarray:
        """The new activities' numbers. The last axis of `amounts` is the draw."""
        columns = np.stack(np.broadcast_arrays(KINDS.index(kind), source, destination, cache_slot), axis=-1)
        layout = columns.shape[:-1]
        self._columns.append(columns.reshape(-1, 4))
        self._amounts.append(np.broadcast_to(amounts, (*layout, self._draws)).reshape(-1, self._draws))
        first, self._count = self._count, self._count + len(self._columns[-1])
        return np.arange(first, self._count).reshape(layout)

    def work(self, task: np.ndarray, seconds: np.ndarray | float = 0.0) -> np.ndarray:
        """Without `seconds`, a point where edges meet."""
        return self.transfer("work", task, task, seconds)

    def delay(
        self,
        source: np.ndarray,
        destination: np.ndarray,
        crossings: np.ndarray | float,
        cache_slot: np.ndarray | int = NOT_CACHED,
    ) -> list[np.ndarray]:
        """A step to put into a chain, or none where there is no latency to simulate."""
        return (
            [self.transfer("delay", source, destination, crossings, cache_slot)] if self._has_latency else []
        )

    def chain(self, *steps: np.ndarray, lag: np.ndarray | int = 0) -> None:
        """Each step waits for the one before it."""
        for index in range(1, len(steps)):
            edges = np.broadcast_arrays(steps[index - 1], steps[index], lag)
            self._edges.append(np.stack(edges, axis=-1).reshape(-1, 3))

    def _exchange(
        self, training: np.ndarray, role: Role, out: FlowKind, back: FlowKind, amounts: Exchange
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the updates by the tasks of this role, and their part of `exchanged`."""
        workers, holders = task_indices(self._shape, "worker")[:, None], task_indices(self._shape, role)
        gradients = self.transfer(out, workers, holders, amounts.gradient_bytes)
        update = self.work(holders, amounts.update_seconds)
        answers = self.transfer(back, holders, workers, amounts.weight_bytes * (1 - amounts.early_share))
        outward, homeward = self.delay(workers, holders, 1), self.delay(holders, workers, 1)
        self.chain(training[:, None], gradients, *outward, update, *homeward, answers)
        self.chain(answers, training[:, None], lag=1)
        if amounts.early_share:
            early = self.transfer(back, holders, workers, amounts.weight_bytes * amounts.early_share)
            self.chain(training[:, None], early, answers)
        return update, np.stack([gradients, answers], axis=-1)

    def finish(
        self,
        training: np.ndarray,
        parameters: Exchange,
        warm_up: int,
        checkpoints: Checkpoints | None = None,
        embeddings: Exchange | None = None,
    ) -> FlowGraph:
        """Synchronise the workers' `training`. The graph's last activity marks the end of an iteration."""
        servers = task_indices(self._shape, "ps")
        update, exchanged = self._exchange(training, "ps", "gradients", "parameters", parameters)
        if checkpoints:
            # Spread over the iterations until the next one, and never more than that far behind.
            pieces = checkpoints.server_bytes[:, None] / checkpoints.every_iterations
            saving = self.transfer("checkpoint", servers, servers, pieces)
            self.chain(update, saving)
            self.chain(saving, update, lag=min(checkpoints.every_iterations + 1, warm_up))
        updates = np.arange(0)
        if embeddings:
            updates, rows = self._exchange(training, "store", "embedding_gradients", "embeddings", embeddings)
            exchanged = np.hstack([exchanged, rows])
        self.chain(exchanged[..., 1], self.work(servers[:1]))
        everything = np.arange(self._count)
        self.chain(everything, everything, lag=1)
        edges = np.concatenate(self._edges)
        kinds, sources, destinations, cache_slots = np.concatenate(self._columns).T
        amounts = np.ascontiguousarray(np.concatenate(self._amounts).T, dtype=float)
        edges = edges[np.argsort(edges[:, 0], kind="stable")]
        return FlowGraph(
            self._shape,
            kinds,
            sources,
            destinations,
            cache_slots,
            amounts,
            edges,
            warm_up,
            updates,
            exchanged,
        )
