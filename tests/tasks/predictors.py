"""Predictors as threads of the test, with queues for their channels."""

import queue
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np

from dgtp_launch.tasks.inference.halo import Peers


def edges_of_part(edges, owned):
    """`indptr` and `indices` of the [any, 2] edges that enter these nodes."""
    edges = edges[np.isin(edges[:, 1], owned)]
    edges = edges[np.argsort(edges[:, 1], kind="stable")]
    return np.searchsorted(edges[:, 1], [*owned, owned.stop]), edges[:, 0].astype(np.int32)


def on_each_predictor(partition, folder, work):
    """The results of `work(context, peers)`, by part."""
    queues = defaultdict(queue.Queue)

    def channel(part, peer):
        there, back = queues[part, peer], queues[peer, part]
        return SimpleNamespace(
            send=lambda _, arrays: there.put(arrays),
            receive=lambda: SimpleNamespace(arrays=back.get(timeout=60)),
        )

    def context(part):
        channels = {peer: channel(part, peer) for peer in range(partition.parts) if peer != part}
        return SimpleNamespace(
            leg=SimpleNamespace(partition=partition),
            task=SimpleNamespace(number=part, name=f"predictor-{part}"),
            staged=folder,
            listening=lambda _: channels,
        )

    contexts = list(map(context, range(partition.parts)))
    with ThreadPoolExecutor(partition.parts) as pool:
        return list(pool.map(lambda each: work(each, Peers(each)), contexts))
