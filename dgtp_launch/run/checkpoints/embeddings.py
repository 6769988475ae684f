"""Learned embeddings outlast a partition, because each row has a place by its node's type and id."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.derived import node_array
from dgtp_launch.data.room import DISK_FIX
from dgtp_launch.run.checkpoints.files import PLACES, Checkpoint, FormerRows, other_model
from dgtp_launch.run.checkpoints.shards import DAMAGE, Layout, ShardedRows
from dgtp_launch.run.checkpoints.streaming import rearranged, stored_pieces, write_npz
from dgtp_launch.run.inputs.data import RunData
from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.stored import replacing
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.state import EMBEDDINGS


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except DAMAGE:
        raise InputError(f"{path} is missing or damaged. `dgtp-launch --resume` writes it again.") from None


def _saved_nodes(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with _reading(path), path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
        if "node_ids" in file:
            ids = file["node_ids"]
        else:
            content, offsets = file["node_id_bytes"].tobytes(), file["node_id_offsets"]
            ids = np.array([content[start:stop].decode() for start, stop in pairwise(offsets)], object)
        return file["node_types"].reshape(len(ids)), ids


def _saved_rows(path: Path, count: int, layout: Layout) -> Iterator[np.ndarray]:
    with _reading(path):
        yield from stored_pieces(path, "embeddings", count, layout)


class EmbeddingOrder:
    """It translates between the order of the stores' tables and the order by type and id."""

    def __init__(self, data: RunData, learned_widths: list[int]) -> None:
        self._data, self.learned = data, LearnedNodes(data.partition, learned_widths)
        part_rows = [*map(self.learned.count, range(data.partition.parts))]
        self.layout, self.count = Layout.of(part_rows, max(learned_widths)), sum(part_rows)

    def adopt(self, saved: ShardedRows | FormerRows | None, folder: Path) -> ShardedRows | None:
        """Lays a checkpoint's rows out for this partition. With none saved, only their places are known."""
        if not self.learned.types:
            return None
        rows = ShardedRows(folder, self.layout)
        if isinstance(saved, ShardedRows):
            if (sum(saved.layout.part_rows), saved.layout.width) != (self.count, self.layout.width):
                raise other_model()
            places = np.concatenate([self._places[:0], *saved.pieces(PLACES)])
            if saved.layout.part_rows == self.layout.part_rows and np.array_equal(places, self._places):
                return saved
            sources = {name: saved.pieces(name) for name in saved.matrices if name != PLACES}
        else:
            places, sources = np.arange(self.count), saved.pieces(self.count, self.layout) if saved else {}
        destinations = self._places.argsort()[places]
        matrices = {name: self._written(rows, pieces, destinations) for name, pieces in sources.items()}
        pieces = (self._places[start:stop] for start, stop in pairwise(self.layout.bounds))
        return rows.having(matrices | {PLACES: rows.write_all(pieces)})

    def save(self, checkpoint: Checkpoint, path: Path) -> None:
        """Writes the rows of the model that the run leaves, if it learned any."""
        if not (rows := checkpoint.kept_rows):
            return
        nodes = np.concatenate([self._data.ids.nodes_of(each) for each in self.learned.types])
        named = {"node_types": self._data.ids.type_names(nodes), "node_ids": self._data.ids.ids(nodes)}
        if named["node_ids"].dtype == object:  # One long id must not widen all the others.
            encoded = [each.encode() for each in named.pop("node_ids")]
            named["node_id_bytes"] = np.frombuffer(b"".join(encoded), np.uint8)
            named["node_id_offsets"] = np.cumsum([0, *map(len, encoded)])
        in_order = rearranged(rows.pieces(EMBEDDINGS), self._places, self.layout, path.parent)
        with replacing(path) as file:
            shape = self.count, self.layout.width
            write_npz(file, named | {"version": np.array(1)}, "embeddings", shape, in_order)

    def load(self, path: Path, progress: Progress) -> ShardedRows | None:
        """Shards a run's embeddings.npz for this graph, which may have other nodes than the run's had."""
        if not self.learned.types:
            return None
        partition, (types, ids) = self._data.partition, _saved_nodes(path)
        row_of_node = np.full(partition.nodes + 1, -1)  # the last stands for an id that is not found
        row_of_node[self._nodes()] = np.arange(self.count)
        destinations = np.full(len(ids), -1)
        for node_type in self.learned.types:
            own = np.flatnonzero(types == partition.types.node_types[node_type].name)
            destinations[own] = row_of_node[self._data.ids.find(ids[own], node_type)]
        if (missing := self.count - int(np.count_nonzero(destinations >= 0))) == self.count:
            raise InputError(
                f"No node of {partition.name} has an id that the run learned an embedding for. "
                "Give a graph with the same ids."
            )
        if missing:
            progress.note(f"{missing:,} nodes are new since training, so their learned embeddings are zeros.")
        rows, pieces = (
            ShardedRows(scratch.new_folder(), self.layout),
            _saved_rows(path, len(ids), self.layout),
        )
        try:
            return rows.having({EMBEDDINGS: self._written(rows, pieces, destinations)})
        except OSError as error:
            raise RunError(
                f"Cannot lay the learned embeddings out in {rows.folder}: {error.strerror}. {DISK_FIX}"
            ) from None

    def _written(self, rows: ShardedRows, pieces: Iterable[np.ndarray], to: np.ndarray) -> list[str]:
        return rows.write_all(rearranged(pieces, to, self.layout, rows.folder))

    def _nodes(self) -> np.ndarray:
        return np.concatenate([*map(self.learned.of_part, range(self._data.partition.parts))])

    @cached_property
    def _places(self) -> np.ndarray:
        """For each row of the stores' tables, laid end to end."""
        partition, nodes = self._data.partition, self._nodes()
        ranks = np.load(node_array(partition, self._data.folder, "ranks")[0], mmap_mode="r")
        sizes = [each.nodes * (t in self.learned.types) for t, each in enumerate(partition.types.node_types)]
        return (np.cumsum(sizes) - sizes)[partition.types_of(nodes)] + ranks[nodes]
