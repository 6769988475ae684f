"""A dataset is a typed graph as the user gave it. A plain graph has one node type and one relation.

Whatever grows with the edges or the features is mapped from the disk, or is read only when it is asked for.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.matrix import gathered
from dgtp_launch.data.text_ids import Ids
from dgtp_launch.spec.data.dataset import Encoding, Split
from dgtp_launch.spec.data.types import EdgeField, Timeline

Triple = tuple[str, str, str]
"""A relation: the type of its sources, its name, and the type of its destinations."""


def spelt(triple: Triple) -> str:
    """As --target takes it."""
    return ",".join(triple)


@dataclass(frozen=True)
class Features:
    """One node type's matrix. Only partitioning needs its values, so they are not made before."""

    nodes: int
    width: int = 0
    dtype: np.dtype = field(default_factory=lambda: np.dtype(np.float32))
    blocks: Callable[[], Iterable[tuple[Any, slice, np.ndarray]]] = tuple
    """Gives some nodes, some columns and their values, until the matrix is covered."""
    whole: np.ndarray | None = None
    """In place of `blocks`."""

    @classmethod
    def of(cls, rows: np.ndarray) -> "Features":
        return cls(len(rows), rows.shape[1], rows.dtype, whole=rows)

    def matrix(self, dtype: np.dtype) -> np.ndarray:
        if self.whole is None:
            return gathered((self.nodes, self.width), dtype, self.blocks())
        if self.whole.dtype == dtype:
            return self.whole
        return scratch.collected((self.whole[r] for r in scratch.passing(self.whole)), dtype, self.width)


@dataclass(frozen=True)
class Targets:
    labels: np.ndarray
    """[nodes] int32, with -1 for none; or [nodes, classes] uint8 for multi-label targets.

    A regression has [nodes, targets] float64 in the user's units, with NaN for none.
    """
    classes: int
    class_labels: list[Any] | None = None
    target_names: list[str] = field(default_factory=list)


def without_labels(nodes: int, like: np.ndarray) -> np.ndarray:
    """Labels of the same kind as `like`, for nodes that have none."""
    none = np.nan if like.dtype.kind == "f" else -1 if like.ndim == 1 else 0
    return np.full((nodes, *like.shape[1:]), none, like.dtype)


@dataclass(frozen=True)
class NodeSet:
    """The nodes of one type. A node's number is its row here."""

    name: str
    ids: Ids
    """The user's own, all different."""
    features: Features | None = None
    targets: Targets | None = None
    """Only for the type whose labels are predicted."""
    splits: dict[Split, np.ndarray] = field(default_factory=dict)
    """Ascending rows, beside `targets`."""
    times: np.ndarray | None = None
    """int64, in `TICKS`."""

    @property
    def feature_width(self) -> int:
        return self.features.width if self.features else 0


@dataclass(frozen=True)
class EdgeSet:
    """The edges of one relation, in the user's order. An edge's id is its row here, as in DGL.

    All pairs are [count, 2]: a row of the source's `NodeSet`, and one of the destination's.
    """

    source: str
    name: str
    destination: str
    pairs: np.ndarray
    """Every true edge, the held-out ones too. They may repeat.

    They may be `computed_rows`, so read them only in runs of rows.
    """
    data: dict[EdgeField, np.ndarray] = field(default_factory=dict)
    """[edges, width] float32 for each weight or feature."""
    links: dict[Split, np.ndarray] = field(default_factory=dict)
    """The data set's own split. Without training links, all that are not held out are trained on."""
    negatives: dict[Split, np.ndarray] = field(default_factory=dict)
    """Pairs that the data set gives as no edge."""
    rivals: dict[Split, np.ndarray] = field(default_factory=dict)
    """[count, K] wrong destinations for each of `links`."""
    times: np.ndarray | None = None
    rows: np.ndarray | None = None
    """Each edge's row in its table, where that table has the labels."""
    is_final: bool = False
    """Whether the pairs ascend by destination and stay as they are: one way, and with their repeats."""

    @property
    def triple(self) -> Triple:
        return self.source, self.name, self.destination


NO_SPLIT = 255


@dataclass(frozen=True)
class Examples:
    """The rows of a table that are asked about. Edges name theirs in `EdgeSet.rows`."""

    splits: np.ndarray
    """uint8: each row's place in `SPLITS`, or `NO_SPLIT`."""
    targets: Targets | None
    """None where they are to be predicted."""
    times: np.ndarray | None = None
    node_type: str | None = None
    """None for edges."""
    nodes: np.ndarray | None = None
    """Each row's, within its type."""


@dataclass(frozen=True)
class Dataset:
    nodes: list[NodeSet]
    edges: list[EdgeSet]
    encoding: Encoding = field(default_factory=Encoding)
    timeline: Timeline | None = None
    examples: Examples | None = None
