"""The run's graph, mapped from the disk. Nothing here takes time in proportion to its size."""

from bisect import bisect_left
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from dgtp_launch.data.derived import node_array
from dgtp_launch.data.node_ids import stored_ids
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.checkpoints.shards import DAMAGE
from dgtp_launch.run.checkpoints.streaming import mapped_matrix
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.spec.data.types import TIMELESS
from dgtp_launch.spec.errors import InputError


class StoredGraph:
    def __init__(self, setup: Setup, run: RunFolder) -> None:
        data, self.job, self.data = setup.data, setup.job, setup.data.description
        self.partition = partition = setup.partition
        self.types, self.boundaries = partition.types, np.array(partition.boundaries)
        self.learned_widths, kinds = setup.model.learned_widths, range(len(self.types.node_types))
        self.derived = sorted(
            {"order", *setup.traits.node_arrays, *["ranks"] * any(self.learned_widths)} - {"types"}
        )
        self.node_arrays: Arrays = {
            name: np.asarray(np.load(node_array(partition, data.folder, name)[0], mmap_mode="r"))  # type: ignore[arg-type]
            for name in self.derived
        }
        wanted = ["indptr", "indices", "relations", "times", *["edge_data"] * setup.traits.edge_data]
        self.parts = [
            {
                name: data.array(f"part{part}/{name}")
                for name in wanted
                if f"part{part}/{name}" in partition.files
            }
            for part in range(partition.parts)
        ]
        self._features = [
            [data.array(features_name(p, kind)) for p in range(partition.parts)] for kind in kinds
        ]
        self._ids = stored_ids(partition, data.folder)
        self._times = data.array("node_times") if "node_times" in partition.files else None
        self._starts = [0, *accumulate(each.nodes for each in self.types.node_types)]
        if any(self.learned_widths):
            try:
                self._learned = mapped_matrix(run.embeddings, "embeddings")
            except DAMAGE:
                raise InputError(
                    f"{run.embeddings} is missing or damaged. `dgtp-launch --resume` writes it again."
                ) from None

    def nodes_of(self, kind: int) -> np.ndarray:
        """In ascending order of id."""
        return self.node_arrays["order"][self._starts[kind] : self._starts[kind + 1]]

    def has_numbers(self, kind: int) -> bool:
        return self._ids.dtype.kind in "iu" or self.types.node_types[kind].integer_ids

    def ids(self, nodes: np.ndarray, kind: int) -> list[Any]:
        found = self._ids[nodes].tolist()
        return list(map(int, found)) if self.types.node_types[kind].integer_ids else found

    def find(self, wanted: int | str, kind: int) -> int:
        """The node with an id that is spelt as this type's are, or -1."""
        if isinstance(wanted, int) != self.has_numbers(kind):
            return -1
        nodes = self.nodes_of(kind)
        place = bisect_left(range(len(nodes)), wanted, key=lambda at: self.ids(nodes[at : at + 1], kind)[0])
        return int(nodes[place]) if self.ids(nodes[place : place + 1], kind) == [wanted] else -1

    def times(self, nodes: np.ndarray) -> np.ndarray:
        return np.full(len(nodes), TIMELESS) if self._times is None else self._times[nodes]

    def fill_rows(self, rows: np.ndarray, places: np.ndarray, nodes: np.ndarray, kind: int) -> None:
        """Those places get the input rows of these nodes of one type."""
        import torch

        width, owners = self.types.feature_widths[kind], self.boundaries.searchsorted(nodes, "right") - 1
        for part in np.unique(owners).tolist() if width else ():
            own = owners == part
            stored = self._features[kind][part].take(nodes[own] - self.partition.owned(part, kind).start, 0)
            # NumPy's cast from float16 is slow.
            torch.from_numpy(rows)[:, :width][torch.from_numpy(places[own])] = torch.from_numpy(
                stored
            ).float()
        if self.learned_widths[kind]:
            rows[places, width:] = self._learned[self._first_rows[kind] + self.node_arrays["ranks"][nodes]]

    @cached_property
    def _first_rows(self) -> list[int]:
        """Of each type's learned embeddings."""
        sizes = (
            each.nodes * bool(w) for each, w in zip(self.types.node_types, self.learned_widths, strict=True)
        )
        return [0, *accumulate(sizes)]
