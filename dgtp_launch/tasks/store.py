"""The store: samples neighbours in its part, and serves its feature rows or their sums.

Each peer is answered on its channel's own thread. The heavy calls release the interpreter, so a busy store
uses several cores.
"""

import time
from functools import partial

import numpy as np

from dgtp_launch.learning.draws import sample_edges
from dgtp_launch.spec.data.partition import PART_ARRAYS
from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.batches.rows import copy_rows
from dgtp_launch.tasks.batches.sums import add_up
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.transport.channel import ROWS, Channel, Received


def run_store(context: TaskContext) -> None:
    leg, part = context.leg, context.task.number
    first_node, dtype = leg.partition.boundaries[part], row_dtype(leg.job, leg.partition)
    indptr, indices, features = (context.array(f"part{part}/{name}") for name in PART_ARRAYS)

    def serve_neighbours(channel: Channel, request: Received) -> None:
        started, nodes, (fanout, key) = time.time(), request.arrays["nodes"], request.arrays["draw"].tolist()
        counts, edges = sample_edges(indptr, first_node, nodes, fanout, key)
        answer = {
            "counts": counts.astype(np.min_scalar_type(counts.max(initial=0))),
            "neighbours": indices.take(edges).astype(nodes.dtype, copy=False),
        }
        channel.send(request.iteration, answer)
        context.meter.worked("sample", request.iteration, started)

    def serve_features(channel: Channel, request: Received) -> None:
        started, nodes = time.time(), request.arrays["nodes"]
        sizes = request.arrays.get("sizes", nodes[:0])
        draft = channel.draft(
            request.iteration, {ROWS: (dtype, (len(nodes) + len(sizes), features.shape[1]))}
        )
        rows, sums = np.split(draft[ROWS], [len(nodes)])
        copy_rows(features, nodes - first_node, rows)
        if len(sizes):
            summands = request.arrays["summands"]
            degrees = context.array("degrees")[summands] if leg.traits.summands == "by_degree" else None
            add_up(features, summands - first_node, sizes, degrees, sums)
        channel.send_draft()
        context.meter.worked("serve", request.iteration, started)

    for channel in context.mesh.channels("sampling").values():
        channel.listen(context.spawn, partial(serve_neighbours, channel))
    for channel in context.mesh.channels("features").values():
        channel.listen(context.spawn, partial(serve_features, channel))
