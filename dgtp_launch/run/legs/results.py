"""Asking the predictors, and gathering an evaluation's results as they arrive."""

from collections.abc import Callable

import numpy as np

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.spec.control.arrays import Arrays, pack, unpack
from dgtp_launch.spec.control.events import Computed, Results, SavedModel
from dgtp_launch.spec.control.message import Event, Order
from dgtp_launch.spec.control.orders import Infer, ResultsReceived
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.progress import Bar
from dgtp_launch.spec.shape import Task


def inferring_orders(leg: Leg, question: Infer, given: Arrays) -> list[Order]:
    """Every predictor gets the same. Its own part's learned rows follow by a feed."""
    placed, packed = (
        [task.name for task in leg.shape.tasks("predictor") if task.name in leg.placement],
        pack(given),
    )
    return [question.model_copy(update={"to": task, "blob": packed}) for task in placed]


def take_results(event: Results, tell: Tell) -> Arrays:
    if Task.named(event.task).role == "predictor":
        tell(ResultsReceived(to=event.task))
    return unpack(event.blob)


class SplitResults:
    """In the order of the split's subjects."""

    def __init__(self, count: int) -> None:
        self.missing = count
        self.values = np.empty(0)

    def add(self, arrays: Arrays) -> None:
        results = arrays["results"]
        if not len(self.values):
            self.values = np.empty((self.missing, *results.shape[1:]), results.dtype)
        self.values[arrays["positions"]] = results
        self.missing -= len(results)


class AnswerFollower:
    """Follows a leg that trains nothing, until `count` subjects have reached `keep`."""

    def __init__(
        self, leg: Leg, count: int, keep: Callable[[Arrays], None], bar: Bar, awaits_model: bool, when: str
    ) -> None:
        self.saved_model = b""
        self._count, self._keep, self._bar = count, keep, bar
        self._awaits_model, self._when = awaits_model, when
        self._received = 0
        self._predictors = sum(Task.named(task).role == "predictor" for task in leg.placement)
        self._computed = 0

    def hear(self, event: Event, tell: Tell) -> None:
        if isinstance(event, SavedModel):
            self.saved_model = event.blob
        elif isinstance(event, Computed):
            self._computed += 1
            self._bar.update(self._received, f"{self._computed} of {self._predictors} parts computed")
        elif isinstance(event, Results):
            self._keep(arrays := take_results(event, tell))
            self._received += len(arrays["positions"])
            self._bar.update(self._received)

    def is_finished(self, tell: Tell) -> bool:
        return self._received >= self._count and (bool(self.saved_model) or not self._awaits_model)

    def position(self) -> str:
        return self._when
