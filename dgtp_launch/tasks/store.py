"""The store: samples neighbours in its partition, and serves its feature rows."""

import queue
import time
from functools import partial

import numpy as np

from dgtp_launch.learning.draws import sample_edges
from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.rows import copy_rows
from dgtp_launch.tasks.transport.channel import Channel, Received


def run_store(context: TaskContext) -> None:
    leg, part = context.leg, context.task.number
    first_node = leg.partition.boundaries[part]
    features = context.array(f"part{part}/features")
    dtype = row_dtype(leg.job, leg.partition)
    indptr, indices = (context.array(f"part{part}/{name}") for name in ("indptr", "indices"))
    requests: queue.SimpleQueue[tuple[Channel, Received]] = queue.SimpleQueue()

    def enqueue(channel: Channel, request: Received) -> None:
        requests.put((channel, request))

    def serve_features(channel: Channel, request: Received) -> None:
        started, (nodes,) = time.time(), request.arrays
        (rows,) = channel.draft(request.iteration, [(dtype, (len(nodes), features.shape[1]))])
        copy_rows(features, nodes - first_node, rows)
        channel.send_draft()
        context.meter.worked("serve", request.iteration, started)

    for sampler in leg.shape.tasks("sampler"):
        channel = context.channel("sampling", sampler)
        channel.listen(context.spawn, partial(enqueue, channel))
        if leg.placement[sampler.name] != part:
            channel = context.channel("features", sampler)
            channel.listen(context.spawn, partial(serve_features, channel))

    while True:
        channel, request = requests.get()
        started, (settings, nodes) = time.time(), request.arrays
        fanout, key = settings.tolist()
        counts, edges = sample_edges(indptr, first_node, nodes, fanout, key)
        compact = (
            counts.astype(np.min_scalar_type(fanout)),
            indices.take(edges).astype(nodes.dtype, copy=False),
        )
        channel.send(request.iteration, *compact)
        context.meter.worked("sample", request.iteration, started)
