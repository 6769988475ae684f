"""A graph is a dataset in the form that is cut into parts: each node with its in-neighbours."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

import numpy as np

from dgtp_launch.data.dataset import Features
from dgtp_launch.data.schema import Schema
from dgtp_launch.data.text_ids import Ids
from dgtp_launch.spec.data.dataset import Reading, Split
from dgtp_launch.spec.data.types import GraphTypes


@dataclass(frozen=True)
class Graph:
    """Nodes are numbered type after type."""

    types: GraphTypes
    indptr: np.ndarray
    """Where each node's in-neighbours start in `indices`."""
    indices: np.ndarray
    relations: np.ndarray | None
    """Beside `indices`, and ascending for each node. Only if there are several."""
    edge_data: np.ndarray | None
    """[edges, width] float32, beside `indices`. Only if some relation has fields."""
    features: list[Features]
    labels: np.ndarray
    """As in `Targets`, for the nodes of all types."""
    classes: int
    splits: dict[Split, np.ndarray]
    """Ascending node numbers."""
    original_ids: Ids
    """The user's own id of each node. Two types may use the same id."""
    symmetric: bool
    """Whether every edge is known to have its reverse."""
    reading: Reading
    links: dict[Split, np.ndarray] = field(default_factory=dict)
    """[count, 2] source and destination, where the data set splits its edges. All are in `indices` too.

    Where there are several relations, these and `negatives` have theirs as a third column.
    """
    negatives: dict[Split, np.ndarray] = field(default_factory=dict)
    rivals: dict[Split, np.ndarray] = field(default_factory=dict)
    times: np.ndarray | None = None
    """Beside `indices`. Only under time."""
    node_times: np.ndarray | None = None
    """Only if some type has times."""
    examples: dict[str, np.ndarray] = field(default_factory=dict)
    """In a graph of events, by their names in a partition. They replace labels, splits and links."""
    schema: Schema | None = None
    """The complete one, where the data is the user's own files."""

    @property
    def feature_dtype(self) -> np.dtype:
        """The narrowest that holds the features of all types, or else float32."""
        present = [each.dtype for each in self.features if each.nodes and each.width]
        dtype = np.result_type(*present) if present else np.dtype(np.float32)
        return np.dtype(np.float32) if dtype == np.float64 else dtype

    @cached_property
    def _matrices(self) -> list[np.ndarray]:
        return [each.matrix(self.feature_dtype) for each in self.features]

    def feature_rows(self, node_type: int = 0) -> np.ndarray:
        return self._matrices[node_type]

    @property
    def type_starts(self) -> list[int]:
        """Each type's first node, and then the total."""
        return [0, *accumulate(each.nodes for each in self.types.node_types)]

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

    @cached_property
    def stored_bytes(self) -> int:
        """About what a partition of it takes on the disk."""
        by_split = (each for kind in (self.links, self.negatives, self.rivals) for each in kind.values())
        arrays = [self.indptr, self.indices, self.relations, self.edge_data, self.labels, *by_split]
        arrays += [self.times, self.node_times, *self.examples.values()]
        values = sum(each.nodes * each.width for each in self.features)
        sizes = [values * self.feature_dtype.itemsize, *(each.nbytes for each in arrays if each is not None)]
        return sum(sizes) + (4 + self.original_ids[:1].itemsize) * self.nodes

    def leading(self, split: Split) -> np.ndarray:
        """For each link or listed example, the node in whose part it lies."""
        rows = self.examples.get(f"{split}_ids", self.examples.get(f"{split}_edges", self.links.get(split)))
        return self.splits[split] if rows is None else rows if rows.ndim == 1 else rows[:, 0]

    def mask(self, split: Split) -> np.ndarray:
        mask = np.zeros(self.nodes, dtype=bool)
        mask[self.splits[split]] = True
        return mask
