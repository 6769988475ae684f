"""A sampler's examples come from the stores, each of which holds its own part's share of the splits.

Which examples a step takes follows from the schedule alone. So those of several steps are fetched in one
round, and a step does not pay a round trip for them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dgtp_launch.learning.order import global_batch, global_batch_of_format_1, workers_piece
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.spec.schedule import Step
from dgtp_launch.tasks.batches.hops import Hops
from dgtp_launch.tasks.context import TaskContext

_STEPS_A_ROUND, _EXAMPLES_A_ROUND = 16, 1 << 14


class StepExamples(NamedTuple):
    step: Step
    positions: np.ndarray
    """Of the worker's examples in their split."""
    rows: Arrays
    """The worker's, as `Objective.rows` gives them."""
    whole_batch: Arrays | None
    """All workers' rows, where the step hides edges."""


class _Wanted(NamedTuple):
    step: Step
    own: np.ndarray
    whole_batch: np.ndarray | None = None

    @property
    def positions(self) -> np.ndarray:
        return self.own if self.whole_batch is None else self.whole_batch


def examples_for(context: TaskContext, request: Arrays) -> Arrays:
    """A store's answer. The request has, for some splits, positions within the part's share."""
    return {
        f"{split}/{name}": rows
        for split in SPLITS
        if split in request
        for name, rows in context.objective.rows(split, request[split].astype(np.int64)).items()
    }


class ExampleFeed:
    def __init__(self, context: TaskContext, hops: Hops) -> None:
        self._leg, self._hops, self._hides_edges = context.leg, hops, context.objective.hides_edges
        self._worker = context.leg.shape.worker_of(context.task).number

    def of(self, steps: Iterator[Step]) -> Iterator[StepExamples]:
        waiting: list[_Wanted] = []
        for step in steps:
            waiting.append(self._wanted(step))
            if len(waiting) == _STEPS_A_ROUND or sum(len(w.positions) for w in waiting) >= _EXAMPLES_A_ROUND:
                yield from self._fetch(waiting)
                waiting = []
        yield from self._fetch(waiting)

    def _wanted(self, step: Step) -> _Wanted:
        leg, schedule, former = self._leg, self._leg.schedule, self._leg.former_order
        if step.split != "train":
            evaluated = schedule.evaluated(step, self._worker)
            return _Wanted(step, np.arange(evaluated.start, evaluated.stop))
        if former and former.epoch == step.epoch:
            whole = global_batch_of_format_1(schedule, step, former.workers, former.train_nodes)
        else:
            whole = global_batch(schedule, step, leg.holders["train"].starts[0])
        own = workers_piece(schedule, step, whole, self._worker, leg.job.train_nodes)
        # The whole batch's edges are hidden, so that what a node sees does not depend on how it is divided.
        return _Wanted(step, own, whole if self._hides_edges else None)

    def _fetch(self, steps: list[_Wanted]) -> Iterator[StepExamples]:
        by_split = {
            split: np.concatenate(positions)
            for split in SPLITS
            if (positions := [each.positions for each in steps if each.step.split == split])
        }
        training = (self._leg.iteration_of(each.step) for each in steps if each.step.split == "train")
        fetched, taken = self._rows(by_split, next(training, EVALUATION)), dict.fromkeys(by_split, 0)
        for wanted in steps:
            step, own, whole_batch = wanted
            start = taken[step.split]
            stop = taken[step.split] = start + len(wanted.positions)
            rows = {name: values[start:stop] for name, values in fetched[step.split].items()}
            if whole_batch is None:
                yield StepExamples(step, own, rows, None)
            else:
                places = whole_batch.searchsorted(own)
                yield StepExamples(step, own, {name: each[places] for name, each in rows.items()}, rows)

    def _rows(self, by_split: dict[Split, np.ndarray], iteration: int) -> dict[Split, Arrays]:
        """One round to the stores that hold any of these positions."""
        requests: dict[int, Arrays] = {}
        places: dict[Split, dict[int, np.ndarray]] = {}
        for split, positions in by_split.items():
            parts, within = self._leg.holders[split].locate(positions)
            within = within.astype(np.uint32 if within.max(initial=0) < 2**32 else np.int64)
            # For no positions one store is asked all the same, since only its answer tells the arrays' types.
            places[split] = {part: np.flatnonzero(parts == part) for part in np.unique(parts).tolist() or [0]}
            for part, its in places[split].items():
                requests.setdefault(part, {})[split] = within[its]
        answers, found = self._hops.exchange(requests, iteration), {}
        for split, by_part in places.items():
            found[split] = arrays = Arrays()
            for part, its in by_part.items():
                for key, rows in answers[part].items():
                    its_split, _, name = key.partition("/")
                    if its_split == split:
                        if name not in arrays:
                            arrays[name] = np.empty((len(by_split[split]), *rows.shape[1:]), rows.dtype)
                        arrays[name][its] = rows
        return found
