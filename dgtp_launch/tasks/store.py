"""The store: samples neighbours in its part, and serves its examples, feature rows, sums and embeddings.

Each peer is answered on its channel's own thread. The heavy calls release the interpreter, so a busy store
uses several cores.
"""

import time
from functools import partial

from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.batches.examples import examples_for
from dgtp_launch.tasks.batches.features import copy_rows
from dgtp_launch.tasks.batches.neighbours import Neighbours
from dgtp_launch.tasks.batches.sums import add_up
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.state.embedding_server import EmbeddingServer
from dgtp_launch.tasks.transport.channel import ROWS, Channel, Received


def run_store(context: TaskContext) -> None:
    leg, part = context.leg, context.task.number
    first_node, dtype = leg.partition.boundaries[part], row_dtype(leg.job, leg.partition)
    neighbours = Neighbours.of_part(leg, part, context.array)
    widths = leg.partition.types.feature_widths
    features = [context.array(features_name(part, node_type)) for node_type in range(len(widths))]
    held = [
        (f"nodes{node_type}", leg.partition.owned(part, node_type).start, rows, widths[node_type])
        for node_type, rows in enumerate(features)
    ]

    def serve_neighbours(channel: Channel, request: Received) -> None:
        started, asked = time.time(), request.arrays
        if "pairs" in asked:
            answer = neighbours.stored(asked["pairs"])
        elif "nodes" in asked:
            answer = neighbours.drawn(asked)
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
