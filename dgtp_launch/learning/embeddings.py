"""Learned embeddings: a row for each node, of which a step changes only those in its batch.

Adam and AdamW become torch's `SparseAdam` here, and no optimiser decays the rows.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dgtp_launch.learning.compiler import IDS, compiled_now
from dgtp_launch.learning.draws import uniform_rows
from dgtp_launch.learning.optimisers import Adam, Optimiser
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.schedule import derive_key
from dgtp_launch.spec.state import EMBEDDINGS, LEARNED

_DEVIATION = 0.1
_ROWS, _GIVEN = types.float32[:, ::1], types.Array(types.float32, 2, "C", readonly=True)
_FLOAT = types.float32


class RowGradients(NamedTuple):
    """One worker's."""

    rows: np.ndarray
    gradients: np.ndarray
    weight: float
    sizes: np.ndarray | None = None
    """For how many of `rows` each gradient is, where some are those of sums."""


def initial_state(nodes: np.ndarray, width: int, seed: int, optimiser: Optimiser) -> Arrays:
    values = uniform_rows(nodes, width, derive_key(seed, "embeddings"), _DEVIATION)
    moments = {LEARNED + name: np.zeros(values.shape, np.float32) for name in optimiser.state_names}
    return {EMBEDDINGS: values, **moments}


@compiled_now(types.void(_ROWS, IDS, _GIVEN, IDS, _FLOAT))
def _add_rows(totals: Any, places: Any, gradients: Any, picks: Any, weight: Any) -> None:
    for row in range(len(places)):
        total, gradient = totals[places[row]], gradients[picks[row]]
        for column in range(len(total)):
            total[column] += weight * gradient[column]


@compiled_now(types.void(_ROWS, _ROWS, _ROWS, IDS, _GIVEN, _FLOAT, _FLOAT, _FLOAT, _FLOAT))
def _adam_rows(
    values: Any,
    firsts: Any,
    seconds: Any,
    rows: Any,
    gradients: Any,
    size: Any,
    fast: Any,
    slow: Any,
    tiny: Any,
) -> None:
    """In one pass, since every worker is waiting."""
    for index in range(len(rows)):
        value, first, second, gradient = (
            values[rows[index]],
            firsts[rows[index]],
            seconds[rows[index]],
            gradients[index],
        )
        for column in range(len(value)):
            first[column] += fast * (gradient[column] - first[column])
            second[column] += slow * (gradient[column] * gradient[column] - second[column])
            value[column] -= size * first[column] / (np.sqrt(second[column]) + tiny)


class EmbeddingTable:
    def __init__(self, state: Arrays, optimiser: Optimiser) -> None:
        self.state, self.values = state, state[EMBEDDINGS]
        self._moments = [state[LEARNED + name] for name in optimiser.state_names]
        self._is_adam = isinstance(optimiser, Adam)
        self._places = np.zeros(len(self.values), np.int64)

    def step(self, pushed: Sequence[RowGradients], learning_rate: float, update: int) -> None:
        """On the workers' weighted mean. It changes only the rows that they name. `update` counts from 1."""
        rows, gradients = self._merged(pushed)
        if not self._is_adam:
            return _add_rows(self.values, rows, gradients, np.arange(len(rows)), -learning_rate)
        size = learning_rate * math.sqrt(1 - Adam.SECOND_DECAY**update) / (1 - Adam.FIRST_DECAY**update)
        rates = 1 - Adam.FIRST_DECAY, 1 - Adam.SECOND_DECAY
        return _adam_rows(self.values, *self._moments, rows, gradients, size, *rates, Adam.EPSILON)

    def _merged(self, pushed: Sequence[RowGradients]) -> tuple[np.ndarray, np.ndarray]:
        named = np.sort(np.concatenate([push.rows for push in pushed], dtype=np.int64))
        rows = named[np.diff(named, prepend=-1) != 0]
        self._places[rows] = np.arange(len(rows))
        gradients = np.zeros((len(rows), self.values.shape[1]), np.float32)
        total_weight = sum(push.weight for push in pushed)
        for push in pushed:  # a fixed order rounds alike
            picks = np.arange(len(push.gradients)).repeat(1 if push.sizes is None else push.sizes)
            _add_rows(gradients, self._places[push.rows], push.gradients, picks, push.weight / total_weight)
        return rows, gradients
