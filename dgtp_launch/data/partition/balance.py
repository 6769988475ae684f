"""Both partitioners give the parts equally much of the same things, which are defined here."""

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.graph.graph import Graph

# Each thing to balance costs some cut edges, and a handful of nodes cannot be balanced.
_MOST_BALANCED_TYPES = 8
_FEWEST_BALANCED_NODES = 64


class NodeWeights:
    """Sliced by nodes, it gives [nodes, constraints] int64, from a byte or five that it holds for each.

    The constraints are training nodes, other nodes, and the edges of both; for links and listed examples,
    they are nodes, stored edges and the training examples that start in the part.
    The other nodes count type by type.
    """

    def __init__(self, graph: Graph) -> None:
        self._indptr = graph.indptr
        self._groups, self._training = _groups(graph)
        self._links = np.zeros(graph.nodes if graph.links or graph.examples else 0, np.int32)
        for rows in scratch.passing(leading := graph.leading("train")) if len(self._links) else ():
            np.add.at(self._links, leading[rows], np.int32(1))
        self._columns = np.arange(self._training + 4)
        totals = sum(self[rows].sum(axis=0) for rows in self.chunks())
        self._columns = np.flatnonzero(totals)
        self.totals: np.ndarray = np.asarray(totals)[self._columns]

    def chunks(self) -> list[slice]:
        step = 1 << 17
        return [slice(start, start + step) for start in range(0, len(self._groups), step)]

    def __getitem__(self, nodes: slice) -> np.ndarray:
        start, stop, _ = nodes.indices(len(self._groups))
        groups, degrees = self._groups[nodes], np.diff(self._indptr[start : stop + 1])
        weights = np.empty((len(groups), len(self._columns)), np.int64)
        for place, column in enumerate(self._columns - self._training):
            if column <= 0:
                weights[:, place] = groups == int(column + self._training)
            elif column <= 2:
                weights[:, place] = degrees * ((groups == self._training) == (column == 2))
            else:
                weights[:, place] = self._links[nodes] if len(self._links) else 0
        return weights


def _groups(graph: Graph) -> tuple[np.ndarray, int]:
    """Each node's group, and the number of the last, which is that of the training nodes.

    The largest types have a group each, those with learned rows first, and the rest share one.
    """
    types, starts, training = graph.types.node_types, graph.type_starts, graph.splits["train"]
    others = np.diff(starts) - np.diff(training.searchsorted(starts))
    ranked = sorted(range(len(types)), key=lambda t: (types[t].feature_width > 0, -types[t].nodes))
    apart = [number for number in ranked if others[number] >= _FEWEST_BALANCED_NODES][:_MOST_BALANCED_TYPES]
    rest = len(apart) - bool(apart and others.sum() - others[apart].sum() < _FEWEST_BALANCED_NODES)
    of_type = np.full(len(types), rest, np.uint8)
    of_type[apart] = np.arange(len(apart))
    groups = np.repeat(of_type, np.diff(starts))
    groups[training] = rest + 1
    return groups, rest + 1
