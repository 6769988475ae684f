"""The store: samples neighbours in its part, and serves its examples, feature rows, sums and embeddings.

Each peer is answered on its channel's own thread. The heavy calls release the interpreter, so a busy store
uses several cores.
"""

import time
from functools import partial

from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.tasks.batches.batch import Summands
from dgtp_launch.tasks.batches.examples import examples_for
from dgtp_launch.tasks.batches.neighbours import Neighbours
from dgtp_launch.tasks.batches.rows import flat_size, rows_by_type
from dgtp_launch.tasks.batches.sums import summand_weights
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.forms import FeatureForms
from dgtp_launch.tasks.state.embedding_server import EmbeddingServer
from dgtp_launch.tasks.transport.channel import ROWS, Channel, Received


def run_store(context: TaskContext) -> None:
    leg, part = context.leg, context.task.number
    dtype, widths, forms = leg.rows.dtype, leg.rows.widths, FeatureForms(leg)
    neighbours = Neighbours.of_part(leg, part, context.array)
    features = [context.array(features_name(part, node_type)) for node_type in range(len(widths))]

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
        started, asked, types = time.time(), request.arrays, range(len(widths))
        counts = [len(asked.get(f"nodes{t}", ())) + len(asked.get(f"sizes{t}", ())) for t in types]
        flat = channel.draft(request.iteration, {ROWS: (dtype, (flat_size(counts, widths),))})[ROWS]
        for node_type, rows in enumerate(rows_by_type(flat, counts, widths)):
            stored, first = features[node_type], leg.partition.owned(part, node_type).start
            if (nodes := asked.get(f"nodes{node_type}")) is not None:
                forms.copy(node_type, stored, nodes - first, rows[: len(nodes)])
            if (sizes := asked.get(f"sizes{node_type}")) is not None:
                summands = asked[f"summands{node_type}"]
                weights = summand_weights(summands, leg.traits, context.array)
                forms.copy_sums(
                    node_type, stored, Summands(summands - first, sizes), weights, rows[-len(sizes) :]
                )
        channel.send_draft()
        context.meter.worked("serve", request.iteration, started)

    for channel in context.mesh.channels("sampling").values():
        channel.listen(context.spawn, partial(serve_neighbours, channel))
    for channel in context.mesh.channels("features").values():
        channel.listen(context.spawn, partial(serve_features, channel))
    if context.mesh.channels("embeddings"):
        EmbeddingServer(context)
