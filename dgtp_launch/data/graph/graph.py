"""A graph is a dataset in the form that is cut into parts: each node with its in-neighbours."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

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
