"""A graph's cut is the user's own, that of an earlier partition, or a new one by METIS or by streaming."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dgtp_launch.data import room
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.hashes import node_hashes
from dgtp_launch.data.node_ids import stored_ids
from dgtp_launch.data.partition import libraries
from dgtp_launch.data.partition.child import Request
from dgtp_launch.data.partition.metis import assign_parts, metis_bytes
from dgtp_launch.data.sources.dgl.config import DglConfig, read_dgl_config
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.preparation import CutBy
from dgtp_launch.spec.progress import Progress

# The streaming partitioner's graph of clusters may take as much.
_NEGLIGIBLE_BYTES = 128 << 20


def cut_of(
    graph: Graph, request: Request, earlier: Iterable[tuple[Partition, Path]], progress: Progress
) -> tuple[np.ndarray, CutBy]:
    """Each node's part, and what decided it."""
    source, parts = request.source, request.parts
    config = read_dgl_config(source.path) if source.kind == "dgl-partition" else None
    if config and len(config.parts) == parts and request.how.accepts("dgl"):
        return _assignment_of(config, graph), "dgl"
    for partition, folder in earlier:
        if (
            request.how.accepts(partition.cut_by)
            and (found := _assignment_in(partition, folder, graph)) is not None
        ):
            return found, partition.cut_by
    if config and len(config.parts) != parts:
        progress.note(
            f"{source.path} has {len(config.parts)} parts and this job needs {parts}, one per host. "
            "A copy is partitioned again; your files stay as they are."
        )
    if graph.edges == 0:
        progress.note(f"{source.name} has no edges, so the model sees only each node's own features.")
    assignment, cut_by = _new_cut(graph, request, progress)
    return _without_empty_parts(assignment, parts), cut_by


def _new_cut(graph: Graph, request: Request, progress: Progress) -> tuple[np.ndarray, CutBy]:
    parts, wish = request.parts, request.how.partitioner
    if parts == 1:
        return np.zeros(graph.nodes, np.uint8), "metis" if wish == "auto" else wish
    label, needed = f"Partitioning {graph.nodes:,} nodes in {parts}", metis_bytes(graph)
    # The budget decides rather than what is free, where it can, so that the same command makes the same cut.
    allowed = min(room.budget_bytes() - room.WORKING_BYTES, room.spare_bytes())
    if wish == "streaming" or (wish == "auto" and needed > max(allowed, _NEGLIGIBLE_BYTES)):
        from dgtp_launch.data.partition.streaming.partitioner import stream_parts

        with progress.bar(f"{label} by streaming", 1) as bar:
            return stream_parts(graph, parts, bar), "streaming"
    fix = "Use --partitioner streaming, which holds only a few values for each node."
    room.require_memory(needed, f"Partitioning {request.source.name} with METIS", fix)
    with_dgl = needed + libraries.dgl_bytes() <= allowed and libraries.load_dgl(progress)
    # DGL's METIS keeps scratch files in the working folder.
    with progress.bar(f"{label} with METIS"), _working_in(request.folder):
        return assign_parts(
            graph, parts, libraries.dgl_metis if with_dgl else libraries.pymetis_metis
        ), "metis"


def _assignment_in(partition: Partition, folder: Path, graph: Graph) -> np.ndarray | None:
    """The part that has each of the graph's nodes. None if the partition is of another graph."""
    sizes = [each.nodes for each in partition.types.node_types]
    if (sizes, partition.edges) != (np.diff(graph.type_starts).tolist(), graph.edges):
        return None
    known = node_hashes(stored_ids(partition, folder), graph.types, partition.ranges)
    owners = np.repeat(np.arange(partition.parts, dtype=np.uint16), np.diff(partition.boundaries))
    owners = owners[np.argsort(known)]
    known.sort()
    wanted = node_hashes(graph.original_ids, graph.types, graph.type_starts)
    assignment = np.empty_like(owners)
    assignment[np.argsort(wanted)] = owners
    wanted.sort()
    return assignment if np.array_equal(known, wanted) else None


def _assignment_of(config: DglConfig, graph: Graph) -> np.ndarray:
    """The user's own. A trained model may order the types differently, and have more of them."""
    present = [each.name for each in graph.types.node_types if each.nodes]
    numbers = np.arange(len(config.parts), dtype=np.uint16)
    return np.concatenate([np.repeat(numbers, config.node_counts[name]) for name in present])


def _without_empty_parts(assignment: np.ndarray, parts: int) -> np.ndarray:
    """A part of a tiny graph may be left empty. It gets half of the largest."""
    used = np.zeros(parts, bool)
    used[assignment] = True
    for empty in np.flatnonzero(~used):
        largest = np.flatnonzero(assignment == np.bincount(assignment).argmax())
        assignment[largest[len(largest) // 2 :]] = empty
    return assignment


@contextmanager
def _working_in(folder: Path) -> Iterator[None]:
    before = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))
    try:
        os.chdir(folder)
        yield
    finally:
        os.fchdir(before)
        os.close(before)
