"""The launcher's side of the state that servers and stores hold: handing them out, and fetching copies."""

import numpy as np

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.run.embeddings import EmbeddingOrder
from dgtp_launch.spec.control.arrays import Arrays, pack, unpack
from dgtp_launch.spec.control.events import Snapshot
from dgtp_launch.spec.control.message import Order
from dgtp_launch.spec.control.orders import DropSnapshots, RestoreState, SendSnapshot
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.shape import Task
from dgtp_launch.spec.state import BUFFER, without_embeddings


def _stores_with_state(leg: Leg) -> list[Task]:
    return leg.shape.tasks("store") if leg.model.embedding_width else []


def restoring_orders(leg: Leg, state: Arrays, updates: int, embeddings: EmbeddingOrder) -> list[Order]:
    """Vectors are shared among the servers, buffers go to the first, and embeddings to their stores."""
    buffers = {name: array for name, array in state.items() if name.startswith(BUFFER)}
    orders: list[Order] = []
    for server, shard in zip(leg.shape.tasks("ps"), leg.shards, strict=True):
        own = {name: array[shard] for name, array in without_embeddings(state).items() if name not in buffers}
        orders.append(
            RestoreState(to=server.name, updates=updates, blob=pack(own if orders else own | buffers))
        )
    for store in _stores_with_state(leg):
        orders.append(
            RestoreState(to=store.name, updates=updates, blob=pack(embeddings.share(state, store.number)))
        )
    return orders if state else []


class Snapshots:
    """Each is named by the number of iterations before it."""

    def __init__(self, leg: Leg, embeddings: EmbeddingOrder) -> None:
        self._servers = [server.name for server in leg.shape.tasks("ps")]
        self._stores = [store.name for store in _stores_with_state(leg)]
        self._embeddings = embeddings
        self._arrived: dict[tuple[int, bool], dict[str, Arrays]] = {}

    def hear(self, event: Snapshot) -> None:
        self._arrived[event.iterations, event.with_optimiser][event.task] = unpack(event.blob)

    def fetch(self, iterations: int, with_optimiser: bool, tell: Tell) -> Arrays | None:
        """None until all of it has come. It is asked for at the first call, and handed over once."""
        key = iterations, with_optimiser
        if key not in self._arrived:
            self._arrived[key] = {}
            for holder in self._servers + self._stores:
                tell(SendSnapshot(to=holder, iterations=iterations, with_optimiser=with_optimiser))
        if len(self._arrived[key]) < len(self._servers + self._stores):
            return None
        arrived = self._arrived.pop(key)
        shards = [arrived[server] for server in self._servers]
        return self._embeddings.joined([arrived[store] for store in self._stores]) | {
            name: array if name.startswith(BUFFER) else np.concatenate([shard[name] for shard in shards])
            for name, array in shards[0].items()
        }

    def drop(self, through: int, but: list[int], tell: Tell) -> None:
        for holder in self._servers + self._stores:
            tell(DropSnapshots(to=holder, through=through, but=but))
