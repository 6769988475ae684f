"""A batch's feature rows: from this host's own parts, from its cache, or from the other hosts' stores."""

import numpy as np

from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.tasks.batches.blocks import owner_runs, positions_by_part
from dgtp_launch.tasks.batches.cache import FeatureCache
from dgtp_launch.tasks.batches.rows import copy_rows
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

    def gather(self, nodes: np.ndarray, rows: np.ndarray, iteration: int) -> None:
        """Fill `rows`. The near ones are copied while the far ones are on their way."""
        runs = owner_runs(nodes, self._boundaries)
        fetching = self._request(nodes, positions_by_part(runs), iteration)
        for part, run in runs:
            if part not in self._stores:
                own_rows = self._context.array(f"part{part}/features")
                copy_rows(own_rows, nodes[run] - self._boundaries[part], rows[run])
            elif self._cache:
                self._cache.read(nodes[run], rows[run])
        for part, positions in fetching.items():
            rows[positions] = fetched = self._stores[part].receive().arrays[ROWS]
            if self._cache:
                self._cache.offer(nodes[positions], fetched)

    def _request(
        self, nodes: np.ndarray, needed: dict[int, np.ndarray], iteration: int
    ) -> dict[int, np.ndarray]:
        """Ask each remote store for the rows that the cache lacks, and return their positions."""
        meter, name = self._context.meter, self._context.task.name
        fetching = {}
        for part, positions in needed.items():
            meter.volume("row_ids", name, f"store-{part}", iteration, len(positions) * nodes.itemsize)
            meter.volume(
                "features", f"store-{part}", name, iteration, round(len(positions) * self.sent_row_bytes)
            )
            if part not in self._stores:
                continue
            missing = positions[~self._cache.holds(nodes[positions])] if self._cache else positions
            if len(missing):
                self._stores[part].send(iteration, {"nodes": nodes[missing]})
                fetching[part] = missing
        return fetching
