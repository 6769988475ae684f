"""Which tasks talk to each other, and about what."""

import itertools
from typing import Literal, NamedTuple

from dgtp_launch.spec.shape import FlowKind, JobShape, Placement, Task

Purpose = Literal["sampling", "features", "batch", "sync", "embeddings", "halo"]

# What each connection carries from its first task to its second, and back.
_CARRIES: dict[Purpose, tuple[FlowKind, FlowKind]] = {
    "sampling": ("requests", "neighbours"),
    "features": ("requests", "features"),
    "batch": ("batch", "requests"),
    "sync": ("gradients", "parameters"),
    "embeddings": ("embedding_gradients", "embeddings"),
    "halo": ("features", "features"),
}


class Pair(NamedTuple):
    """Two tasks and the connection between them."""

    id: int
    purpose: Purpose
    tasks: tuple[str, str]

    def peer_of(self, task: str) -> str:
        return self.tasks[1 - self.tasks.index(task)]

    def kind_from(self, task: str) -> FlowKind:
        return _CARRIES[self.purpose][self.tasks.index(task)]


def pairs_among(shape: JobShape, placement: Placement, predictors_sample: bool, embeds: bool) -> list[Pair]:
    """Sampling has its own connection, so that it never queues behind features."""

    def placed(*tasks: Task) -> list[Task]:
        return [task for task in tasks if task.name in placement]

    found: list[tuple[Purpose, Task, Task]] = []
    predictors = placed(*shape.tasks("predictor"))
    for asker in placed(*shape.tasks("sampler")) + (predictors if predictors_sample else []):
        for store in shape.tasks("store"):
            found.append(("sampling", asker, store))
            if placement[asker.name] != placement[store.name]:  # else it maps the rows itself
                found.append(("features", asker, store))
        if asker.role == "sampler":
            found.append(("batch", asker, shape.worker_of(asker)))
    for worker in placed(*shape.tasks("worker")):
        found += [("sync", worker, server) for server in shape.tasks("ps")]
        found += [("embeddings", worker, store) for store in shape.tasks("store") if embeds]
    found += [("halo", a, b) for a, b in itertools.combinations(predictors, 2)]
    return [Pair(index, purpose, (a.name, b.name)) for index, (purpose, a, b) in enumerate(found)]
