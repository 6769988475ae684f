"""How a graph is prepared. Unlike `DataOptions`, none of this changes what the data is."""

from typing import Literal

from pydantic import BaseModel

Partitioner = Literal["auto", "metis", "streaming"]
CutBy = Literal["metis", "streaming", "dgl"]
"""What made a partition's cut. `dgl` is that of the user's own DGL partition."""


class Preparation(BaseModel, frozen=True):
    memory_bytes: int | None = None
    """As the user gave it."""
    partitioner: Partitioner = "auto"
    dgl_copy: Literal["no", "if-possible", "yes"] = "no"
    in_process: bool = False
    """Whether the caller's own process does the work, since it is to have no children."""

    def accepts(self, cut_by: CutBy) -> bool:
        return self.partitioner in ("auto", cut_by)
