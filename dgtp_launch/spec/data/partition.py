"""A partitioned graph in the form that hosts map into memory.

Nodes are numbered so that each part owns one range, and each node type one range within that. Beside
`partition.json` lie .npy files:

    part<i>/indptr      [owned + 1]     where each owned node's in-neighbours start in `indices`
    part<i>/indices     [edges]         in-neighbours, by their number in the whole graph
    part<i>/relations   [edges]         uint8 or uint16, ascending for each node; only if there are several
    part<i>/edge_data   [edges, width]  float32; only if some relation has fields
    part<i>/times       [edges]         int64, ascending for each node and relation; only under time
    part<i>/features    [owned, width]  of the first node type, in their stored type; the width may be 0
    part<i>/features<t> [owned, width]  of node type t, from 1 up
    <split>_ids         [count]         ascending, for train, valid and test
    <split>_labels      [count] int32; [count, classes] uint8 if multi-label; [count, targets] float64
    original_ids        [nodes]         the user's own id of each node; stays on the launcher
    node_times          [nodes]         int64, if some nodes have a time; stays on the launcher
    id_offsets          [nodes + 1]     if some id is long: `original_ids` is then their UTF-8, end to end

For links, these take the place of ids and labels. No held-out edge is in `indices`, in either direction.

    <split>_edges       [count, 2]      source and destination, ascending by source; undirected ones once
    <split>_negatives   [any, 2]        for valid and test: pairs that are no edge; or else
    <split>_rivals      [count, K]      for each edge, the wrong destinations that it is ranked against

Where there are several relations, edges and negatives have theirs as a third column. An edge is listed in its
relation's direction, and only that relation, its reverse and its echoes lack a held-out one.

Where examples are listed, ids may repeat, edges may have labels, and no edge is taken out of `indices`:

    <split>_times       [count]         int64; only under time
    <split>_columns     [count, width]  float32: a labelled edge's own features
    <split>_rows        [count]         each example's row in the user's table; stays on the launcher

A host gets only its parts' rows of the splits' arrays, as part<i>/<split>_ids and so on.

A partition that is made for prediction has every edge, and its splits' arrays are empty, but for the
listed examples to predict. Those are its test split.

Ids are int32 where all of them fit, and int64 otherwise. So are a part's offsets, whatever the ids' type.
"""

from typing import Any

import numpy as np
from pydantic import BaseModel, model_validator

from dgtp_launch.spec.data.dataset import Reading, Split, TaskKind
from dgtp_launch.spec.data.preparation import CutBy
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.files.stored import Stored

PART_ARRAYS = ("indptr", "indices", "features")
"""Those that every part has."""


def features_name(part: int, node_type: int) -> str:
    return f"part{part}/features{node_type or ''}"


class ArrayFile(BaseModel, frozen=True):
    size_bytes: int
    sha256: str


class Partition(Stored):
    version: int = 3
    name: str
    """A short name for the data set, safe as a file name."""
    digest: str
    """Changes whenever any array does, except the edges' data."""
    generated: bool = False
    ogb_name: str | None = None
    task: TaskKind = "classify"
    symmetric: bool = False
    """Whether every edge is known to have its reverse."""
    reading: Reading | None = None
    """None in format 1."""
    dgl_config: str | None = None
    """The JSON of the same partition in DGL's format: relative to this file's folder, or absolute.

    None if no such copy has been asked for.
    """
    cut_by: CutBy = "metis"
    boundaries: list[int]
    """Part i owns the nodes from `boundaries[i]` up to `boundaries[i + 1]`."""
    edges: int
    feature_width: int
    """The widest node type's."""
    feature_dtype: str
    classes: int
    """Classes, columns of a multi-label target, or targets of a regression. 0 without labels."""
    multilabel: bool = False
    split_sizes: dict[Split, int]
    """Counts of nodes, or of edges for links."""
    files: dict[str, ArrayFile]
    """By array name: the path without `.npy`."""
    types: GraphTypes
    ranges: list[int]
    """With T node types, part i's nodes of type t start at `ranges[i * T + t]`. The last is the total."""

    @model_validator(mode="before")
    @classmethod
    def _of_one_type_unless_told(cls, values: Any) -> Any:
        if "types" in values:
            return values
        types = GraphTypes.plain(values["boundaries"][-1], values["edges"], values["feature_width"])
        return {**values, "types": types, "ranges": values["boundaries"]}

    @property
    def parts(self) -> int:
        return len(self.boundaries) - 1

    @property
    def nodes(self) -> int:
        return self.boundaries[-1]

    def owned(self, part: int, node_type: int) -> range:
        first = part * len(self.types.node_types) + node_type
        return range(*self.ranges[first : first + 2])

    def types_of(self, nodes: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.ranges, nodes, "right") - 1) % len(self.types.node_types)

    def own_arrays(self, part: int) -> list[str]:
        return [name for name in self.files if name.startswith(f"part{part}/")]
