"""The work behind a cache miss: read the graph, cut it, write the parts."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from dgtp_launch.data import cache, room, scratch
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.named.sets import GENERATED
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.partition import libraries
from dgtp_launch.data.partition.child import READING, Request
from dgtp_launch.data.partition.metis import assign_parts
from dgtp_launch.data.partition.parts import cut
from dgtp_launch.data.partition.writer import write_arrays
from dgtp_launch.data.pipeline import task_graph
from dgtp_launch.data.schema_file import save_schema
from dgtp_launch.data.sources.dgl.config import DglConfig, read_dgl_config
from dgtp_launch.spec.data.dataset import Reading
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.stored import save
from dgtp_launch.spec.progress import Progress

_DISK_BYTES_PER_EDGE = 4
# Two ends, an id and a flag, with a fifth more for the halo.
_DGL_DISK_BYTES_PER_EDGE = 30


def build(request: Request, progress: Progress) -> None:
    """Fill the request's folder."""
    try:
        with scratch.working_in(request.scratch or request.folder):
            graph = task_graph(request.source, request.options, request.parts, progress)
            graph = replace(graph, reading=_storable(graph.reading))
            if request.inspect:
                (request.folder / READING).write_bytes(graph.reading.model_dump_json().encode())
                _save_schema(graph, request)
            else:
                save(_partition(graph, request, progress), request.folder / cache.MANIFEST)
    except MemoryError:
        work = "Reading" if request.inspect else "Partitioning"
        raise RunError(f"{work} {request.source.name} ran out of memory. {room.MEMORY_FIX}") from None


def _save_schema(graph: Graph, request: Request) -> None:
    if request.schema_file and graph.schema:
        save_schema(graph.schema, request.schema_file, request.options.task, graph.reading.warnings)


def _partition(graph: Graph, request: Request, progress: Progress) -> Partition:
    source, parts = request.source, request.parts
    config = read_dgl_config(source.path) if source.kind == "dgl-partition" else None
    is_own_cut = config is not None and len(config.parts) == parts
    earlier = [
        (partition, folder) for folder in request.earlier if (partition := cache.intact_partition(folder))
    ]
    cuts = (_assignment_in(*each, graph) for each in earlier)
    assignment = (
        _assignment_of(config, graph)
        if config and is_own_cut
        else next((c for c in cuts if c is not None), None)
    )
    if config and assignment is None:
        progress.note(
            f"{source.path} has {len(config.parts)} parts and this job needs {parts}, one per host. "
            "A copy is partitioned again; your files stay as they are."
        )
    is_copy = is_own_cut and _is_unchanged(graph, request)
    with_dgl = not is_copy and _load_dgl(progress)
    _require_room(graph, request, with_dgl, with_metis=assignment is None)
    if graph.edges == 0:
        progress.note(f"{source.name} has no edges, so the model sees only each node's own features.")
    if assignment is None:
        metis = libraries.dgl_metis if with_dgl else libraries.pymetis_metis
        # DGL's METIS keeps scratch files in the working folder.
        with (
            progress.bar(f"Partitioning {graph.nodes:,} nodes in {parts} with METIS"),
            _working_in(request.folder),
        ):
            assignment = assign_parts(graph, parts, metis)
    with progress.bar("Writing parts", parts) as bar:
        partition = write_arrays(graph, assignment, parts, source.name, request.folder, bar)
    dgl_config = str(source.path.resolve()) if is_copy else None
    if same := next((each for each, _ in earlier if each.files == partition.files), None):
        dgl_config = same.dgl_config
    elif with_dgl:
        from dgtp_launch.data.export.dgl import write_dgl_partition

        # DGL takes the file's name as the graph's, and allows only word characters in that.
        dgl_config = "dgl/" + re.sub(r"\W", "_", source.name) + ".json"
        write_dgl_partition(
            list(cut(graph, assignment, parts)), graph.types, request.folder / dgl_config, progress
        )
    # OGB's evaluator knows only the set's own task.
    ogb_scores_it = source.kind == "ogb" and (
        bool(graph.rivals) or (request.options.task == "classify" and graph.classes > 0)
    )
    description = {"generated": source.kind in GENERATED, "ogb_name": source.name if ogb_scores_it else None}
    return partition.model_copy(update=description | {"task": request.options.task, "dgl_config": dgl_config})


