"""Between a partition's node numbers and the user's own ids."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dgtp_launch.data.arrays import map_array
from dgtp_launch.spec.data.partition import Partition

if TYPE_CHECKING:
    from dgtp_launch.data.text_ids import Ids


def stored_ids(partition: Partition, folder: Path) -> "Ids":
    if "id_offsets" not in partition.files:
        return map_array(folder, "original_ids")
    from dgtp_launch.data.text_ids import TextIds

    return TextIds(map_array(folder, "original_ids"), map_array(folder, "id_offsets"))


class NodeIds:
    def __init__(self, partition: Partition, original_ids: "Ids") -> None:
        self._partition, self._ids = partition, original_ids
        self._types = partition.types.node_types
        self._ascending: dict[int, np.ndarray] = {}

    @classmethod
    def stored(cls, partition: Partition, folder: Path) -> "NodeIds":
        return cls(partition, stored_ids(partition, folder))

    def ids(self, nodes: np.ndarray) -> np.ndarray:
        """In the shape of `nodes`. Integers if those of all these nodes' types are, and text otherwise."""
        ids = self._ids[nodes]
        were_integers = np.array([each.integer_ids for each in self._types])
        if ids.size and were_integers.any() and were_integers[self._partition.types_of(nodes)].all():
            return _integers(ids)
        return ids

    def type_names(self, nodes: np.ndarray) -> np.ndarray:
        return np.array([each.name for each in self._types])[self._partition.types_of(nodes)]

    def nodes_of(self, node_type: int = 0) -> np.ndarray:
        """In ascending order of id."""
        if node_type not in self._ascending:
            owned = (self._partition.owned(part, node_type) for part in range(self._partition.parts))
            nodes = np.concatenate([np.arange(each.start, each.stop) for each in owned])
            self._ascending[node_type] = nodes[np.argsort(self.ids(nodes), kind="stable")]
        return self._ascending[node_type]

    def find(self, ids: np.ndarray, node_type: int = 0) -> np.ndarray:
        """The node of each id, or -1. The text "7" and the number 7 are the same id; "07" is another."""
        nodes = self.nodes_of(node_type)
        if len(nodes) == 0:
            return np.full(ids.shape, -1, dtype=np.int64)
        known = self.ids(nodes)
        if not all(each.dtype.kind == "i" for each in (known, ids)):
            ids, known = (each if each.dtype == object else each.astype(str) for each in (ids, known))
            if object in (ids.dtype, known.dtype):  # Some id is too long to pad the others to.
                ids, known = ids.astype(object), known.astype(object)
            order = np.argsort(known, kind="stable")
            nodes, known = nodes[order], known[order]
        places = np.searchsorted(known, ids) % len(known)
        return np.where(known[places] == ids, nodes[places], -1)


def _integers(text: np.ndarray) -> np.ndarray:
    try:
        return text.astype(np.int64)
    except OverflowError:
        return text.astype(np.uint64)
