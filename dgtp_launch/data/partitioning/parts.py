"""A graph cut into parts, with its nodes numbered so that each part owns one range."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph import Graph, count_classes, index_type
from dgtp_launch.spec.dataset import SPLITS, Split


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

    @property
    def nodes(self) -> int:
        return len(self.features)


def cut(graph: Graph, assignment: np.ndarray, parts: int) -> list[Part]:
    old_numbers = np.argsort(assignment, kind="stable")
    new_numbers = np.empty(graph.nodes, dtype=index_type(graph.nodes))
    new_numbers[old_numbers] = np.arange(graph.nodes)
    boundaries = [0, *np.cumsum(np.bincount(assignment, minlength=parts)).tolist()]
    present = np.ones(graph.edges, dtype=bool)
    adjacency = sparse.csr_matrix((present, graph.indices, graph.indptr), shape=(graph.nodes, graph.nodes))
    masks = {split: graph.mask(split) for split in SPLITS}

    def part(start: int, stop: int) -> Part:
        owned = old_numbers[start:stop]
        rows = adjacency[owned]
        return Part(
            first_node=start,
            indptr=rows.indptr.astype(index_type(rows.nnz), copy=False),
            indices=new_numbers[rows.indices],
            features=graph.features[owned],
            labels=graph.labels[owned],
            splits={split: start + np.flatnonzero(mask[owned]) for split, mask in masks.items()},
            original_ids=graph.original_ids[owned],
        )

    return [part(start, stop) for start, stop in pairwise(boundaries)]


def join(parts: Sequence[Part]) -> Graph:
    degrees = np.concatenate([np.diff(part.indptr) for part in parts])
    labels = np.concatenate([part.labels for part in parts])
    return Graph(
        indptr=np.concatenate([[0], np.cumsum(degrees, dtype=np.int64)]),
        indices=np.concatenate([part.indices for part in parts]),
        features=np.concatenate([part.features for part in parts]),
        labels=labels,
        classes=count_classes(labels),
        splits={split: np.concatenate([part.splits[split] for part in parts]) for split in SPLITS},
        original_ids=np.concatenate([part.original_ids for part in parts]),
        symmetric=False,
    )
