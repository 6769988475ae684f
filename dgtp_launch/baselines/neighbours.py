"""Common neighbours: the number of paths of two edges between two nodes, whatever their direction.

Where no node can be a neighbour of both ends, as with users and items, it counts the paths of three.
"""

import numpy as np
from scipy import sparse

from dgtp_launch.baselines.adjacency import Adjacency, batches
from dgtp_launch.baselines.base import Answer, Question
from dgtp_launch.baselines.ranking import ranks_by
from dgtp_launch.data.arrays import CHUNK_VALUES
from dgtp_launch.learning.objectives.subjects import relations_in
from dgtp_launch.spec.data.types import GraphTypes

_SECONDS_PER_EDGE, _SECONDS_PER_PRODUCT, _BYTES_PER_EDGE = 4e-8, 3e-9, 48


def common_neighbours(question: Question) -> Answer:
    graph, types, pairs = _Paths(question), question.objective.partition.types, question.judged.subjects
    lengths = {relation: _path_length(types, relation) for relation in types.target_relations}
    note = "Paths of three edges count, where the ends can share no neighbour." * (3 in lengths.values())
    if question.objective.ranks_among_all:

        def scorer(anchors: np.ndarray, candidates: np.ndarray, relation: int, _: int) -> np.ndarray:
            return graph.from_nodes(anchors, lengths[relation])[:, candidates].toarray()

        return Answer(ranks_by(scorer, question), note)
    counts = np.zeros(len(pairs))
    is_far = np.isin(relations_in(pairs), [relation for relation in lengths if lengths[relation] == 3])
    counts[~is_far], counts[is_far] = graph.of_two(pairs[~is_far]), graph.of_three(pairs[is_far])
    return Answer(counts, note)


def _path_length(types: GraphTypes, relation: int) -> int:
    joined = {(each.source, each.destination) for each in types.relations}
    joined |= {(second, first) for first, second in joined}
    ends = types.relations[relation]
    between = ({(ends.source, each), (each, ends.destination)} for each in range(len(types.node_types)))
    return 2 if any(both <= joined for both in between) else 3


class _Paths:
    """Counts paths in the graph without its directions, repeated edges and self-loops."""

    def __init__(self, question: Question) -> None:
        partition, self._allowance = question.objective.partition, question.allowance
        self._stored, self._whole = Adjacency(question.objective), None
        is_mirrored = partition.symmetric or all(r.reverse is not None for r in partition.types.relations)
        cost = 2 * _SECONDS_PER_EDGE * self._stored.edges, _BYTES_PER_EDGE * self._stored.edges
        cost = cost[0], cost[1] + 16 * partition.nodes
        # A part stores only the edges that come in, so finding the others takes the whole graph.
        if not is_mirrored or self._allowance.covers(4 * cost[0], 4 * cost[1]):
            self._allowance.spend(*cost)
            whole = sparse.vstack([piece for _, piece in self._stored.pieces()], format="csr")
            self._whole = _simple(whole if is_mirrored else whole + whole.T, np.arange(partition.nodes))
            self._allowance.memory_bytes -= 12 * self._whole.nnz

    def of_two(self, pairs: np.ndarray) -> np.ndarray:
        sizes, counts = self._degrees(pairs[:, 0]) + self._degrees(pairs[:, 1]), np.zeros(len(pairs))
        self._allowance.spend(_SECONDS_PER_EDGE * sizes.sum() * (1 if self._whole is None else 0.25))
        for some in batches(sizes):
            counts[some] = self._rows(pairs[some, 0]).multiply(self._rows(pairs[some, 1])).sum(axis=1)
        return counts

    def of_three(self, pairs: np.ndarray) -> np.ndarray:
        counts, order = np.zeros(len(pairs)), pairs[:, 0].argsort()
        anchors, firsts, places = np.unique(pairs[order, 0], return_index=True, return_inverse=True)
        step, firsts = max(1, CHUNK_VALUES // self._stored.nodes), np.append(firsts, len(pairs))
        self._allowance.spend(_SECONDS_PER_PRODUCT * len(anchors) * self._stored.nodes)
        for start in range(0, len(anchors), step):
            some = slice(firsts[start], firsts[min(start + step, len(anchors))])
            paths = self.from_nodes(anchors[start : start + step], 3).toarray()
            counts[order[some]] = paths[places[some] - start, pairs[order[some], 1]]
        return counts

    def from_nodes(self, nodes: np.ndarray, length: int) -> sparse.csr_array:
        """For each of `nodes`, how many paths of this length lead to each node of the graph."""
        self._allowance.spend(_SECONDS_PER_PRODUCT * self._stored.nodes, 32 * self._stored.nodes)
        paths = self._rows(nodes)
        for _ in range(length - 1):
            products = self._degrees(paths.indices).sum()
            self._allowance.spend(_SECONDS_PER_PRODUCT * products)
            if self._whole is not None:
                self._allowance.spend(memory_bytes=16 * min(products, len(nodes) * self._stored.nodes))
                paths = paths @ self._whole
            else:
                reached = np.unique(paths.indices)
                self._allowance.spend(_SECONDS_PER_EDGE * self._degrees(reached).sum(), 16 * products)
                paths = paths[:, reached] @ self._rows(reached)
        return paths

    def _degrees(self, nodes: np.ndarray) -> np.ndarray:
        if self._whole is None:
            return self._stored.degrees(nodes)
        return (self._whole.indptr[nodes + 1] - self._whole.indptr[nodes]).astype(np.int64)

    def _rows(self, nodes: np.ndarray) -> sparse.csr_array:
        self._allowance.spend(memory_bytes=_BYTES_PER_EDGE * self._degrees(nodes).sum())
        return _simple(self._stored.rows(nodes), nodes) if self._whole is None else self._whole[nodes]


def _simple(rows: sparse.csr_array, nodes: np.ndarray) -> sparse.csr_array:
    rows = rows.tocsr(copy=True)
    rows.sum_duplicates()
    rows.data[:] = rows.indices != nodes.repeat(np.diff(rows.indptr))
    rows.eliminate_zeros()
    return rows
