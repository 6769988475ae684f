"""The model's outputs for all of a predictor's own nodes, by one of three methods."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.objectives.base import Examples, Objective
from dgtp_launch.learning.objectives.subjects import SEED_TIMES
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.tasks.batches.blocks import nodes_by_type
from dgtp_launch.tasks.batches.edges import no_edge_arrays
from dgtp_launch.tasks.batches.features import Features
from dgtp_launch.tasks.batches.hops import Hops
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.halo import Halo, Peers
from dgtp_launch.tasks.inference.inputs import OwnInputs
from dgtp_launch.tasks.inference.rounds import sums_in_rounds
from dgtp_launch.tasks.inference.table import CHUNK_BYTES, chunks, new_table, random_access_bytes
from dgtp_launch.tasks.replica import Replica
from dgtp_launch.tasks.state.embedding_client import ByType

_CHUNK_EDGES = CHUNK_BYTES // 32
_SAMPLED_BATCH = 256
_Rows = OwnInputs | np.ndarray


class Outputs(NamedTuple):
    outputs: np.ndarray
    last_hidden: np.ndarray | None = None
    """The last layer's input, where the method sees it."""


class ByLayers:
    """Each layer for all nodes, then the next. The work is linear in the edges, where sampling's is not."""

    def __init__(self, context: TaskContext, replica: Replica, peers: Peers) -> None:
        self._context, self._replica, self._peers = context, replica, peers
        names = ("indptr", "indices", *no_edge_arrays(context.leg))
        self._edge_arrays = {name: context.array(f"part{context.task.number}/{name}") for name in names}
        self._indptr, self._indices = self._edge_arrays.pop("indptr"), self._edge_arrays.pop("indices")

    @cached_property
    def _halo(self) -> Halo:
        needed = np.zeros(self._context.leg.partition.nodes, bool)
        for chunk in chunks(len(self._indices), 2):
            needed[self._indices[chunk]] = True
        return Halo(self._peers, needed)

    @torch.no_grad()
    def compute(self, inputs: OwnInputs, key: int, time: int | None = None) -> Outputs:
        self._replica.model.module.eval()
        model, rows, last_hidden = self._context.leg.model, None, None
        for depth in range(model.layers):
            width = max(model.in_width if rows is None else rows.shape[1], model.hidden, model.out_width)
            layer_inputs, last_hidden = inputs if rows is None else rows, rows
            rows = self._layer(depth, layer_inputs, list(inputs.chunks(width)))
        assert rows is not None
        return Outputs(rows, last_hidden)

    def _inputs(self, rows: _Rows, chunk: slice) -> tuple[Tensor, dict[str, Tensor]]:
        arrays = self._replica.node_arrays(self._peers.own.start + np.arange(chunk.start, chunk.stop))
        own = rows[chunk].copy() if isinstance(rows, np.ndarray) else rows[chunk]
        return torch.from_numpy(own), {name: torch.from_numpy(array) for name, array in arrays.items()}

    def _layer(self, depth: int, rows: _Rows, pieces: list[slice]) -> np.ndarray:
        model, targets = self._replica.model, list(self._by_edges(pieces))
        made = ((chunk, model.message(depth, *self._inputs(rows, chunk))) for chunk in pieces)
        first = next(made)
        rounds = self._rounds(first[1].shape[1]) if model.adds_messages else 1
        messages = self._table(len(self._peers.own) if rounds > 1 else self._halo.rows, chain([first], made))
        if rounds > 1:
            edges = self._indptr, self._indices
            # The sums take the messages' place, before the layer's results need as much room.
            messages = sums_in_rounds(self._peers, self._halo.others, messages, edges, targets, rounds)
        else:
            self._halo.fill(messages)

        def combined(chunk: slice) -> Tensor:
            block, (own, node_arrays) = self._block(chunk), self._inputs(rows, chunk)
            if rounds > 1:
                return model.combine_sums(depth, block, own, torch.tensor(messages[chunk]), node_arrays)
            return model.combine(depth, block, own, torch.from_numpy(messages), node_arrays)

        return self._table(len(self._peers.own), ((chunk, combined(chunk)) for chunk in targets))

    def _rounds(self, width: int) -> int:
        """In how many pieces the messages fit the memory of every predictor."""
        room_bytes = random_access_bytes(self._context)
        return self._peers.highest(max(1, math.ceil(4 * width * self._halo.rows / room_bytes)))

    def _table(self, rows: int, pieces: Iterator[tuple[slice, Tensor]]) -> np.ndarray:
        table = None
        for chunk, made in pieces:
            table = new_table(rows, made.shape[1], self._peers.folder) if table is None else table
            table[chunk] = made.numpy()
        assert table is not None
        return table

    def _block(self, chunk: slice) -> Block:
        offsets = self._indptr[chunk.start : chunk.stop + 1]
        edges = slice(offsets[0], offsets[-1])
        more = {
            name: torch.from_numpy(self._edge_arrays[name][edges].astype(none.dtype))
            for name, none in no_edge_arrays(self._context.leg).items()
        }
        places = self._halo.places.take(self._indices[edges])
        return Block(
            torch.from_numpy((offsets - offsets[0]).astype(np.int32)), torch.from_numpy(places), **more
        )

    def _by_edges(self, pieces: list[slice]) -> Iterator[slice]:
        """A node with more edges than a chunk may have is a chunk by itself."""
        for chunk in pieces:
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
        self._part = context.task.number

    def compute(self, inputs: OwnInputs, key: int, time: int | None = None) -> Outputs:
        """Under time, from the graph as it was before `time`."""
        leg, own, embeddings = self._leg, self._peers.own, self._spread_embeddings(inputs)

        def outputs(seeds: np.ndarray, fanouts: list[int]) -> np.ndarray:
            asked = Examples(seeds, {} if time is None else {SEED_TIMES: np.full(len(seeds), time)})
            return self._outputs(embeddings, key, asked, fanouts).float().cpu().numpy()

        if leg.inference == "whole":
            everything = outputs(np.arange(leg.partition.nodes), [-1] * leg.model.layers)
            return Outputs(everything[own.start : own.stop].copy())
        table = new_table(len(own), leg.model.out_width, self._peers.folder)
        step = max(leg.job.batch_size, _SAMPLED_BATCH)
        for start in range(0, len(own), step):
            table[start : start + step] = outputs(np.array(own[start : start + step]), leg.job.fanout)
        return Outputs(table)

    def examples(self, objective: Objective, inputs: OwnInputs, key: int) -> Iterator[Arrays]:
        """The answers for the part's share of the listed examples to predict."""
        leg, part, embeddings = self._leg, self._part, self._spread_embeddings(inputs)
        holders, step = leg.holders["test"], max(leg.job.batch_size, _SAMPLED_BATCH)
        for start in range(0, holders.count(part), step):
            own = np.arange(start, min(start + step, holders.count(part)))
            asked = objective.asked(objective.rows("test", own))
            outputs = self._outputs(embeddings, key, asked, leg.job.fanout)
            answers = self._replica.answers(outputs, asked.targets["subjects"], asked.targets.get("columns"))
            yield {"positions": holders.in_split(part, own), "outputs": answers}

    def _spread_embeddings(self, inputs: OwnInputs) -> Callable[[list[np.ndarray]], ByType]:
        """The stores' may be ahead of the model, and all batches together need nearly every row anyway."""
        if not inputs.learned:
            return lambda _: {}
        partition = self._leg.partition
        learns = np.tile(np.array(self._leg.model.learned_widths) > 0, partition.parts)
        halo = Halo(self._peers, learns.repeat(np.diff(partition.ranges)))
        table = halo.new_table(self._leg.model.embedding_width)
        for node_type, rows in inputs.learned.items():
            table[inputs.ranges[node_type].start : inputs.ranges[node_type].stop] = rows
        halo.fill(table)
        return lambda nodes: {each: table[halo.places[nodes[each]]] for each in inputs.learned}

    def _outputs(
        self,
        embeddings: Callable[[list[np.ndarray]], ByType],
        key: int,
        asked: Examples,
        fanouts: list[int],
    ) -> Tensor:
        batch = self._hops.batch(asked, len(asked.nodes), fanouts, key, EVALUATION)
        by_type, features = nodes_by_type(batch.nodes, self._leg.partition), self._features
        rows = [
            np.empty((len(own), width), features.dtype)
            for own, width in zip(by_type, features.widths, strict=True)
        ]
        features.gather(by_type, rows, EVALUATION)
        return self._replica.outputs(
            self._replica.upload(replace(batch, rows=rows)), embeddings(by_type), key
        )
