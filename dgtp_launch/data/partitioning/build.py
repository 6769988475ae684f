"""The work behind a cache miss: read the graph, cut it, write the parts."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dgtp_launch.data import cache, room
from dgtp_launch.data.graph import Graph
from dgtp_launch.data.partitioning import libraries
from dgtp_launch.data.partitioning.child import READING, Request
from dgtp_launch.data.partitioning.earlier import assignment_in
from dgtp_launch.data.partitioning.metis import assign_parts
from dgtp_launch.data.partitioning.parts import cut, cut_links
from dgtp_launch.data.partitioning.task_graph import GENERATED, task_graph
from dgtp_launch.data.partitioning.writer import write_arrays
from dgtp_launch.data.readers.dgl.config import DglConfig, read_dgl_config
from dgtp_launch.data.readers.dgl.partition import PartReader, streams
from dgtp_launch.data.readers.dgl.typed_partition import assignment_of
from dgtp_launch.data.released import holds
from dgtp_launch.spec.data.dataset import Reading
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.stored import save
from dgtp_launch.spec.progress import Progress

_DISK_BYTES_PER_EDGE = 4
# Two ends, an id and a flag, with a fifth more for the halo.
_DGL_DISK_BYTES_PER_EDGE = 30


def build(request: Request, progress: Progress) -> None:
    """Fill the request's folder. It gets only a manifest if a cached partition holds the same graph."""
    try:
        if request.inspect:
            (request.folder / READING).write_text(_storable(_inspect(request, progress)).model_dump_json())
            return
        partition = _partition(request, progress)
    except MemoryError:
        work = "Reading" if request.inspect else "Partitioning"
        raise RunError(f"{work} {request.source.name} ran out of memory. {room.MEMORY_FIX}") from None
    reading = partition.reading and _storable(partition.reading)
    save(partition.model_copy(update={"reading": reading}), request.folder / cache.MANIFEST)


def _inspect(request: Request, progress: Progress) -> Reading:
    config = read_dgl_config(request.source.path) if request.source.kind == "dgl-partition" else None
    if config and streams(config, request.options):
        with progress.bar(f"Reading {request.source.name}"):
            reader = PartReader(config)
            for _ in reader:
                pass  # A damaged part is named now, as it would be in a run.
        return reader.reading()
    reading = task_graph(request.source, request.options, request.parts, progress).reading
    assert reading is not None
    return reading


def _partition(request: Request, progress: Progress) -> Partition:
    source, assignment = request.source, None
    config = read_dgl_config(source.path) if source.kind == "dgl-partition" else None
    if config and len(config.parts) == request.parts and streams(config, request.options):
        return _convert(config, request, progress)
    graph = task_graph(source, request.options, request.parts, progress)
    if earlier := _earlier(graph, request, progress):
        if graph.edge_data is None and not earlier[0].types.edge_width:
            return earlier[0].model_copy(update=_description(graph, request))
        assignment = assignment_in(*earlier, graph)
    if config and len(config.parts) == request.parts:
        assignment = assignment_of(config, graph)
    elif config and assignment is None:
        progress.note(
            f"{source.path} has {len(config.parts)} parts and this job needs {request.parts}, one per host. "
            "A copy is partitioned again; your files stay as they are."
        )
    with_dgl = _load_dgl(progress)
    _require_room(graph, request, with_dgl)
    if graph.edges == 0:
        progress.note(f"{source.name} has no edges, so the model sees only each node's own features.")
    if assignment is None:
        metis = libraries.dgl_metis if with_dgl else libraries.pymetis_metis
        label = f"Partitioning {graph.nodes:,} nodes in {request.parts} with METIS"
        # DGL's METIS keeps scratch files in the working folder.
        with progress.bar(label), _working_in(request.folder):
            assignment = assign_parts(graph, request.parts, metis)
    parts, links = cut(graph, assignment, request.parts), cut_links(graph, assignment)
    description, types = _description(graph, request), graph.types
    del graph
    if with_dgl:
        from dgtp_launch.data.partitioning.dgl_writer import write_dgl_partition

        # DGL takes the file's name as the graph's, and allows only word characters in that.
        description["dgl_config"] = dgl_config = "dgl/" + re.sub(r"\W", "_", source.name) + ".json"
        write_dgl_partition(parts, types, request.folder / dgl_config, progress)
    with progress.bar("Writing parts", request.parts) as bar:
        partition = write_arrays(parts, links, source.name, request.folder, bar, types)
    return partition.model_copy(update=description)


