"""A whole graph in memory, checked and ready to partition."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from dgtp_launch.spec.data.dataset import Reading, Split
from dgtp_launch.spec.data.types import GraphTypes


@dataclass(frozen=True)
class Graph:
    """Nodes are numbered type after type."""

    indptr: np.ndarray
    """Where each node's in-neighbours start in `indices`."""
    indices: np.ndarray
    features: np.ndarray
    """Of the first node type. The width may be 0."""
    labels: np.ndarray
    """[nodes] int32, with -1 for none; or [nodes, classes] uint8 for multi-label targets.

    A regression has [nodes, targets] float64 in the user's units, with NaN for none.
    """
    classes: int
    splits: dict[Split, np.ndarray]
    """Ascending node numbers."""
    original_ids: np.ndarray
    """The user's own id of each node: integers or text. Two types may use the same id."""
    symmetric: bool
    """Whether every edge is known to have its reverse."""
    links: dict[Split, np.ndarray] = field(default_factory=dict)
    """[count, 2] source and destination, where the data set splits its edges. All are in `indices` too.

    Where there are several relations, these and `negatives` have theirs as a third column.
    """
    negatives: dict[Split, np.ndarray] = field(default_factory=dict)
    """[any, 2] pairs that the data set gives as no edge."""
    rivals: dict[Split, np.ndarray] = field(default_factory=dict)
    """[count, K] wrong destinations for each of `links`, where the data set gives them."""
    reading: Reading | None = None
    later_features: list[np.ndarray] = field(default_factory=list)
    """Of the node types after the first, all with its dtype."""
    relations: np.ndarray | None = None
    """Beside `indices`, and ascending for each node. Only if there are several."""
    edge_data: np.ndarray | None = None
    """[edges, width] float32, beside `indices`. Only if some relation has fields."""
    schema: GraphTypes | None = None
    """What `types` cannot tell from the arrays. None for one type and one relation without fields."""

    @cached_property
    def types(self) -> GraphTypes:
        """With the edges that the graph has now."""
        if self.schema is None:
            return GraphTypes.plain(self.nodes, self.edges, self.features.shape[1])
        known = self.schema.relations
        counts = [self.edges] if self.relations is None else np.bincount(self.relations, minlength=len(known))
        relations = [each.model_copy(update={"edges": int(n)}) for each, n in zip(known, counts, strict=True)]
        return self.schema.model_copy(update={"relations": relations})

    @property
    def features_by_type(self) -> list[np.ndarray]:
        return [self.features, *self.later_features]

    @property
    def type_starts(self) -> list[int]:
        """Each type's first node, and then the total."""
        return [0, *accumulate(map(len, self.features_by_type))]

    @property
    def nodes(self) -> int:
        return len(self.indptr) - 1

    @property
    def edges(self) -> int:
        """Directed: an edge that counts both ways counts twice."""
        return len(self.indices)

    @property
    def link_columns(self) -> int:
        return 2 if self.relations is None else 3

    @property
    def edge_value_bytes(self) -> int:
        return sum(values.nbytes for values in (self.relations, self.edge_data) if values is not None)

    def edge_values_at(self, places: np.ndarray) -> dict[str, Any]:
        """`relations` and `edge_data` of some edges, by those names, where the graph has them."""
        present = {"relations": self.relations, "edge_data": self.edge_data}
        return {name: values[places] for name, values in present.items() if values is not None}

    def mask(self, split: Split) -> np.ndarray:
        mask = np.zeros(self.nodes, dtype=bool)
        mask[self.splits[split]] = True
        return mask


def count_classes(labels: np.ndarray) -> int:
    return labels.shape[1] if labels.ndim == 2 else int(labels.max(initial=0)) + 1


def index_type(largest: int) -> type[np.signedinteger]:
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64


def in_neighbours(
    sources: np.ndarray, destinations: np.ndarray, nodes: int, directed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`indptr` and `indices` of an edge list. A repeated edge counts once."""
    present = np.ones(len(sources), dtype=bool)
    matrix = sparse.csr_matrix((present, (destinations, sources)), shape=(nodes, nodes))
    if not directed:
        matrix = matrix + matrix.T
    return matrix.indptr, matrix.indices
