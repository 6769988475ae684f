"""A partitioned graph in the form that hosts map into memory.

Nodes are numbered so that each part owns one range. Beside `partition.json` lie .npy files:

    part<i>/indptr      [owned + 1]     where each owned node's in-neighbours start in `indices`
    part<i>/indices     [edges]         in-neighbours, by their number in the whole graph
    part<i>/features    [owned, width]  in their stored type
    <split>_ids         [count]         ascending, for train, valid and test
    <split>_labels      [count] int32, or [count, classes] uint8 for multi-label targets
    original_ids        [nodes]         the user's own id of each node; stays on the launcher

Ids and offsets are int32 where all of them fit, and int64 otherwise.
"""

from typing import Literal

from pydantic import BaseModel

from dgtp_launch.spec.files.stored import Stored

Split = Literal["train", "valid", "test"]
SPLITS: tuple[Split, ...] = ("train", "valid", "test")
PART_ARRAYS = ("indptr", "indices", "features")


class ArrayFile(BaseModel, frozen=True):
    size_bytes: int
    sha256: str


class Partition(Stored):
    name: str
    """A short name for the data set, safe as a file name."""
    digest: str
    """Changes whenever any array does."""
    generated: bool = False
    ogb_name: str | None = None
    dgl_config: str
    """The JSON of the same partition in DGL's format: relative to this file's folder, or absolute."""
    boundaries: list[int]
    """Part i owns the nodes from `boundaries[i]` up to `boundaries[i + 1]`."""
    edges: int
    feature_width: int
    feature_dtype: str
    classes: int
    multilabel: bool = False
    split_sizes: dict[Split, int]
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
        shared = [f"{split}_{what}" for split in SPLITS for what in ("ids", "labels")]
        return [f"part{part}/{array}" for array in PART_ARRAYS] + shared