def _earlier(graph: Graph, request: Request, progress: Progress) -> tuple[Partition, Path] | None:
    """A cached cut of this graph, with or without the edges' data."""
    twin = cache.intact_partition(request.twin) if request.twin else None
    if request.twin and twin and (twin.nodes, twin.edges) == (graph.nodes, graph.edges):
        return twin, request.twin
    if request.released and (released := cache.intact_partition(request.released)):
        with progress.bar("Comparing with the cached partition"):
            if holds(released, request.released, graph):
                return released, request.released
        progress.note(
            f"{request.source.name} is now read differently from the cached {request.released.name}."
        )
    return None


def _convert(config: DglConfig, request: Request, progress: Progress) -> Partition:
    """A user's own partition needs no METIS, and is never in memory whole."""
    sizes = [part.graph.stat().st_size + part.node_data.stat().st_size for part in config.parts]
    work = f"Reading {config.path}"
    room.require_memory(3 * max(sizes), work)
    node_bytes = sum(part.node_data.stat().st_size for part in config.parts)
    room.require_disk(node_bytes + _DISK_BYTES_PER_EDGE * config.edges, request.folder.parent, work)
    with progress.bar(f"Reading {request.source.name}", request.parts) as bar:
        reader = PartReader(config)
        partition = write_arrays(reader, {}, request.source.name, request.folder, bar)
    reading = reader.reading()
    description = {"dgl_config": str(config.path.resolve()), "classes": reading.classes, "reading": reading}
    return partition.model_copy(update=description)


def _description(graph: Graph, request: Request) -> dict[str, object]:
    """What the manifest says that the arrays do not show."""
    source, task = request.source, request.options.task
    # OGB's evaluator knows only the set's own task.
    ogb_scores_it = bool(graph.rivals) or (task == "classify" and graph.classes > 0)
    return {
        "version": Partition.model_fields["version"].default,
        "generated": source.kind in GENERATED,
        "ogb_name": source.name if source.kind == "ogb" and ogb_scores_it else None,
        "task": task,
        "symmetric": graph.symmetric,
        "classes": graph.classes,
        "reading": graph.reading,
    }


def _storable(reading: Reading) -> Reading:
    """A file's name may hold bytes that are not UTF-8, which JSON cannot."""
    texts = {"lines": reading.lines, "unused": reading.unused}
    return reading.model_copy(
        update={key: [text.encode(errors="replace").decode() for text in texts[key]] for key in texts}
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


def _require_room(graph: Graph, request: Request, with_dgl: bool) -> None:
    name = request.source.name
    if graph.nodes < request.parts:
        raise InputError(
            f"{name} has {graph.nodes} nodes, too few for {request.parts} parts. Use fewer hosts."
        )
    work = f"Partitioning {name}"
    link_bytes = sum(a.nbytes for kind in (graph.links, graph.negatives, graph.rivals) for a in kind.values())
    data_bytes = sum(features.nbytes for features in graph.features_by_type) + graph.edge_value_bytes
    memory = room.partitioning_bytes(graph.nodes, graph.edges, data_bytes, request.parts)
    room.require_memory(memory + link_bytes, work)
    node_bytes = (1 + with_dgl) * data_bytes + 16 * graph.labels.size + 64 * graph.nodes
    edge_bytes = (_DISK_BYTES_PER_EDGE + with_dgl * _DGL_DISK_BYTES_PER_EDGE) * graph.edges
    room.require_disk(node_bytes + edge_bytes + link_bytes, request.folder.parent, work)
