"""A graph cut into parts, with its nodes numbered so that each part owns one range."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.spec.partition import SPLITS, Split


@dataclass(frozen=True)
class Part:
    number: int
    first_node: int
    first_edge: int
    indptr: np.ndarray
    indices: np.ndarray
    features: np.ndarray
    labels: np.ndarray
    masks: dict[Split, np.ndarray]


class CutGraph:
    """Makes one part at a time, so that the graph is never in memory twice."""

    def __init__(self, graph: Graph, assignment: np.ndarray, parts: int) -> None:
        self.graph = graph
        self.parts = parts
        self.old_numbers = np.argsort(assignment, kind="stable")
        self.new_numbers = np.empty(graph.nodes, dtype=index_type(graph.nodes))
        self.new_numbers[self.old_numbers] = np.arange(graph.nodes)
        self.boundaries: list[int] = [0, *np.cumsum(np.bincount(assignment, minlength=parts)).tolist()]
        edges_before = np.concatenate([[0], np.cumsum(np.diff(graph.indptr)[self.old_numbers])])
        self.edge_boundaries: list[int] = edges_before[self.boundaries].tolist()

    def part(self, number: int) -> Part:
        graph = self.graph
        owned = self.old_numbers[self.boundaries[number] : self.boundaries[number + 1]]
        present = np.ones(graph.edges, dtype=bool)
        rows = sparse.csr_matrix((present, graph.indices, graph.indptr), shape=(graph.nodes,) * 2)[owned]
        return Part(
            number=number,
            first_node=self.boundaries[number],
            first_edge=self.edge_boundaries[number],
            indptr=rows.indptr.astype(index_type(rows.nnz), copy=False),
            indices=self.new_numbers[rows.indices],
            features=graph.features[owned],
            labels=graph.labels[owned],
            masks={split: graph.mask(split)[owned] for split in SPLITS},
        )

    def split_ids(self, split: Split) -> np.ndarray:
        return np.sort(self.new_numbers[self.graph.splits[split]])
