"""A whole graph in memory, checked and ready to partition."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from dgtp_launch.spec.data.dataset import Reading, Split


@dataclass(frozen=True)
class Graph:
    indptr: np.ndarray
    """Where each node's in-neighbours start in `indices`."""
    indices: np.ndarray
    features: np.ndarray
    labels: np.ndarray
    """[nodes] int32, with -1 for none; or [nodes, classes] uint8 for multi-label targets.

    A regression has [nodes, targets] float64 in the user's units, with NaN for none.
    """
    classes: int
    splits: dict[Split, np.ndarray]
    """Ascending node numbers."""
    original_ids: np.ndarray
    """The user's own id of each node: integers or text."""
    symmetric: bool
    """Whether every edge is known to have its reverse."""
    links: dict[Split, np.ndarray] = field(default_factory=dict)
    """[count, 2] source and destination, where the data set splits its edges. All are in `indices` too."""
    negatives: dict[Split, np.ndarray] = field(default_factory=dict)
    """[any, 2] pairs that the data set gives as no edge."""
    rivals: dict[Split, np.ndarray] = field(default_factory=dict)
    """[count, K] wrong destinations for each of `links`, where the data set gives them."""
    reading: Reading | None = None

    @property
    def nodes(self) -> int:
        return len(self.indptr) - 1

    @property
    def edges(self) -> int:
        """Directed: an edge that counts both ways counts twice."""
        return len(self.indices)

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
