"""The model's outputs for all of a predictor's own nodes, by one of three methods."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block
from dgtp_launch.spec.data.partition import PART_ARRAYS
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.tasks.batches.batch import Batch
from dgtp_launch.tasks.batches.features import Features
from dgtp_launch.tasks.batches.hops import Hops
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.halo import Halo, Peers
from dgtp_launch.tasks.inference.table import CHUNK_BYTES, chunks, new_table
from dgtp_launch.tasks.replica import Replica

_CHUNK_EDGES = CHUNK_BYTES // 32
_SAMPLED_BATCH = 256


class Outputs(NamedTuple):
    outputs: np.ndarray
    last_hidden: np.ndarray | None = None
    """The last layer's input, where the method sees it."""


class ByLayers:
    """Each layer for all nodes, then the next. The work is linear in the edges, where sampling's is not."""

    def __init__(self, context: TaskContext, replica: Replica, peers: Peers) -> None:
        self._context, self._replica, self._peers = context, replica, peers
        arrays = (context.array(f"part{context.task.number}/{name}") for name in PART_ARRAYS)
        self._indptr, self._indices, self._features = arrays

    @cached_property
    def _halo(self) -> Halo:
        needed = np.zeros(self._context.leg.partition.nodes, bool)
        for chunk in chunks(len(self._indices), 2):
            needed[self._indices[chunk]] = True
        return Halo(self._peers, needed)

    @torch.no_grad()
    def compute(self, key: int) -> Outputs:
        self._replica.model.module.eval()
        rows, last_hidden = self._features, None
        for depth in range(self._context.leg.model.layers):
            last_hidden = rows if depth else None
            rows = self._combine(depth, rows, self._messages(depth, rows))
        return Outputs(rows, last_hidden)

    def _inputs(self, rows: np.ndarray, chunk: slice) -> tuple[Tensor, dict[str, Tensor]]:
        arrays = self._replica.node_arrays(self._peers.own.start + np.arange(chunk.start, chunk.stop))
        return torch.from_numpy(rows[chunk].astype(np.float32)), {
            n: torch.from_numpy(a) for n, a in arrays.items()
        }

    def _widest(self, rows: np.ndarray) -> int:
        model = self._context.leg.model
        return max(rows.shape[1], model.hidden, model.out_width)

    def _messages(self, depth: int, rows: np.ndarray) -> Tensor:
        table = None
        for chunk in chunks(len(rows), self._widest(rows)):
            made = self._replica.model.message(depth, *self._inputs(rows, chunk))
            table = self._halo.new_table(made.shape[1]) if table is None else table
            table[chunk] = made.numpy()
        assert table is not None
        self._halo.fill(table)
        return torch.from_numpy(table)

    def _combine(self, depth: int, rows: np.ndarray, messages: Tensor) -> np.ndarray:
        table = None
        for chunk in self._chunks_by_edges(self._widest(rows)):
            offsets = self._indptr[chunk.start : chunk.stop + 1]
            places = self._halo.places.take(self._indices[offsets[0] : offsets[-1]])
            block = Block(torch.from_numpy((offsets - offsets[0]).astype(np.int32)), torch.from_numpy(places))
            own, node_arrays = self._inputs(rows, chunk)
            made = self._replica.model.combine(depth, block, own, messages, node_arrays)
            table = new_table(len(rows), made.shape[1], self._peers.folder) if table is None else table
            table[chunk] = made.numpy()
        assert table is not None
        return table

    def _chunks_by_edges(self, width: int) -> Iterator[slice]:
        """A node with more edges than a chunk may have is a chunk by itself."""
        for chunk in chunks(len(self._features), width):
            start, offsets = chunk.start, self._indptr[chunk.start : chunk.stop + 1].astype(np.int64)
            while True:
                fitting = np.searchsorted(offsets, offsets[start - chunk.start] + _CHUNK_EDGES, "right") - 1
                stop = min(max(chunk.start + int(fitting), start + 1), chunk.stop)
                yield slice(start, stop)
                if (start := stop) == chunk.stop:
                    break


class ByBatches:
    """For a model that can only be called as a whole: on the whole graph, or on sampled neighbours."""

    def __init__(self, context: TaskContext, replica: Replica, peers: Peers) -> None:
        self._leg, self._replica, self._peers = context.leg, replica, peers
        self._hops, self._features = Hops(context), Features(context)

    def compute(self, key: int) -> Outputs:
        leg, own = self._leg, self._peers.own
        if leg.inference == "whole":
            everything = self._outputs(np.arange(leg.partition.nodes), [-1] * leg.model.layers, key)
            return Outputs(everything[own.start : own.stop].copy())
        table = new_table(len(own), leg.model.out_width, self._peers.folder)
        step = max(leg.job.batch_size, _SAMPLED_BATCH)
        for start in range(0, len(own), step):
            table[start : start + step] = self._outputs(
                np.array(own[start : start + step]), leg.job.fanout, key
            )
        return Outputs(table)

    def _outputs(self, seeds: np.ndarray, fanouts: list[int], key: int) -> np.ndarray:
        layers, nodes = self._hops.expand(seeds, fanouts, key, EVALUATION)
        rows = np.empty((len(nodes), self._features.width), self._features.dtype)
        self._features.gather(nodes, {}, rows, EVALUATION)
        batch = self._replica.upload(Batch(nodes, layers, {}, len(seeds), rows))
        return self._replica.outputs(batch, key).float().cpu().numpy()
