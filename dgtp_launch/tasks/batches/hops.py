"""From some nodes to the layers of their neighbours, with one round to the stores for each hop."""

from collections.abc import Sequence

import numpy as np

from dgtp_launch.learning.objectives.base import Examples
from dgtp_launch.learning.objectives.subjects import SEED_TIMES
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.schedule import derive_key
from dgtp_launch.tasks.batches.batch import Batch
from dgtp_launch.tasks.batches.blocks import Layer, LayerBuilder, by_part, extend_in_time, owner_runs
from dgtp_launch.tasks.batches.edges import no_edge_arrays
from dgtp_launch.tasks.batches.hidden import hidden_among
from dgtp_launch.tasks.context import TaskContext


class Hops:
    def __init__(self, context: TaskContext) -> None:
        partition = context.leg.partition
        self._context = context
        self._boundaries = np.array(partition.boundaries)
        self._id_dtype = np.int32 if partition.nodes < 2**31 else np.int64
        self._stores = context.listening("sampling")
        self._builder = LayerBuilder(partition.nodes)
        self._no_edges = {"neighbours": np.empty(0, self._id_dtype)} | no_edge_arrays(context.leg)

    def expand(
        self,
        seeds: np.ndarray,
        fanouts: Sequence[int],
        key: int,
        iteration: int,
        hidden_edges: np.ndarray | None = None,
    ) -> tuple[list[Layer], np.ndarray]:
        """The layers, input first, and all their nodes. `hidden_edges` are as `Giveaways` lists them."""
        nodes, expanded = seeds.astype(self._id_dtype), 0
        layers: list[Layer] = []
        for hop, fanout in enumerate(reversed(fanouts)):
            counts, edges = self._ask(nodes[expanded:], fanout, derive_key(key, hop), iteration)
            counts = np.concatenate([np.zeros(expanded, np.int32), counts])
            if hidden_edges is not None:
                dropped = hidden_among(nodes, counts, edges, hidden_edges)
                counts -= np.bincount(counts.cumsum().searchsorted(dropped, "right"), minlength=len(counts))
                edges = {name: np.delete(values, dropped, axis=0) for name, values in edges.items()}
            expanded = len(nodes) if self._context.leg.traits.expands_once else 0
            layer, nodes = self._builder.extend(nodes, counts, edges.pop("neighbours"))
            layers.insert(0, layer._replace(**edges))
        return layers, nodes

    def batch(
        self, examples: Examples, count: int, fanouts: Sequence[int], key: int, iteration: int
    ) -> Batch:
        """For examples that hide no edge. Under time, each sees only what is earlier than it."""
        targets = dict(examples.targets)
        if (times := targets.pop(SEED_TIMES, None)) is None:
            layers, nodes = self.expand(examples.nodes, fanouts, key, iteration)
            return Batch(nodes, layers, targets, count)
        layers, sources = self._expand_in_time(examples.nodes, times, fanouts, key, iteration)
        nodes, copies = self._builder.distinct(sources)
        return Batch(nodes, layers, targets, count, copies=copies)

    def _expand_in_time(
        self, seeds: np.ndarray, times: np.ndarray, fanouts: Sequence[int], key: int, iteration: int
    ) -> tuple[list[Layer], np.ndarray]:
        leg, nodes, expanded = self._context.leg, seeds.astype(self._id_dtype), 0
        limits, moments = np.unique(times, return_inverse=True)
        layers: list[Layer] = []
        for hop, fanout in enumerate(reversed(fanouts)):
            own = limits[moments[expanded:]]
            counts, edges = self._ask(nodes[expanded:], fanout, derive_key(key, hop), iteration, own)
            counts = np.concatenate([np.zeros(expanded, np.int32), counts])
            expanded = len(nodes) if leg.traits.expands_once else 0
            if hop == len(fanouts) - 1 and leg.model.built_in:
                # Our first layers read only a neighbour's input row, which is the same at any time.
                layer, nodes = self._builder.extend(nodes, counts, edges.pop("neighbours"))
            else:
                layer, nodes, moments = extend_in_time(nodes, moments, counts, edges.pop("neighbours"))
            layers.insert(0, layer._replace(**edges))
        return layers, nodes

    def hidden_degrees(self, nodes: np.ndarray, hidden_edges: np.ndarray, iteration: int) -> np.ndarray:
        """Counts how much of each node's degree is hidden.

        Only the stores can tell: a link's mirror image need not be an edge, nor need a link that was given.
        """
        pairs = hidden_edges[:, [1, 0, 2] if "relations" in self._no_edges else [1, 0]].astype(self._id_dtype)
        pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & np.isin(pairs[:, 0], nodes)]  # a degree counts no loop
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        asked = by_part(pairs, owner_runs(pairs[:, 0], self._boundaries))
        answers = self.exchange({part: {"pairs": own} for part, own in asked.items()}, iteration)
        counts = np.concatenate([np.empty(0, np.int32), *(each["counts"] for each in answers.values())])
        degrees = np.zeros(len(nodes), np.uint8 if counts.max(initial=0) < 256 else np.int32)
        ends = np.unique(pairs[:, 0])
        places = np.flatnonzero(np.isin(nodes, ends))
        degrees[places] = counts[ends.searchsorted(nodes[places])]
        return degrees

    def exchange(self, asked: dict[int, Arrays], iteration: int, **common: np.ndarray) -> dict[int, Arrays]:
        """Asks all these parts' stores at once. Their answers are valid until the next exchange."""
        meter, name = self._context.meter, self._context.task.name
        for part, own in asked.items():
            store = self._stores[part]
            store.send(iteration, common | own)
            meter.volume("requests", name, store.peer, iteration, sum([a.nbytes for a in own.values()]))
        answers = {}
        for part in asked:
            store = self._stores[part]
            answers[part] = answer = store.receive().arrays
            meter.volume("neighbours", store.peer, name, iteration, sum([a.nbytes for a in answer.values()]))
        return answers

    def _ask(
        self, nodes: np.ndarray, fanout: int, key: int, iteration: int, times: np.ndarray | None = None
    ) -> tuple[np.ndarray, Arrays]:
        """Returns how many edges each node got, and the edges' arrays."""
        runs = owner_runs(nodes, self._boundaries)
        asked = {part: {"nodes": own} for part, own in by_part(nodes, runs).items()}
        for part, own in by_part(times, runs).items() if times is not None else ():
            asked[part]["times"] = own
        answers = self.exchange(asked, iteration, draw=np.array([fanout, key]))
        starts = [run.start for _, run in runs]
        lengths = [(part, run.stop - run.start) for part, run in runs]
        counts = _in_order(answers, "counts", lengths, np.empty(0, np.int32))
        sizes = [*zip([part for part, _ in runs], np.add.reduceat(counts, starts).tolist(), strict=True)]
        return counts, {name: _in_order(answers, name, sizes, none) for name, none in self._no_edges.items()}


def _in_order(
    answers: dict[int, Arrays], name: str, sizes: list[tuple[int, int]], none: np.ndarray
) -> np.ndarray:
    """One array of all the answers: for each part and size, that many more entries of that part's."""
    pieces, read = [none], dict.fromkeys(answers, 0)
    for part, size in sizes:
        pieces.append(answers[part][name][read[part] : read[part] + size])
        read[part] += size
    return np.concatenate(pieces, dtype=none.dtype, casting="unsafe")
