"""A batch's feature rows: from this host's own parts, from its cache, or from the other hosts' stores."""

import numpy as np

from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.batches.batch import Batch
from dgtp_launch.tasks.batches.blocks import owner_runs, positions_by_part
from dgtp_launch.tasks.batches.cache import FeatureCache
from dgtp_launch.tasks.batches.rows import copy_rows
from dgtp_launch.tasks.batches.sums import Summands, fold
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.transport.channel import ROWS


class Features:
    def __init__(self, context: TaskContext) -> None:
        leg, partition = context.leg, context.leg.partition
        self._context = context
        self._boundaries = np.array(partition.boundaries)
        self._stores = context.listening("features")
        self.dtype = row_dtype(leg.job, partition)
        self.width = partition.feature_width
        self.sent_row_bytes = self.width * self.dtype.itemsize * (leg.compressed_share or 1)
        self._cache = None
        if context.cache_fd is not None:
            self._cache = FeatureCache(context.cache_fd, partition.nodes, self.dtype, self.width)

    def with_sums(self, batch: Batch, iteration: int) -> tuple[Batch, dict[int, Summands]]:
        """A row that the cache admits is worth fetching for later batches, so no sum replaces it."""
        leg, meter, name = self._context.leg, self._context.meter, self._context.task.name
        is_far = np.zeros(len(batch.nodes), bool)
        for part, run in owner_runs(batch.nodes, self._boundaries):
            nodes, store = batch.nodes[run], f"store-{part}"
            meter.volume("row_ids", name, store, iteration, nodes.nbytes)
            meter.volume("features", store, name, iteration, round(len(nodes) * self.sent_row_bytes))
            if leg.sums and part in self._stores:
                is_far[run] = ~self._cache.admits(nodes) if self._cache else True
        if not is_far.any():
            return batch, {}
        folded, sums = fold(batch, is_far, self._boundaries)
        saved_rows = len(batch.nodes) - len(folded.nodes) - sum(len(each.sizes) for each in sums.values())
        meter.volume("far_rows", name, name, iteration, int(is_far.sum()))
        meter.volume("saved_rows", name, name, iteration, saved_rows)
        return folded, sums

    def gather(self, nodes: np.ndarray, sums: dict[int, Summands], rows: np.ndarray, iteration: int) -> None:
        """Fill `rows`. The near ones are copied while the far ones are on their way."""
        runs = owner_runs(nodes, self._boundaries)
        fetching = self._request(nodes, positions_by_part(runs), sums, iteration)
        for part, run in runs:
            if part not in self._stores:
                own_rows = self._context.array(f"part{part}/features")
                copy_rows(own_rows, nodes[run] - self._boundaries[part], rows[run])
            elif self._cache:
                self._cache.read(nodes[run], rows[run])
        filled = len(nodes)
        for part, positions in fetching.items():
            fetched, summed = np.split(self._stores[part].receive().arrays[ROWS], [len(positions)])
            rows[positions], rows[filled : filled + len(summed)] = fetched, summed
            filled += len(summed)
            if self._cache:
                self._cache.offer(nodes[positions], fetched)

    def _request(
        self, nodes: np.ndarray, needed: dict[int, np.ndarray], sums: dict[int, Summands], iteration: int
    ) -> dict[int, np.ndarray]:
        """Ask each remote store for its sums and the rows that the cache lacks. Returns their places."""
        fetching = {}
        for part in sorted((needed.keys() | sums.keys()) & self._stores.keys()):
            positions = needed.get(part, np.empty(0, np.intp))
            missing = positions[~self._cache.holds(nodes[positions])] if self._cache else positions
            summed = {"summands": sums[part].nodes, "sizes": sums[part].sizes} if part in sums else {}
            if len(missing) or summed:
                self._stores[part].send(iteration, {"nodes": nodes[missing], **summed})
                fetching[part] = missing
        return fetching
