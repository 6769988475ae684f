"""The store: samples neighbours in its part, and serves its examples, feature rows, sums and embeddings.

Each peer is answered on its channel's own thread. The heavy calls release the interpreter, so a busy store
uses several cores.
"""

import time
from functools import partial

import numpy as np

from dgtp_launch.learning.draws import sample_earlier, sample_edges
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.batches.edges import ages, no_edge_arrays
from dgtp_launch.tasks.batches.examples import examples_for
from dgtp_launch.tasks.batches.features import copy_rows
from dgtp_launch.tasks.batches.hidden import stored_among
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
    held = [
        (f"nodes{node_type}", leg.partition.owned(part, node_type).start, rows, widths[node_type])
        for node_type, rows in enumerate(features)
    ]
    relations, relation_count = edge_arrays.get("relations"), len(leg.partition.types.relations)

    times = context.array(f"part{part}/times") if leg.partition.types.timeline else None

    def drawn(nodes: np.ndarray, limits: np.ndarray | None, fanout: int, key: int) -> Arrays:
        if times is None or limits is None:
            counts, edges = sample_edges(indptr, first_node, nodes, fanout, key, relations)
        else:
            how = key if leg.job.temporal_sampling == "uniform" else None
            counts, edges = sample_earlier(indptr, times, nodes - first_node, limits, fanout, how, relations)
        most = counts.max(initial=0) if fanout < 0 else fanout * relation_count
        answer = {
            "counts": counts.astype(np.uint8 if most < 256 else np.min_scalar_type(most)),
            "neighbours": indices.take(edges).astype(nodes.dtype, copy=False),
        }
        for name, values in edge_arrays.items():
            answer[name] = values.take(edges, 0)
        if times is not None and limits is not None and "edge_data" in answer:
            answer["edge_data"][:, 0] = ages(times.take(edges), limits.repeat(counts))
        return answer

    def serve_neighbours(channel: Channel, request: Received) -> None:
        started, asked = time.time(), request.arrays
        if "pairs" in asked:
            counts = stored_among(indptr, indices, first_node, asked["pairs"], relations)
            answer = {"counts": counts.astype(np.int32)}
        elif "nodes" in asked:
            answer = drawn(asked["nodes"], asked.get("times"), *asked["draw"].tolist())
        else:
            answer = examples_for(context, asked)
        channel.send(request.iteration, answer)
        context.meter.worked("sample", request.iteration, started)

    def serve_features(channel: Channel, request: Received) -> None:
        started, asked, size = time.time(), request.arrays, 0
        for name, _, _, width in held:
            size += len(asked[name]) * width
        sums = len(asked.get("sizes", ()))
        rest = channel.draft(request.iteration, {ROWS: (dtype, (size + sums * widths[0],))})[ROWS]
        for name, first, rows, width in held:
            if size := len(asked[name]) * width:
                copy_rows(rows, asked[name] - first, rest[:size].reshape(-1, width))
                rest = rest[size:]
        if sums:
            summands = asked["summands"]
            degrees = context.array("degrees")[summands] if leg.traits.summands == "by_degree" else None
            add_up(features[0], summands - first_node, asked["sizes"], degrees, rest.reshape(sums, -1))
        channel.send_draft()
        context.meter.worked("serve", request.iteration, started)

    for channel in context.mesh.channels("sampling").values():
        channel.listen(context.spawn, partial(serve_neighbours, channel))
    for channel in context.mesh.channels("features").values():
        channel.listen(context.spawn, partial(serve_features, channel))
    if context.mesh.channels("embeddings"):
        EmbeddingServer(context)
