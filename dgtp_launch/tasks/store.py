"""The store: samples neighbours in its partition with DGL, and serves its feature rows."""

import queue
import time
from functools import partial

import dgl
import numpy as np
import torch

from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.rows import copy_rows
from dgtp_launch.tasks.transport.channel import Channel, Received


class NeighbourSampler:
    """DGL mixes a thread's number into its seed, so only one thread of a process may use this."""

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, nodes: int) -> None:
        self._indptr = indptr.astype(indices.dtype, copy=False)
        offsets = torch.from_numpy(self._indptr)
        adjacency = (offsets, torch.from_numpy(indices), offsets.new_empty(0))
        # Bipartite, so that DGL works on the mapped arrays and keeps nothing per foreign node.
        self._graph = dgl.heterograph(
            {("any", "to", "owned"): ("csc", adjacency)}, {"any": nodes, "owned": len(indptr) - 1}
        ).formats("csc")

    def sample(self, rows: np.ndarray, fanout: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """How many in-neighbours were drawn for each row, and those neighbours, row after row."""
        counts = np.minimum(self._indptr[rows + 1] - self._indptr[rows], fanout)
        if not counts.any():
            return counts, rows[:0]
        dgl.seed(seed)
        wanted = {"owned": torch.from_numpy(rows.astype(self._indptr.dtype, copy=False))}
        drawn = dgl.sampling.sample_neighbors(self._graph, wanted, fanout, copy_ndata=False, copy_edata=False)
        return counts, drawn.edges(order="eid")[0].numpy()


def run_store(context: TaskContext) -> None:
    leg, part = context.leg, context.task.number
    first_node = leg.partition.boundaries[part]
    features = context.array(f"part{part}/features")
    dtype = row_dtype(leg.job, leg.partition)
    # torch wants writable arrays; copy-on-write pages that nobody writes stay shared.
    indptr, indices = (context.array(f"part{part}/{name}", "c") for name in ("indptr", "indices"))
    neighbour_sampler = NeighbourSampler(indptr, indices, leg.partition.nodes)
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
        fanout, seed = settings.tolist()
        counts, neighbours = neighbour_sampler.sample(nodes - first_node, fanout, seed)
        compact = counts.astype(np.min_scalar_type(fanout)), neighbours.astype(nodes.dtype, copy=False)
        channel.send(request.iteration, *compact)
        context.meter.worked("sample", request.iteration, started)
