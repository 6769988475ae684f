"""The work behind a cache miss: read the graph, cut it, write the parts."""

from dgtp_launch.data.child import Request
from dgtp_launch.data.graph import Graph
from dgtp_launch.data.metis import assign_parts
from dgtp_launch.data.npz import read_npz
from dgtp_launch.data.parts import CutGraph
from dgtp_launch.data.sources import Source
from dgtp_launch.data.synthetic import generate, generate_demo
from dgtp_launch.data.writer import write_partition
from dgtp_launch.spec.progress import Progress


def build(request: Request, progress: Progress) -> None:
    source, parts = request.source, request.parts
    with progress.bar(f"Reading {source.name}"):
        graph = _read(source, request.directed)
    with progress.bar(f"Partitioning {graph.nodes:,} nodes in {parts} with METIS"):
        cut = CutGraph(graph, assign_parts(graph, parts), parts)
    write_partition(cut, source, request.folder, progress)


def _read(source: Source, directed: bool) -> Graph:
    if source.kind == "demo":
        return generate_demo()
    if source.kind == "synthetic":
        return generate(source.shape, source.scale)
    return read_npz(source.path, directed)
