"""A graph cut into parts, with its nodes numbered so that each part owns one range."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.spec.data.dataset import SPLITS, Split


@dataclass(frozen=True)
class Part:
    """The rows of a `Graph` that one part owns. `indices` and `splits` number nodes in the whole graph."""

    first_node: int
    indptr: np.ndarray
    indices: np.ndarray
    features: np.ndarray
    labels: np.ndarray
    splits: dict[Split, np.ndarray]
    original_ids: np.ndarray
    later_features: list[np.ndarray] = field(default_factory=list)
    relations: np.ndarray | None = None
    edge_data: np.ndarray | None = None

    @property
    def nodes(self) -> int:
        return len(self.indptr) - 1

    @property
    def features_by_type(self) -> list[np.ndarray]:
        return [self.features, *self.later_features]


def _numbering(assignment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The old number of each new one, and the new number of each old one. Types stay in their order."""
    old_numbers = np.argsort(assignment, kind="stable")
    new_numbers = np.empty(len(assignment), dtype=index_type(len(assignment)))
    new_numbers[old_numbers] = np.arange(len(assignment))
    return old_numbers, new_numbers


def cut(graph: Graph, assignment: np.ndarray, parts: int) -> list[Part]:
    old_numbers, new_numbers = _numbering(assignment)
    boundaries = [0, *np.cumsum(np.bincount(assignment, minlength=parts)).tolist()]
    present = np.ones(graph.edges, dtype=bool)
    adjacency = sparse.csr_matrix((present, graph.indices, graph.indptr), shape=(graph.nodes, graph.nodes))
    masks = {split: graph.mask(split) for split in SPLITS}

    def part(start: int, stop: int) -> Part:
        owned = old_numbers[start:stop]
        rows, edge_values = adjacency[owned], {}
        if graph.relations is not None or graph.edge_data is not None:
            shifts = np.repeat(graph.indptr[owned] - rows.indptr[:-1], np.diff(rows.indptr))
            edge_values = graph.edge_values_at(shifts + np.arange(rows.nnz))
        by_type = np.split(owned, np.searchsorted(owned, graph.type_starts[1:-1]))
        features = [
            values[nodes - first]
            for values, nodes, first in zip(graph.features_by_type, by_type, graph.type_starts, strict=False)
        ]
        return Part(
            first_node=start,
            indptr=rows.indptr.astype(index_type(rows.nnz), copy=False),
            indices=new_numbers[rows.indices],
            features=features[0],
            later_features=features[1:],
            labels=graph.labels[owned],
            splits={split: start + np.flatnonzero(mask[owned]) for split, mask in masks.items()},
            original_ids=graph.original_ids[owned],
            **edge_values,
        )

    return [part(start, stop) for start, stop in pairwise(boundaries)]


def cut_links(graph: Graph, assignment: np.ndarray) -> dict[str, np.ndarray]:
    """A partition's arrays for links, by name. Rivals follow their edges, and so do as many negatives."""
    new_numbers = _numbering(assignment)[1]

    def renumbered(links: np.ndarray) -> np.ndarray:
        ends = new_numbers[links[:, :2]]
        return ends if graph.relations is None else np.column_stack([ends, links[:, 2].astype(ends.dtype)])

    arrays = {}
    for split, links in graph.links.items():
        edges = renumbered(links)
        order = np.argsort(edges[:, 0], kind="stable")
        arrays[f"{split}_edges"] = edges[order]
        for kind, given in (("negatives", graph.negatives), ("rivals", graph.rivals)):
            if split in given:
                rows = given[split][order] if len(given[split]) == len(order) else given[split]
                arrays[f"{split}_{kind}"] = new_numbers[rows] if kind == "rivals" else renumbered(rows)
    return arrays
