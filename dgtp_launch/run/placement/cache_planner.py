"""Which remote feature rows each host's cache admits, and how much traffic then remains."""

from collections import Counter
from functools import cached_property, partial

import numpy as np

from dgtp_launch.run.placement.demands import roles_by_host
from dgtp_launch.run.placement.likelihood import Shelf, likelihood_of_nodes
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.files.units import parse_size
from dgtp_launch.spec.planning.resources import Demands
from dgtp_launch.spec.rows import RowFormat
from dgtp_launch.spec.schedule import even_range
from dgtp_launch.spec.shape import Placement

_NODES_FOR_ESTIMATES = 200_000


class CachePlanner:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._partition = setup.partition
        self._hosts = range(len(setup.hosts))
        self._stride = max(1, setup.partition.nodes // _NODES_FOR_ESTIMATES)
        self._shelf = Shelf(setup.data.folder.parent, partial(_likelihood, setup))
        rows = RowFormat.of(setup.job, setup.partition)
        self._type_bytes = np.array(rows.widths) * rows.dtype.itemsize
        self.row_bytes = max(1, int(self._type_bytes.max()))
        """Of the widest node type."""

    def remote_bytes(self, host: int) -> int:
        sizes = np.diff(self._partition.ranges).reshape(self._partition.parts, -1) @ self._type_bytes
        return int(sizes[np.array(self._setup.store_hosts) != host].sum())

    def stated_bytes(self) -> list[int]:
        """Per host, the size that the user asked for, as far as there are rows to fill it."""
        cache = self._setup.job.cache
        size = 0 if cache in ("auto", "off") else parse_size(cache)
        return [min(size, self.remote_bytes(host)) for host in self._hosts]

    def sizes(self, placement: Placement, demands: Demands, share_of_free: float) -> list[int]:
        if self._setup.job.cache != "auto":
            return self.stated_bytes()
        sizes = []
        for index, counts in enumerate(roles_by_host(placement, len(self._hosts))):
            used_bytes = sum(demands[role].memory_bytes * count for role, count in counts.items())
            spare_bytes = int((self._setup.hosts[index].memory_bytes - used_bytes) * share_of_free)
            table_bytes = 4 * self._partition.nodes
            sizes.append(max(0, min(spare_bytes - table_bytes, self.remote_bytes(index))))
        return sizes

    def admitted_bits(self, placement: Placement, sizes: list[int]) -> list[bytes]:
        """Per host, a bit for each node; empty where there is no cache."""
        return [
            np.packbits(self._admitted(host, workers, sizes[host], 1)).tobytes()
            if workers and sizes[host] >= self.row_bytes
            else b""
            for host, workers in enumerate(self._workers_served(placement))
        ]

    def everything_or_nothing(self, sizes: list[int]) -> list[bytes]:
        """As `admitted_bits`, for a pass over the whole graph, in which no row is likelier than another."""
        return [
            np.packbits(self._remote(host, 1)).tobytes() if size >= self.remote_bytes(host) > 0 else b""
            for host, size in enumerate(sizes)
        ]

    def remaining(self, placement: Placement | None, sizes: list[int]) -> np.ndarray:
        """The share of feature traffic that misses, by host, worker and store.

        Without a placement, each cache is taken to serve that worker alone.
        """
        parts, workers = self._partition.parts, self._setup.shape.workers
        served = self._workers_served(placement) if placement else [[]] * len(sizes)
        owners = self._owners(self._stride)
        shares = np.ones((len(sizes), workers, parts))
        for host, size in enumerate(sizes):
            if size >= self.remote_bytes(host):
                shares[host] = 0
            elif size >= self.row_bytes:
                for worker in range(workers):
                    sharing = served[host] if worker in served[host] else [*served[host], worker]
                    wanted = self._estimates[worker] * self._node_bytes(self._stride)
                    missed = wanted * ~self._admitted(host, sharing, size, self._stride)
                    totals = np.maximum(np.bincount(owners, wanted, parts), 1e-12)
                    shares[host, worker] = np.bincount(owners, missed, parts) / totals
        return shares

    def _workers_served(self, placement: Placement) -> list[list[int]]:
        """Per host, the worker of each sampler that `placement` has there."""
        served: list[list[int]] = [[] for _ in self._hosts]
        for sampler in self._setup.shape.tasks("sampler"):
            if sampler.name in placement:
                served[placement[sampler.name]].append(self._setup.shape.worker_of(sampler).number)
        return served

    def _spread(self, values: np.ndarray, stride: int) -> np.ndarray:
        """From a value for each part and node type to one for every `stride`-th node."""
        counts = np.diff(-(-np.array(self._partition.ranges) // stride))
        return np.broadcast_to(values, (self._partition.parts, len(self._type_bytes))).ravel().repeat(counts)

    def _owners(self, stride: int) -> np.ndarray:
        return self._spread(np.arange(self._partition.parts)[:, None], stride)

    def _node_bytes(self, stride: int) -> np.ndarray:
        return self._spread(self._type_bytes.astype(np.float32), stride)

    def _remote(self, host: int, stride: int) -> np.ndarray:
        """Those that have features."""
        return self._spread(
            (np.array(self._setup.store_hosts) != host)[:, None] & (self._type_bytes > 0), stride
        )

    def _admitted(self, host: int, workers: list[int], size_bytes: int, stride: int) -> np.ndarray:
        """A mask over every `stride`-th node."""
        remote = self._remote(host, stride)
        if size_bytes >= self.remote_bytes(host):
            return remote
        demand = np.zeros(len(remote), np.float32)
        for worker, samplers in Counter(map(self._like, workers)).items():
            demand += samplers * (self._estimates[worker] if stride == self._stride else self._shelf[worker])
        demand *= self._spread(self._costs(host)[:, None], stride)
        demand *= remote
        narrowest = int(self._type_bytes[self._type_bytes > 0].min())
        chosen = _highest(demand, size_bytes // narrowest // stride, remote)
        if narrowest < self.row_bytes:  # fewer fit, if some are wider
            nodes = np.flatnonzero(chosen)
            nodes = nodes[np.argsort(-demand[nodes], kind="stable")]
            taken = self._type_bytes[self._partition.types_of(nodes * stride)].cumsum()
            chosen[nodes[taken > size_bytes // stride]] = False
        return chosen

    def _costs(self, host: int) -> np.ndarray:
        """Per part, the time that a byte takes on the slower link between it and the host, over the least.

        They are powers of two, so that a link measured a little differently seldom empties a cache.
        """
        hosts, homes = self._setup.hosts, np.array(self._setup.store_hosts)
        leaving = np.array([hosts[home].out_bytes_per_second for home in homes])
        seconds = 1 / np.minimum(leaving, hosts[host].in_bytes_per_second)
        return np.exp2(np.log2(seconds / seconds[homes != host].min()).round()).astype(np.float32)

    def _like(self, worker: int) -> int:
        """Workers that draw from all training nodes want the same rows."""
        return worker if self._setup.job.train_nodes == "local" else 0

    @cached_property
    def _estimates(self) -> list[np.ndarray]:
        workers = [self._like(worker) for worker in range(self._setup.shape.workers)]
        found = {
            worker: _likelihood(self._setup, worker)
            if self._stride == 1
            else self._shelf[worker][:: self._stride].copy()
            for worker in set(workers)
        }
        return [found[worker] for worker in workers]


def _likelihood(setup: Setup, worker: int) -> np.ndarray:
    job, seeds = setup.job, setup.objective.training_nodes()
    if job.train_nodes == "local":
        seeds = seeds[even_range(len(seeds), setup.shape.workers, worker)]
    return likelihood_of_nodes(
        setup.data.array,
        setup.partition.boundaries,
        seeds,
        job.batch_size,
        job.fanout,
        len(setup.partition.types.relations) > 1,
    )


def _highest(demand: np.ndarray, count: int, allowed: np.ndarray) -> np.ndarray:
    """A mask of `count` allowed nodes. The others have no demand."""
    # Selection is slow among very many equal values, so it leaves out the zeros.
    positive = demand[np.flatnonzero(demand > 0)]
    least = 0
    if len(positive) > count:
        positive.partition(len(positive) - count - 1)
        least = positive[-count - 1]
    chosen = demand > least
    chosen[np.flatnonzero((demand == least) & allowed)[: count - np.count_nonzero(chosen)]] = True
    return chosen
