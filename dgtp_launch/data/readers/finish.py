"""What the data flags do to a graph that is already in memory."""

from collections.abc import Sequence
from dataclasses import replace

from dgtp_launch.data.graph import Graph
from dgtp_launch.spec.dataset import SPLITS, DataOptions, Reading


def finish_graph(graph: Graph, options: DataOptions, lines: Sequence[str] = ()) -> Graph:
    """For named and generated sets. `lines` say where the graph came from."""
    reading = Reading(
        nodes=graph.nodes,
        edges=graph.edges,
        feature_width=graph.features.shape[1],
        classes=graph.classes,
        multilabel=graph.labels.ndim == 2,
        splits={split: len(graph.splits[split]) for split in SPLITS},
        lines=list(lines),
    )
    return replace(graph, reading=reading)
