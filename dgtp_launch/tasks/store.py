"""The store: samples neighbours in its part, serves its feature rows or their sums, and holds its embeddings.

Each peer is answered on its channel's own thread. The heavy calls release the interpreter, so a busy store
uses several cores.
"""

import time
from functools import partial

import numpy as np

from dgtp_launch.learning.draws import sample_edges
from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.batches.edges import no_edge_arrays
from dgtp_launch.tasks.batches.rows import copy_rows, flat_size, rows_by_type
from dgtp_launch.tasks.batches.sums import add_up
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.state.embedding_server import EmbeddingServer
from dgtp_launch.tasks.transport.channel import ROWS, Channel, Received


def run_store(context: TaskContext) -> None:
    leg, part = context.leg, context.task.number
    first_node, dtype = leg.partition.boundaries[part], row_dtype(leg.job, leg.partition)
    indptr, indices = (context.array(f"part{part}/{name}") for name in ("indptr", "indices"))
    edge_arrays = {name: context.array(f"part{part}/{name}") for name in no_edge_arrays(leg)}
    widths = leg.partition.types.feature_widths
    features = [context.array(features_name(part, node_type)) for node_type in range(len(widths))]

    def serve_neighbours(channel: Channel, request: Received) -> None:
        started, nodes, (fanout, key) = time.time(), request.arrays["nodes"], request.arrays["draw"].tolist()
        counts, edges = sample_edges(indptr, first_node, nodes, fanout, key, edge_arrays.get("relations"))
        answer = {
            "counts": counts.astype(np.min_scalar_type(counts.max(initial=0))),
            "neighbours": indices.take(edges).astype(nodes.dtype, copy=False),
        }
        channel.send(
            request.iteration, answer | {name: each.take(edges, 0) for name, each in edge_arrays.items()}
        )
        context.meter.worked("sample", request.iteration, started)

    def serve_features(channel: Channel, request: Received) -> None:
        started, nodes = time.time(), [request.arrays[f"nodes{each}"] for each in range(len(widths))]
        counts, sizes = list(map(len, nodes)), request.arrays.get("sizes", nodes[0][:0])
        size = flat_size(counts, widths)
        flat = channel.draft(request.iteration, {ROWS: (dtype, (size + len(sizes) * widths[0],))})[ROWS]
        for node_type, rows in enumerate(rows_by_type(flat, counts, widths)):
            if len(rows):
                own = nodes[node_type] - leg.partition.owned(part, node_type).start
                copy_rows(features[node_type], own, rows)
        if len(sizes):
            summands = request.arrays["summands"]
            degrees = context.array("degrees")[summands] if leg.traits.summands == "by_degree" else None
            add_up(features[0], summands - first_node, sizes, degrees, flat[size:].reshape(len(sizes), -1))
        channel.send_draft()
        context.meter.worked("serve", request.iteration, started)

    for channel in context.mesh.channels("sampling").values():
        channel.listen(context.spawn, partial(serve_neighbours, channel))
    for channel in context.mesh.channels("features").values():
        channel.listen(context.spawn, partial(serve_features, channel))
    if context.mesh.channels("embeddings"):
        EmbeddingServer(context)
