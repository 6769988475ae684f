"""The order in which an epoch takes the training examples. It does not depend on the number of workers."""

import itertools
from collections.abc import Sequence
from typing import Literal

import numpy as np

from dgtp_launch.learning.draws import shuffled
from dgtp_launch.spec.schedule import Schedule, Step, derive_key, even_range

TrainNodes = Literal["local", "random"]


def _taken_by_part(places: int, sizes: Sequence[int]) -> list[int]:
    """How many of an epoch's first `places` examples each part gives. No count ever falls."""
    counts, left = [], sum(sizes)
    for size in sizes:
        counts.append(places * size // max(left, 1))
        places, left = places - counts[-1], left - size
    return counts


def global_batch(schedule: Schedule, step: Step, offsets: Sequence[int]) -> np.ndarray:
    """Positions among the training examples, ascending. Part i's examples start at `offsets[i]`.

    Each part gives its fair share to every step, so that a consecutive piece lies mostly in one part.
    """
    places, sizes = schedule.places(step), [b - a for a, b in itertools.pairwise(offsets)]
    starts, stops = _taken_by_part(places.start, sizes), _taken_by_part(places.stop, sizes)
    pieces = [
        offsets[part] + shuffled(size, derive_key(schedule.seed, step.epoch, part), starts[part], stops[part])
        for part, size in enumerate(sizes)
    ]
    return np.sort(np.concatenate(pieces))


def global_batch_of_format_1(
    schedule: Schedule, step: Step, workers: int, train_nodes: TrainNodes
) -> np.ndarray:
    """The order in which a checkpoint of format 1 began its open epoch, so that the epoch can be finished."""
    size, batch_size, pieces = schedule.examples["train"], schedule.global_batch // workers, []
    for worker in range(workers):
        own = even_range(size, workers, worker)
        if train_nodes == "random":
            share = np.random.RandomState(derive_key(schedule.seed, step.epoch) >> 32).permutation(size)[own]
        else:
            shuffler = np.random.RandomState(derive_key(schedule.seed, step.epoch, worker) >> 32)
            share = own.start + shuffler.permutation(own.stop - own.start)
        is_last = step.number == schedule.iterations_per_epoch - 1
        pieces.append(share[step.number * batch_size : None if is_last else (step.number + 1) * batch_size])
    return np.sort(np.concatenate(pieces))


def workers_piece(
    schedule: Schedule, step: Step, batch: np.ndarray, worker: int, train_nodes: TrainNodes
) -> np.ndarray:
    own = schedule.piece(len(batch), worker)
    if train_nodes == "local":
        return batch[own]
    return np.sort(batch[shuffled(len(batch), derive_key(schedule.key_of(step)), own.start, own.stop)])
