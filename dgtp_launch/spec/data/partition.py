"""A partitioned graph in the form that hosts map into memory.

Nodes are numbered so that each part owns one range. Beside `partition.json` lie .npy files:

    part<i>/indptr      [owned + 1]     where each owned node's in-neighbours start in `indices`
    part<i>/indices     [edges]         in-neighbours, by their number in the whole graph
    part<i>/features    [owned, width]  in their stored type
    <split>_ids         [count]         ascending, for train, valid and test
    <split>_labels      [count] int32; [count, classes] uint8 if multi-label; [count, targets] float64
    original_ids        [nodes]         the user's own id of each node; stays on the launcher

For links, these take the place of ids and labels. No held-out edge is in `indices`, in either direction.

    <split>_edges       [count, 2]      source and destination, ascending by source; undirected ones once
    <split>_negatives   [any, 2]        for valid and test: pairs that are no edge; or else
    <split>_rivals      [count, K]      for each edge, the wrong destinations that it is ranked against

A partition that is made for prediction has every edge, and its splits' arrays are empty.

Ids are int32 where all of them fit, and int64 otherwise. So are a part's offsets, whatever the ids' type.
"""

from pydantic import BaseModel

from dgtp_launch.spec.data.dataset import SPLITS, Reading, Split, TaskKind
from dgtp_launch.spec.files.stored import Stored

PART_ARRAYS = ("indptr", "indices", "features")


class ArrayFile(BaseModel, frozen=True):
    size_bytes: int
    sha256: str


class Partition(Stored):
    version: int = 2
    name: str
    """A short name for the data set, safe as a file name."""
    digest: str
    """Changes whenever any array does."""
    generated: bool = False
    ogb_name: str | None = None
    task: TaskKind = "classify"
    symmetric: bool = False
    """Whether every edge is known to have its reverse."""
    reading: Reading | None = None
    """None in format 1."""
    dgl_config: str | None = None
    """The JSON of the same partition in DGL's format: relative to this file's folder, or absolute.

    None if it was made without DGL.
    """
    boundaries: list[int]
    """Part i owns the nodes from `boundaries[i]` up to `boundaries[i + 1]`."""
    edges: int
    feature_width: int
    feature_dtype: str
    classes: int
    """Classes, columns of a multi-label target, or targets of a regression. 0 without labels."""
    multilabel: bool = False
    split_sizes: dict[Split, int]
    """Counts of nodes, or of edges for links."""
    files: dict[str, ArrayFile]
    """By array name: the path without `.npy`."""

    @property
    def parts(self) -> int:
        return len(self.boundaries) - 1

    @property
    def nodes(self) -> int:
        return self.boundaries[-1]

    def arrays_for(self, part: int) -> list[str]:
        """The arrays that the host of `part` needs."""
        shared = [name for name in self.files if name.partition("_")[0] in SPLITS]
        return [f"part{part}/{array}" for array in PART_ARRAYS] + shared
