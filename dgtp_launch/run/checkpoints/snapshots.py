"""The launcher's side of the state that servers and stores hold: handing it out, and fetching copies."""

from typing import NamedTuple

import numpy as np

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.run.checkpoints.files import Checkpoint
from dgtp_launch.run.checkpoints.shards import Matrices
from dgtp_launch.run.checkpoints.transfers import RowFetcher
from dgtp_launch.spec.control.arrays import Arrays, pack, unpack
from dgtp_launch.spec.control.events import Snapshot, SnapshotRows
from dgtp_launch.spec.control.message import Event, Order
from dgtp_launch.spec.control.orders import DropSnapshots, RestoreState, SendSnapshot
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.state import BUFFER, EMBEDDINGS, NOTHING_SAVED


def _stores_with_state(leg: Leg) -> list[str]:
    return [store.name for store in leg.shape.tasks("store")] if leg.model.embedding_width else []


def restoring_orders(leg: Leg, state: Arrays, updates: int) -> list[Order]:
    """Vectors are shared among the servers, and buffers go to the first. Learned rows follow by a feed."""
    buffers = {name: array for name, array in state.items() if name.startswith(BUFFER)}
    orders: list[Order] = []
    for server, shard in zip(leg.shape.tasks("ps"), leg.shards, strict=True):
        own = {name: array[shard] for name, array in state.items() if name not in buffers}
        orders.append(
            RestoreState(to=server.name, updates=updates, blob=pack(own if orders else own | buffers))
        )
    orders += [RestoreState(to=store, updates=updates) for store in _stores_with_state(leg)]
    return orders if state else []


class Fetched(NamedTuple):
    state: Arrays
    matrices: Matrices


class Snapshots:
    """Each is named by the number of iterations before it."""

    def __init__(self, leg: Leg, start: Checkpoint, learned_matrices: list[str]) -> None:
        self._servers = [server.name for server in leg.shape.tasks("ps")]
        self._stores, self._learned_matrices = _stores_with_state(leg), learned_matrices
        self._rows = start.training_rows and RowFetcher(start.training_rows, leg.start)
        self._arrived: dict[tuple[int, bool], dict[str, Arrays]] = {}
        self.saved_at = leg.start if leg.resumed else NOTHING_SAVED
        """The snapshot that the last checkpoint was made of."""

    def hear(self, event: Event, tell: Tell) -> None:
        if isinstance(event, Snapshot):
            self._arrived[event.iterations, event.with_optimiser][event.task] = unpack(event.blob)
        elif isinstance(event, SnapshotRows) and self._rows:
            self._rows.hear(event, tell)

    def fetch(self, iterations: int, with_optimiser: bool, tell: Tell) -> Fetched | None:
        """None until all of it has come. It is asked for at the first call, and handed over once."""
        key, wanted = (iterations, with_optimiser), self._learned_matrices if with_optimiser else [EMBEDDINGS]
        if key not in self._arrived:
            self._arrived[key] = {}
            for server in self._servers:
                tell(SendSnapshot(to=server, iterations=iterations, with_optimiser=with_optimiser))
        matrices = self._rows.fetch(iterations, wanted, tell) if self._rows else {}
        if matrices is None or len(self._arrived[key]) < len(self._servers):
            return None
        arrived = self._arrived.pop(key)
        shards = [arrived[server] for server in self._servers]
        state = {
            name: array if name.startswith(BUFFER) else np.concatenate([shard[name] for shard in shards])
            for name, array in shards[0].items()
        }
        return Fetched(state, matrices)

    def drop(self, through: int, but: list[int], tell: Tell) -> None:
        for holder in self._servers + self._stores:
            tell(DropSnapshots(to=holder, through=through, but=but, saved_at=self.saved_at))
        if self._rows:
            self._rows.forget(through, [*but, self.saved_at])

    @property
    def in_use(self) -> list[Matrices]:
        return self._rows.in_use if self._rows else []
