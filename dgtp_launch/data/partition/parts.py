"""A graph cut into parts, with its nodes numbered so that each part owns one range."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.spec.data.dataset import SPLITS, Split


@dataclass(frozen=True)
class Part:
    """The rows of a `Graph` that one part owns. `indices` and `splits` number nodes in the whole graph."""

    first_node: int
    indptr: np.ndarray
    indices: np.ndarray
    features: list[np.ndarray]
    """Of each node type."""
    labels: np.ndarray
    splits: dict[Split, np.ndarray]
    relations: np.ndarray | None = None
    edge_data: np.ndarray | None = None

    @property
    def nodes(self) -> int:
        return len(self.indptr) - 1


def numbering(assignment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The old number of each new one, and the new number of each old one. Types stay in their order."""
    old_numbers = np.argsort(assignment, kind="stable")
    new_numbers = np.empty(len(assignment), dtype=index_type(len(assignment)))
    new_numbers[old_numbers] = np.arange(len(assignment))
    return old_numbers, new_numbers


def cut(graph: Graph, assignment: np.ndarray, parts: int) -> Iterator[Part]:
    """One part at a time."""
    old_numbers, new_numbers = numbering(assignment)
    boundaries = [0, *np.cumsum(np.bincount(assignment, minlength=parts)).tolist()]
    masks, starts = {split: graph.mask(split) for split in SPLITS}, graph.type_starts
    for start, stop in pairwise(boundaries):
        owned = old_numbers[start:stop]
        degrees = graph.indptr[owned + 1] - graph.indptr[owned]
        indptr = np.concatenate([[0], np.cumsum(degrees, dtype=np.int64)])
        places = np.repeat((graph.indptr[owned] - indptr[:-1]).astype(index_type(graph.edges)), degrees)
        places += np.arange(len(places), dtype=places.dtype)
        by_type = np.split(owned, np.searchsorted(owned, starts[1:-1]))
        yield Part(
            first_node=start,
            indptr=indptr.astype(index_type(len(places))),
            indices=new_numbers[graph.indices[places]],
            features=[
                graph.feature_rows(number)[nodes - starts[number]] for number, nodes in enumerate(by_type)
            ],
            labels=graph.labels[owned],
            splits={split: start + np.flatnonzero(mask[owned]) for split, mask in masks.items()},
            **graph.edge_values_at(places),
        )


def cut_links(graph: Graph, assignment: np.ndarray) -> dict[str, np.ndarray]:
    """A partition's arrays for links, by name. Rivals follow their edges, and so do as many negatives."""
    new_numbers = numbering(assignment)[1]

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
