"""A batch's feature rows: from this host's own parts, from its cache, or from the other hosts' stores."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.tasks.batches.batch import Batch, Summands
from dgtp_launch.tasks.batches.blocks import owner_runs, positions_by_part
from dgtp_launch.tasks.batches.cache import FeatureCache
from dgtp_launch.tasks.batches.rows import rows_by_type
from dgtp_launch.tasks.batches.sums import fold
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.forms import FeatureForms
from dgtp_launch.tasks.transport.channel import ROWS

_NONE = np.empty(0, np.intp)


class Fetch(NamedTuple):
    """Rows that have been asked for. Each list is by node type."""

    nodes: list[np.ndarray]
    runs: list[list[tuple[int, slice]]]
    asked: dict[int, list[np.ndarray]]
    """By part, the places of the rows and then of the sums that its store will send."""


class Features:
    def __init__(self, context: TaskContext) -> None:
        leg, partition = context.leg, context.leg.partition
        self._context, self._partition, self._forms = context, partition, FeatureForms(leg)
        self._boundaries = np.array(partition.boundaries)
        self._stores = context.listening("features")
        self.dtype, self.widths = leg.rows.dtype, leg.rows.widths
        self.sent_value_bytes = self.dtype.itemsize * (leg.compressed_share or 1)
        self._cache = (
            None if context.cache_fd is None else FeatureCache(context.cache_fd, partition, leg.rows)
        )

    def with_sums(self, batch: Batch, iteration: int) -> Batch:
        """A row that the cache admits is worth fetching for later batches, so no sum replaces it.

        Learned rows are summed even on this host, which saves copying them and their gradients.
        """
        leg, meter, name = self._context.leg, self._context.meter, self._context.task.name
        is_far, far_rows, rows = np.zeros(len(batch.nodes), bool), 0, 0
        for place, run in owner_runs(batch.nodes, np.array(self._partition.ranges)):
            part, node_type = divmod(place, len(self.widths))
            nodes, store, width = batch.nodes[run], f"store-{part}", self.widths[node_type]
            meter.volume("row_ids", name, store, iteration, nodes.nbytes if width else 0)
            meter.volume(
                "features", store, name, iteration, round(len(nodes) * width * self.sent_value_bytes)
            )
            rows += len(nodes) if width else 0
            if node_type in leg.summed_types and not width:
                is_far[run] = True
            elif node_type in leg.summed_types and part in self._stores:
                is_far[run] = ~self._cache.admits(nodes) if self._cache else True
                far_rows += int(np.count_nonzero(is_far[run]))
        if not is_far.any():
            return batch
        folded = fold(batch, is_far, self._partition)
        if far_rows and leg.is_traced(iteration):
            counts = np.bincount(self._partition.types_of(folded.nodes), minlength=len(self.widths))
            left = sum(counts[t] + len(folded.sums_of(t).sizes) for t in np.flatnonzero(self.widths).tolist())
            meter.volume("far_rows", name, name, iteration, far_rows)
            meter.volume("saved_rows", name, name, iteration, rows - int(left))
        return folded

    def request(self, nodes: list[np.ndarray], sums: Sequence[Summands], iteration: int) -> Fetch:
        """Ask each far store for its sums and the rows that the cache lacks. Both lists are by type."""
        runs = [
            owner_runs(own, self._boundaries) if width else []
            for own, width in zip(nodes, self.widths, strict=True)
        ]
        requests = defaultdict[int, Arrays](dict)
        asked = defaultdict[int, list[np.ndarray]](lambda: [_NONE] * len(nodes))
        for node_type, own in enumerate(nodes):
            for part, places in positions_by_part(runs[node_type]).items():
                if part not in self._stores:
                    continue
                if len(missing := places[~self._cache.holds(own[places])] if self._cache else places):
                    asked[part][node_type], requests[part][f"nodes{node_type}"] = missing, own[missing]
            for part, run, each in (
                sums[node_type].by_part(self._boundaries) if sums and self.widths[node_type] else ()
            ):
                places = len(own) + np.arange(run.start, run.stop)
                asked[part][node_type] = np.append(asked[part][node_type], places)
                requests[part] |= {f"summands{node_type}": each.nodes, f"sizes{node_type}": each.sizes}
        for part, request in requests.items():
            self._stores[part].send(iteration, request)
        return Fetch(nodes, runs, asked)

    def gather(self, nodes: list[np.ndarray], rows: list[np.ndarray], iteration: int) -> None:
        self.collect(self.request(nodes, (), iteration), rows)

    def collect(self, fetch: Fetch, rows: list[np.ndarray]) -> None:
        """Fill `rows`, by node type, in the order of the requests. Near rows are copied first."""
        nodes, runs, asked = fetch
        for node_type, its_runs in enumerate(runs):
            for part, run in its_runs:
                self._copy_near(part, node_type, nodes[node_type][run], rows[node_type][run])
        for part, positions in asked.items():
            flat, counts = self._stores[part].receive().arrays[ROWS], list(map(len, positions))
            for node_type, fetched in enumerate(rows_by_type(flat, counts, self.widths)):
                own, places = nodes[node_type], positions[node_type]
                rows[node_type][places] = fetched
                if self._cache:
                    count = places.searchsorted(len(own))
                    self._cache.offer(node_type, own[places[:count]], fetched[:count])

    def _copy_near(self, part: int, node_type: int, nodes: np.ndarray, target: np.ndarray) -> None:
        if part not in self._stores:
            first_node = self._partition.owned(part, node_type).start
            stored = self._context.array(features_name(part, node_type))
            self._forms.copy(node_type, stored, nodes - first_node, target)
        elif self._cache:
            self._cache.read(node_type, nodes, target)
