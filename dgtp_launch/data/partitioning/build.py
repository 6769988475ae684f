"""The work behind a cache miss: read the graph, cut it, write the parts."""

import re
from pathlib import Path

from dgtp_launch.data import room
from dgtp_launch.data.graph import Graph
from dgtp_launch.data.named.catalogue import SHAPES
from dgtp_launch.data.named.public_readers import read_public
from dgtp_launch.data.named.synthetic import generate, generate_demo
from dgtp_launch.data.partitioning.child import Request
from dgtp_launch.data.partitioning.dgl_writer import write_dgl_partition
from dgtp_launch.data.partitioning.metis import assign_parts
from dgtp_launch.data.partitioning.parts import cut, join
from dgtp_launch.data.partitioning.writer import write_partition
from dgtp_launch.data.readers.csv_folder import read_csv_folder
from dgtp_launch.data.readers.csv_layout import read_layout
from dgtp_launch.data.readers.dgl_config import DglConfig, read_dgl_config
from dgtp_launch.data.readers.dgl_partition import read_parts
from dgtp_launch.data.readers.npz import read_npz
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Progress

# Four bytes in our arrays, and in DGL's two ends, an id and a flag, with a fifth more for the halo.
_DISK_BYTES_PER_EDGE = 34


def build(request: Request, progress: Progress) -> None:
    source = request.source
    if source.kind == "dgl-partition":
        config = read_dgl_config(source.path)
        if len(config.parts) == request.parts:
            return _convert(config, request, progress)
        progress.note(
            f"{source.path} has {len(config.parts)} parts and this job needs {request.parts}, one per host. "
            "A copy is partitioned again; your files stay as they are."
        )
    generated = source.kind in ("demo", "synthetic")
    with progress.bar(f"{'Generating' if generated else 'Reading'} {source.name}"):
        graph = _read(request)
    _require_room(graph, request)
    if graph.edges == 0:
        progress.note(f"{source.name} has no edges, so each node is classified by its own features alone.")
    with progress.bar(f"Partitioning {graph.nodes:,} nodes in {request.parts} with METIS"):
        parts = cut(graph, assign_parts(graph, request.parts), request.parts)
    classes = graph.classes
    del graph
    # DGL takes the file's name as the graph's, and allows only word characters in that.
    dgl_config = Path("dgl") / (re.sub(r"\W", "_", source.name) + ".json")
    write_dgl_partition(parts, request.folder / dgl_config, progress)
    with progress.bar("Writing parts", request.parts) as bar:
        write_partition(parts, source, classes, dgl_config, request.folder, bar)


def _convert(config: DglConfig, request: Request, progress: Progress) -> None:
    """A user's own partition needs no METIS, and is never in memory whole."""
    sizes = [part.graph.stat().st_size + part.node_data.stat().st_size for part in config.parts]
    work = f"Reading {config.path}"
    room.require_memory(3 * max(sizes), work)
    node_bytes = sum(part.node_data.stat().st_size for part in config.parts)
    room.require_disk(node_bytes + 4 * config.edges, request.folder.parent, work)
    with progress.bar(f"Reading {request.source.name}", request.parts) as bar:
        write_partition(read_parts(config), request.source, 0, config.path.resolve(), request.folder, bar)


def _read(request: Request) -> Graph:
    source = request.source
    match source.kind:
        case "demo":
            return generate_demo()
        case "synthetic":
            room.require_memory_for(SHAPES[source.shape].scaled(source.scale), request.parts, source.name)
            return generate(source.shape, source.scale)
        case "ogb" | "dgl-set":
            return read_public(source, request.directed)
        case "npz":
            return read_npz(source.path, request.directed)
        case "csv":
            return read_csv_folder(read_layout(source.path), request.directed)
        case "dgl-partition":
            config = read_dgl_config(source.path)
            room.require_memory(2 * sum(f.stat().st_size for f in config.files()), f"Reading {config.path}")
            return join(list(read_parts(config)))


def _require_room(graph: Graph, request: Request) -> None:
    name = request.source.name
    if graph.nodes < request.parts:
        raise InputError(
            f"{name} has {graph.nodes} nodes, too few for {request.parts} parts. Use fewer hosts."
        )
    work = f"Partitioning {name}"
    memory = room.partitioning_bytes(graph.nodes, graph.edges, graph.features.nbytes, request.parts)
    room.require_memory(memory, work)
    node_bytes = 2 * graph.features.nbytes + 9 * graph.labels.size + 64 * graph.nodes
    room.require_disk(node_bytes + _DISK_BYTES_PER_EDGE * graph.edges, request.folder.parent, work)