def _assignment_in(partition: Partition, folder: Path, graph: Graph) -> np.ndarray | None:
    """The part that has each of the graph's nodes. None if the partition is of a graph of other sizes."""
    sizes = [each.nodes for each in partition.types.node_types]
    if (sizes, partition.edges) != (np.diff(graph.type_starts).tolist(), graph.edges):
        return None
    ids, ranges = NodeIds.stored(partition, folder), enumerate(pairwise(graph.type_starts))
    nodes = np.concatenate([ids.find(graph.original_ids[start:stop], t) for t, (start, stop) in ranges])
    return None if (nodes < 0).any() else np.searchsorted(partition.boundaries, nodes, "right") - 1


def _assignment_of(config: DglConfig, graph: Graph) -> np.ndarray:
    """The user's own. A trained model may order the types differently, and have more of them."""
    present = [each.name for each in graph.types.node_types if each.nodes]
    return np.concatenate([np.repeat(range(len(config.parts)), config.node_counts[name]) for name in present])


def _is_unchanged(graph: Graph, request: Request) -> bool:
    """Whether the user's own DGL partition is still a true copy in DGL's format."""
    options = request.options
    changes = options.split or options.self_loops or options.features or options.ignore or options.label
    is_usual = (
        options.task == "classify" and options.for_prediction is None and not request.source.schema_file
    )
    return is_usual and not (changes or graph.types.has_names or graph.types.edge_width)


def _storable(reading: Reading) -> Reading:
    """A file's name may hold bytes that are not UTF-8, which JSON cannot."""
    texts = {key: getattr(reading, key) for key in ("lines", "unused", "warnings")}
    return reading.model_copy(
        update={key: [each.encode(errors="replace").decode() for each in texts[key]] for key in texts}
    )


def _load_dgl(progress: Progress) -> bool:
    if not libraries.dgl_is_installed():
        return False
    with progress.bar("Loading DGL"):
        if libraries.dgl_imports():
            return True
    progress.note("DGL is installed but does not import, so pymetis partitions, and not in DGL's format.")
    return False


@contextmanager
def _working_in(folder: Path) -> Iterator[None]:
    before = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))
    try:
        os.chdir(folder)
        yield
    finally:
        os.fchdir(before)
        os.close(before)


def _require_room(graph: Graph, request: Request, with_dgl: bool, with_metis: bool) -> None:
    name = request.source.name
    if graph.nodes < request.parts:
        raise InputError(
            f"{name} has {graph.nodes} nodes, too few for {request.parts} parts. Use fewer hosts."
        )
    work = f"Partitioning {name}"
    link_bytes = sum(a.nbytes for kind in (graph.links, graph.negatives, graph.rivals) for a in kind.values())
    data_bytes = (
        sum(each.nodes * each.width for each in graph.features) * graph.feature_dtype.itemsize
        + graph.edge_value_bytes
    )
    memory = room.partitioning_bytes(graph.nodes, graph.edges, data_bytes, request.parts)
    if not with_metis and not with_dgl:
        memory = 2 * (data_bytes + 12 * graph.edges) // request.parts
    room.require_memory(memory + link_bytes, work)
    node_bytes = (1 + with_dgl) * data_bytes + 16 * graph.labels.size + 64 * graph.nodes
    edge_bytes = (_DISK_BYTES_PER_EDGE + with_dgl * _DGL_DISK_BYTES_PER_EDGE) * graph.edges
    room.require_disk(node_bytes + edge_bytes + link_bytes, request.folder.parent, work)
