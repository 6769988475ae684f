"""The graph that a job trains on: read or generated, and with its held-out edges taken out."""

from dataclasses import replace

import numpy as np

from dgtp_launch.data import room
from dgtp_launch.data.graph import Graph
from dgtp_launch.data.named.catalogue import SHAPES
from dgtp_launch.data.named.mag import mag_graph, read_mag
from dgtp_launch.data.named.public import origin_of
from dgtp_launch.data.named.public_readers import explaining_damage, read_public
from dgtp_launch.data.named.synthetic import generate, generate_demo
from dgtp_launch.data.named.synthetic_mag import generate_mag
from dgtp_launch.data.partitioning.links import hold_out, without_repeats
from dgtp_launch.data.readers import read_graph
from dgtp_launch.data.readers.finish import finish_graph
from dgtp_launch.data.sources import Source
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Split
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Progress

GENERATED = ("demo", "synthetic")
PUBLIC = ("ogb", "dgl-set")
# Each edge's ends and its draw, twice over while they are gathered, and the edges that stay.
_HOLDING_OUT_BYTES_PER_EDGE = 36


def task_graph(source: Source, options: DataOptions, parts: int, progress: Progress) -> Graph:
    with progress.bar(f"{'Generating' if source.kind in GENERATED else 'Reading'} {source.name}"):
        graph = _read(source, options, parts)
    if options.for_prediction is not None:
        none = np.empty((0, graph.link_columns), dtype=np.int32)
        no_links = dict.fromkeys(SPLITS, none) if options.task == "link" else {}
        no_negatives: dict[Split, np.ndarray] = {
            split: pairs for split, pairs in no_links.items() if split != "train"
        }
        return replace(graph, links=no_links, negatives=no_negatives, rivals={})
    if options.task != "link":
        return replace(graph, links={}, negatives={}, rivals={})
    links = graph.edges // 2 if graph.symmetric else graph.edges
    room.require_memory(
        _HOLDING_OUT_BYTES_PER_EDGE * links + 2 * graph.edge_value_bytes,
        f"Holding out edges of {source.name}",
    )
    with progress.bar("Holding out edges"):
        graph = without_repeats(graph) if source.kind == "dgl-partition" else graph
        return hold_out(graph, options.split, source.name)


def _read(source: Source, options: DataOptions, parts: int) -> Graph:
    if source.kind not in GENERATED + PUBLIC:
        return read_graph(source, options)
    if source.kind == "synthetic":
        room.require_memory_for(SHAPES[source.shape].scaled(source.scale), parts, source.name)
    if source.shape == "mag":
        return mag_graph(generate_mag(source.scale), options, source.name, origin_of(source))
    if source.name == "ogbn-mag":
        with explaining_damage(source):
            sets = read_mag(source.path)
        return mag_graph(sets, options, source.name, origin_of(source))
    _refuse_types(options, source.name)
    if source.kind in PUBLIC:
        graph = read_public(source, options.directed)
    else:
        graph = generate_demo() if source.kind == "demo" else generate(source.shape, source.scale)
    return finish_graph(graph, options, lines=[origin_of(source)])


def _refuse_types(options: DataOptions, name: str) -> None:
    if (trained := options.trained_types) and (trained.is_heterogeneous or trained.edge_width):
        lacking = "types of node or of edge" if trained.is_heterogeneous else "data on its edges"
        raise InputError(
            f"The model was trained on a graph with {lacking}, and {name} has none. "
            "Give a graph like the one it was trained on."
        )
    if options.target is not None and options.for_prediction is None:
        raise InputError(
            f"--target chooses a node type or a relation, and {name} has only one. Leave it out."
        )
