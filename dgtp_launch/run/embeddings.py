"""Learned embeddings at the launcher. They lie by node type and id, so that any partition can take them."""

import zipfile
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from dgtp_launch.data.derived import node_array
from dgtp_launch.run.inputs.data import RunData
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import replacing
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.state import EMBEDDINGS, LEARNED


def _read(path: Path, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    with suppress(OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        with np.load(path, allow_pickle=False) as file:
            types, rows = file["node_types"], file["embeddings"]
            if "node_ids" in file:
                ids = file["node_ids"]
            else:
                content, offsets = file["node_id_bytes"].tobytes(), file["node_id_offsets"]
                ids = np.array([content[start:stop].decode() for start, stop in pairwise(offsets)], object)
        if types.shape == ids.shape and rows.shape == (len(ids), width):
            return types, ids, rows
    raise InputError(f"{path} is missing or damaged. `dgtp-launch --resume` writes it again.")


class EmbeddingOrder:
    def __init__(self, data: RunData, learned_widths: list[int]) -> None:
        self._data, self._width = data, max(learned_widths)
        self.learned = LearnedNodes(data.partition, learned_widths)

    def share(self, state: Arrays, part: int) -> Arrays:
        """That part's rows of the state's embeddings, if it has any."""
        return {name: rows[self._places[part]] for name, rows in state.items() if name.startswith(LEARNED)}

    def joined(self, shares: list[Arrays]) -> Arrays:
        """From every part's share, or from none."""
        state = {}
        for name, first in shares[0].items() if shares else ():
            state[name] = np.empty((sum(map(len, self._places)), first.shape[1]), first.dtype)
            for places, share in zip(self._places, shares, strict=True):
                state[name][places] = share[name]
        return state

    def save(self, state: Arrays, path: Path) -> None:
        """Nothing, if nothing was learned."""
        if not self.learned.types:
            return
        nodes = np.concatenate([self._data.ids.nodes_of(each) for each in self.learned.types])
        named = {"node_types": self._data.ids.type_names(nodes), "node_ids": self._data.ids.ids(nodes)}
        if named["node_ids"].dtype == object:  # One long id must not widen all the others.
            encoded = [each.encode() for each in named.pop("node_ids")]
            named["node_id_bytes"] = np.frombuffer(b"".join(encoded), np.uint8)
            named["node_id_offsets"] = np.cumsum([0, *map(len, encoded)])
        with replacing(path) as file:
            np.savez(file, version=1, embeddings=state[EMBEDDINGS], **named)  # type: ignore[arg-type]

    def load(self, path: Path, progress: Progress) -> Arrays:
        """For this graph, which may have other nodes than the one that they were learned on."""
        if not self.learned.types:
            return {}
        types, ids, saved = _read(path, self._width)
        rows = np.zeros((sum(map(len, self._places)), self._width), np.float32)
        places = np.empty(self._data.partition.nodes, np.int64)
        for part, own in enumerate(self._places):
            places[self.learned.of_part(part)] = own
        missing = len(rows)
        for node_type in self.learned.types:
            own = np.flatnonzero(types == self._data.partition.types.node_types[node_type].name)
            nodes = self._data.ids.find(ids[own], node_type)
            rows[places[nodes[nodes >= 0]]] = saved[own[nodes >= 0]]
            missing -= int(np.count_nonzero(nodes >= 0))
        if missing == len(rows):
            raise InputError(
                f"No node of {self._data.partition.name} has an id that the run learned an embedding for. "
                "Give a graph with the same ids."
            )
        if missing:
            progress.note(f"{missing:,} nodes are new since training, so their learned embeddings are zeros.")
        return {EMBEDDINGS: rows}

    @cached_property
    def _places(self) -> list[np.ndarray]:
        partition = self._data.partition
        ranks = np.load(node_array(partition, self._data.folder, "ranks")[0], mmap_mode="r")
        sizes = [each.nodes * (t in self.learned.types) for t, each in enumerate(partition.types.node_types)]
        firsts = np.cumsum(sizes) - sizes
        parts = map(self.learned.of_part, range(partition.parts))
        return [firsts[partition.types_of(nodes)] + ranks[nodes] for nodes in parts]
