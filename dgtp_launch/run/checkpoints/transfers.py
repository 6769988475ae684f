"""Learned rows travel between the launcher's disk and the tasks a shard at a time, and only if they changed.

Few shards are on their way at once, so the launcher's memory does not follow the size of the table.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.run.checkpoints.shards import Matrices, ShardedRows
from dgtp_launch.spec.control.arrays import Arrays, pack, unpack
from dgtp_launch.spec.control.events import RowsReceived, SnapshotRows
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.control.orders import Rows, SendRows
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.shape import Role, Task
from dgtp_launch.spec.state import NOTHING_SAVED, ROW_NUMBERS

SHARDS_IN_FLIGHT = 8


def _pieces(rows: ShardedRows, part: int, held: Matrices) -> Iterator[Arrays]:
    """Yields what a task lacks of its part's rows, given the shards that it has been sent before."""
    for matrix, names in rows.matrices.items():
        for extent, name, former in zip_longest(rows.layout.extents, names, held.get(matrix, [])):
            if extent.part == part and name != former:
                values, numbers = rows.read(name), np.arange(extent.start, extent.stop)
                if former:
                    differs = (values.view(np.uint32) != rows.read(former).view(np.uint32)).any(axis=1)
                    values, numbers = values[differs], numbers[differs]
                yield {ROW_NUMBERS: numbers, matrix: values}


class RowFeed:
    """It sends stores and predictors their parts' rows, as fast as they take them."""

    def __init__(self, leg: Leg) -> None:
        self._leg, self._in_flight = leg, 0
        self._held: dict[Role, Matrices] = {}
        self._waiting: dict[str, deque[Iterator[Arrays]]] = {}
        self._read: list[Matrices] = []

    def offer(self, role: Role, rows: ShardedRows | None) -> None:
        """Queues the rows for every task of that role. Each is told when it has them all."""
        if not rows:
            return
        held, self._held[role] = self._held.get(role, {}), rows.matrices
        self._read += [held, rows.matrices]
        for task in self._leg.shape.tasks(role):
            if task.name in self._leg.placement:
                self._waiting.setdefault(task.name, deque()).append(_pieces(rows, task.number, held))

    @property
    def in_use(self) -> list[Matrices]:
        return [*self._read, self._held.get("predictor", {})]

    def hear(self, event: Event) -> None:
        self._in_flight -= isinstance(event, RowsReceived)

    def advance(self, tell: Tell) -> None:
        while self._waiting and self._in_flight < SHARDS_IN_FLIGHT:
            offers = self._waiting.pop(task := next(iter(self._waiting)))
            if (piece := next(offers[0], None)) is None:
                offers.popleft()
            tell(Rows(to=task, blob=pack(piece or {})))
            self._in_flight += 1
            if offers:
                self._waiting[task] = offers  # the tasks take turns
        if not self._waiting:
            self._read = []


@dataclass
class _Coming:
    """One matrix of one snapshot, while its shards arrive."""

    base: list[str]
    """The shards that the changes apply to. Empty if every row comes."""
    arrived: dict[int, str] = field(default_factory=dict)


class RowFetcher:
    """It makes the shards of the stores' snapshots from earlier shards and the rows changed since."""

    def __init__(self, rows: ShardedRows, saved_at: int) -> None:
        """`rows` are the matrices as they were after `saved_at` iterations."""
        self._rows, self._in_flight = rows, 0
        self._whole = {(matrix, saved_at): names for matrix, names in rows.matrices.items()}
        self._coming: dict[tuple[str, int], _Coming] = {}
        self._unasked: deque[SendRows] = deque()

    def fetch(self, iterations: int, wanted: list[str], tell: Tell) -> Matrices | None:
        """Returns None until all of them are on the disk. They are asked for at the first call."""
        for matrix in wanted:
            if (matrix, iterations) not in self._whole and (matrix, iterations) not in self._coming:
                self._begin(matrix, iterations)
                self._ask(tell)
        if all((matrix, iterations) in self._whole for matrix in wanted):
            return {matrix: self._whole[matrix, iterations] for matrix in wanted}
        return None

    def hear(self, event: SnapshotRows, tell: Tell) -> None:
        self._in_flight -= 1
        self._ask(tell)
        key, extents, changes = (
            (event.matrix, event.iterations),
            self._rows.layout.extents,
            unpack(event.blob),
        )
        coming, extent, values = self._coming[key], extents[event.shard], changes[event.matrix]
        if 0 < len(values) < extent.stop - extent.start:
            values = self._rows.read(coming.base[event.shard])
            values[changes[ROW_NUMBERS] - extent.start] = changes[event.matrix]
        coming.arrived[event.shard] = self._rows.write(values) if len(values) else coming.base[event.shard]
        self._finish_if_whole(key)

    def forget(self, through: int, but: list[int]) -> None:
        """Each matrix's newest version stays in any case, since the fewest rows have changed since that."""
        newest = dict(sorted(self._whole.keys()))
        self._whole = {
            (matrix, at): names
            for (matrix, at), names in self._whole.items()
            if at > through or at in but or at == newest[matrix]
        }

    @property
    def in_use(self) -> list[Matrices]:
        whole = [{matrix: names} for (matrix, _), names in self._whole.items()]
        return whole + [{m: [*c.base, *c.arrived.values()]} for (m, _), c in self._coming.items()]

    def _begin(self, matrix: str, iterations: int) -> None:
        since = max((at for m, at in self._whole if m == matrix and at < iterations), default=NOTHING_SAVED)
        self._coming[matrix, iterations] = _Coming(self._whole.get((matrix, since), []))
        # In the order of their starts, so that all stores send at once.
        for shard, (part, start, stop) in sorted(
            enumerate(self._rows.layout.extents), key=lambda e: e[1].start
        ):
            self._unasked.append(
                SendRows(
                    to=Task("store", part).name,
                    iterations=iterations,
                    since=since,
                    matrix=matrix,
                    shard=shard,
                    start=start,
                    stop=stop,
                )
            )
        self._finish_if_whole((matrix, iterations))

    def _finish_if_whole(self, key: tuple[str, int]) -> None:
        if len(self._coming[key].arrived) == len(self._rows.layout.extents):
            self._whole[key] = [name for _, name in sorted(self._coming.pop(key).arrived.items())]

    def _ask(self, tell: Tell) -> None:
        while self._unasked and self._in_flight < SHARDS_IN_FLIGHT:
            tell(self._unasked.popleft())
            self._in_flight += 1
