"""From some nodes to the layers of their neighbours, with one round to the stores for each hop."""

from collections.abc import Sequence

import numpy as np

from dgtp_launch.spec.schedule import derive_key
from dgtp_launch.tasks.batches.blocks import Layer, LayerBuilder, owner_runs, positions_by_part, without_edges
from dgtp_launch.tasks.context import TaskContext


class Hops:
    def __init__(self, context: TaskContext) -> None:
        partition = context.leg.partition
        self._context = context
        self._boundaries = np.array(partition.boundaries)
        self._id_dtype = np.int32 if partition.nodes < 2**31 else np.int64
        self._stores = context.listening("sampling")
        self._builder = LayerBuilder(partition.nodes)

    def expand(
        self,
        seeds: np.ndarray,
        fanouts: Sequence[int],
        key: int,
        iteration: int,
        hidden_edges: np.ndarray | None = None,
    ) -> tuple[list[Layer], np.ndarray]:
        """The layers, input first, and all their nodes."""
        nodes, expanded = seeds.astype(self._id_dtype), 0
        layers: list[Layer] = []
        for hop, fanout in enumerate(reversed(fanouts)):
            counts, neighbours = self._ask(nodes[expanded:], fanout, derive_key(key, hop), iteration)
            counts = np.concatenate([np.zeros(expanded, np.int32), counts])
            if hidden_edges is not None:
                counts, neighbours = without_edges(nodes, counts, neighbours, hidden_edges)
            expanded = len(nodes) if self._context.leg.traits.expands_once else 0
            layer, nodes = self._builder.extend(nodes, counts, neighbours)
            layers.insert(0, layer)
        return layers, nodes

    def _ask(self, nodes: np.ndarray, fanout: int, key: int, iteration: int) -> tuple[np.ndarray, np.ndarray]:
        """All stores are asked at once. The answers come back in the order of `nodes`."""
        meter, name = self._context.meter, self._context.task.name
        runs = owner_runs(nodes, self._boundaries)
        asked = positions_by_part(runs)
        for part, positions in asked.items():
            store = self._stores[part]
            store.send(iteration, {"draw": np.array([fanout, key]), "nodes": nodes[positions]})
            meter.volume("requests", name, store.peer, iteration, len(positions) * nodes.itemsize)
        counts, unread = np.zeros(len(nodes), np.int32), {}
        for part, positions in asked.items():
            store = self._stores[part]
            answer = store.receive().arrays
            counts[positions], unread[part] = answer["counts"], answer["neighbours"]
            meter.volume("neighbours", store.peer, name, iteration, sum(a.nbytes for a in answer.values()))
        pieces = [nodes[:0]]
        for part, run in runs:
            size = int(counts[run].sum())
            pieces.append(unread[part][:size])
            unread[part] = unread[part][size:]
        return counts, np.concatenate(pieces)
