"""A batch's feature rows: from this host's own parts, from its cache, or from the other hosts' stores."""

from typing import NamedTuple

import numpy as np
import torch

from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.batches.batch import Batch
from dgtp_launch.tasks.batches.blocks import owner_runs, positions_by_part
from dgtp_launch.tasks.batches.cache import FeatureCache
from dgtp_launch.tasks.batches.rows import flat_size, rows_by_type
from dgtp_launch.tasks.batches.sums import Summands, fold
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.transport.channel import ROWS

_NONE = np.empty(0, np.intp)


def copy_rows(source: np.ndarray, rows: np.ndarray, target: np.ndarray) -> None:
    if source.dtype == target.dtype:
        np.take(source, rows, axis=0, out=target, mode="clip")  # the default mode copies twice
    else:
        torch.from_numpy(target).copy_(torch.from_numpy(source[rows]))  # numpy's float16 cast is slow


class Fetch(NamedTuple):
    """Rows that have been asked for. Each list is by node type."""

    nodes: list[np.ndarray]
    sums: dict[int, Summands]
    runs: list[list[tuple[int, slice]]]
    asked: dict[int, list[np.ndarray]]
    """By part, the places among `nodes` of the rows that its store will send."""


class Features:
    """Sums are made only in a graph with one type of node."""

    def __init__(self, context: TaskContext) -> None:
        leg, partition = context.leg, context.leg.partition
        self._context, self._partition = context, partition
        self._boundaries = np.array(partition.boundaries)
        self._stores = context.listening("features")
        self.dtype = row_dtype(leg.job, partition)
        self.widths = partition.types.feature_widths
        self.sent_value_bytes = self.dtype.itemsize * (leg.compressed_share or 1)
        self._cache = (
            None if context.cache_fd is None else FeatureCache(context.cache_fd, partition, self.dtype)
        )

    def with_sums(self, batch: Batch, iteration: int) -> tuple[Batch, dict[int, Summands]]:
        """A row that the cache admits is worth fetching for later batches, so no sum replaces it."""
        leg, meter, name = self._context.leg, self._context.meter, self._context.task.name
        is_far = np.zeros(len(batch.nodes), bool)
        for place, run in owner_runs(batch.nodes, np.array(self._partition.ranges)):
            part, node_type = divmod(place, len(self.widths))
            nodes, store, width = batch.nodes[run], f"store-{part}", self.widths[node_type]
            meter.volume("row_ids", name, store, iteration, nodes.nbytes if width else 0)
            meter.volume(
                "features", store, name, iteration, round(len(nodes) * width * self.sent_value_bytes)
            )
            if leg.sums and part in self._stores:
                is_far[run] = ~self._cache.admits(nodes) if self._cache else True
        if not is_far.any():
            return batch, {}
        folded, sums = fold(batch, is_far, self._boundaries)
        saved_rows = len(batch.nodes) - len(folded.nodes) - sum(len(each.sizes) for each in sums.values())
        meter.volume("far_rows", name, name, iteration, int(is_far.sum()))
        meter.volume("saved_rows", name, name, iteration, saved_rows)
        return folded, sums

    def request(self, nodes: list[np.ndarray], sums: dict[int, Summands], iteration: int) -> Fetch:
        """Ask each far store for its sums and the rows that the cache lacks. `nodes` are by type."""
        runs = [
            owner_runs(own, self._boundaries) if width else []
            for own, width in zip(nodes, self.widths, strict=True)
        ]
        needed, asked = list(map(positions_by_part, runs)), {}
        for part in sorted(set(sums).union(*needed) & self._stores.keys()):
            missing = [each.get(part, _NONE) for each in needed]
            if cache := self._cache:
                missing = [each[~cache.holds(own[each])] for own, each in zip(nodes, missing, strict=True)]
            request = {
                f"nodes{t}": own[each] for t, (own, each) in enumerate(zip(nodes, missing, strict=True))
            }
            summed = {"summands": sums[part].nodes, "sizes": sums[part].sizes} if part in sums else {}
            if summed or any(map(len, missing)):
                self._stores[part].send(iteration, request | summed)
                asked[part] = missing
        return Fetch(nodes, sums, runs, asked)

    def gather(
        self, nodes: list[np.ndarray], sums: dict[int, Summands], rows: list[np.ndarray], iteration: int
    ) -> None:
        self.collect(self.request(nodes, sums, iteration), rows)

    def collect(self, fetch: Fetch, rows: list[np.ndarray]) -> None:
        """Fill `rows`, by node type, in the order of the requests. Near rows are copied first."""
        nodes, sums, runs, asked = fetch
        for node_type, its_runs in enumerate(runs):
            for part, run in its_runs:
                self._copy_near(part, node_type, nodes[node_type][run], rows[node_type][run])
        filled = len(nodes[0])
        for part, positions in asked.items():
            flat, counts = self._stores[part].receive().arrays[ROWS], list(map(len, positions))
            for node_type, fetched in enumerate(rows_by_type(flat, counts, self.widths)):
                rows[node_type][positions[node_type]] = fetched
                if self._cache:
                    self._cache.offer(node_type, nodes[node_type][positions[node_type]], fetched)
            if part in sums:
                summed = flat[flat_size(counts, self.widths) :].reshape(-1, self.widths[0])
                rows[0][filled : (filled := filled + len(summed))] = summed

    def _copy_near(self, part: int, node_type: int, nodes: np.ndarray, target: np.ndarray) -> None:
        if part not in self._stores:
            first_node = self._partition.owned(part, node_type).start
            copy_rows(self._context.array(features_name(part, node_type)), nodes - first_node, target)
        elif self._cache:
            self._cache.read(node_type, nodes, target)
