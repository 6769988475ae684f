"""Fetching the rows that other predictors own. Each row crosses the network once."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.table import CHUNK_BYTES, new_table
from dgtp_launch.tasks.transport.channel import ROWS

Result = TypeVar("Result")
# Smaller than a chunk, since one is under way to each peer.
_MESSAGE_BYTES = CHUNK_BYTES // 4


class Peers:
    """Both ends of a channel send, then receive, in lockstep, so no predictor gets a layer ahead."""

    def __init__(self, context: TaskContext) -> None:
        self.boundaries = context.leg.partition.boundaries
        self.own = range(*self.boundaries[context.task.number : context.task.number + 2])
        self.folder = context.staged
        self._channels = context.listening("halo")

    def swap(self, part: int, arrays: Arrays) -> Arrays:
        self._channels[part].send(EVALUATION, arrays)
        return self._channels[part].receive().arrays

    def with_each(self, work: Callable[[int], Result]) -> list[Result]:
        with ThreadPoolExecutor(max(1, len(self._channels))) as pool:
            return list(pool.map(work, self._channels))

    def highest(self, value: int) -> int:
        """Every predictor calls this, and gets the highest of their values."""
        told = self.with_each(lambda part: int(self.swap(part, {"value": np.array([value])})["value"][0]))
        return max([value, *told])

    def fetch(self, nodes: np.ndarray, own_rows: np.ndarray, into: np.ndarray) -> None:
        """Every predictor calls this with its own rows, and gets those of the others' ascending `nodes`."""
        step = max(1, _MESSAGE_BYTES // (4 * own_rows.shape[1]))

        def exchange(part: int) -> None:
            first, last = nodes.searchsorted(np.array(self.boundaries[part : part + 2], nodes.dtype)).tolist()
            for start in itertools.count(first, step):
                own = slice(min(start, last), min(start + step, last))
                asked = self.swap(part, {"nodes": nodes[own]})["nodes"]
                if not len(asked) and start >= last:
                    return
                into[own] = self.swap(part, {ROWS: own_rows[asked - self.own.start]})[ROWS]

        self.with_each(exchange)


class Halo:
    """Places in a table for a predictor's own nodes and, after them, for the others that it needs."""

    def __init__(self, peers: Peers, needed: np.ndarray) -> None:
        """`needed` is a mask over all nodes."""
        own = peers.own
        needed[own.start : own.stop] = False
        self._peers = peers
        self.others: np.ndarray = np.flatnonzero(needed).astype(np.int32 if len(needed) < 2**31 else np.int64)
        self.places = np.zeros(len(needed), np.int32)
        self.places[own.start : own.stop] = np.arange(len(own), dtype=np.int32)
        self.places[self.others] = len(own) + np.arange(len(self.others), dtype=np.int32)

    @property
    def rows(self) -> int:
        return len(self._peers.own) + len(self.others)

    def new_table(self, width: int) -> np.ndarray:
        return new_table(self.rows, width, self._peers.folder)

    def spread(self, own_rows: np.ndarray) -> np.ndarray:
        """A filled table."""
        table = self.new_table(own_rows.shape[1])
        table[: len(own_rows)] = own_rows
        self.fill(table)
        return table

    def fill(self, table: np.ndarray) -> None:
        """Every predictor calls this with its own rows in place, and gets the rest."""
        own = len(self._peers.own)
        self._peers.fetch(self.others, table[:own], table[own:])
