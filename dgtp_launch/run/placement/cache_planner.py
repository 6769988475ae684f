"""Which remote feature rows each host's cache admits, and how much traffic then remains."""

from functools import cached_property

import numpy as np

from dgtp_launch.run.placement.demands import roles_by_host
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.files.units import parse_size
from dgtp_launch.spec.leg import row_dtype
from dgtp_launch.spec.resources import Demands
from dgtp_launch.spec.schedule import even_range
from dgtp_launch.spec.shape import Placement

_ROWS_PER_PASS = 1 << 18
_NODES_FOR_ESTIMATES = 200_000


class CachePlanner:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._partition = setup.partition
        self._row_bytes = setup.partition.feature_width * row_dtype(setup.job, setup.partition).itemsize

    def stated_bytes(self) -> list[int]:
        """Per host, the size that the user asked for, as far as there are rows to fill it."""
        cache = self._setup.job.cache
        size = 0 if cache in ("auto", "off") else parse_size(cache)
        return [min(size, self._remote_rows(host) * self._row_bytes) for host in range(self._partition.parts)]

    def sizes(self, placement: Placement, demands: Demands, share_of_free: float) -> list[int]:
        if self._setup.job.cache != "auto":
            return self.stated_bytes()
        sizes = []
        for index, counts in enumerate(roles_by_host(placement, self._partition.parts)):
            used_bytes = sum(demands[role].memory_bytes * count for role, count in counts.items())
            spare_bytes = int((self._setup.hosts[index].memory_bytes - used_bytes) * share_of_free)
            table_bytes = 4 * self._partition.nodes
            sizes.append(max(0, min(spare_bytes - table_bytes, self._remote_rows(index) * self._row_bytes)))
        return sizes

    def admitted_bits(self, placement: Placement, sizes: list[int]) -> list[bytes]:
        """Per host, a bit for each node; empty where there is no cache."""
        return [
            np.packbits(self._admitted(host, workers, sizes[host], 1)).tobytes()
            if workers and sizes[host] >= self._row_bytes
            else b""
            for host, workers in enumerate(self._workers_served(placement))
        ]

    def remaining(self, placement: Placement | None, sizes: list[int]) -> np.ndarray:
        """The share of feature traffic that misses, by host, worker and store.

        Without a placement, each cache is taken to serve that worker alone.
        """
        hosts, workers = self._partition.parts, self._setup.shape.workers
        served = self._workers_served(placement) if placement else [[]] * hosts
        stride = max(1, self._partition.nodes // _NODES_FOR_ESTIMATES)
        owners = np.searchsorted(
            self._partition.boundaries, np.arange(0, self._partition.nodes, stride), "right"
        )
        shares = np.ones((hosts, workers, hosts))
        for host, size in enumerate(sizes):
            if size // self._row_bytes >= self._remote_rows(host):
                shares[host] = 0
            elif size >= self._row_bytes:
                for worker in range(workers):
                    sharing = served[host] if worker in served[host] else [*served[host], worker]
                    wanted = self._likelihood[::stride, worker]
                    missed = wanted * ~self._admitted(host, sharing, size, stride)
                    totals = np.maximum(np.bincount(owners - 1, wanted, hosts), 1e-12)
                    shares[host, worker] = np.bincount(owners - 1, missed, hosts) / totals
        return shares

    def _remote_rows(self, host: int) -> int:
        return self._partition.nodes - (
            self._partition.boundaries[host + 1] - self._partition.boundaries[host]
        )

    def _workers_served(self, placement: Placement) -> list[list[int]]:
        """Per host, the worker of each sampler that `placement` has there."""
        served: list[list[int]] = [[] for _ in range(self._partition.parts)]
        for sampler in self._setup.shape.tasks("sampler"):
            if sampler.name in placement:
                served[placement[sampler.name]].append(self._setup.shape.worker_of(sampler).number)
        return served

    def _admitted(self, host: int, workers: list[int], size_bytes: int, stride: int) -> np.ndarray:
        """A mask over every `stride`-th node."""
        first, last = (-(-bound // stride) for bound in self._partition.boundaries[host : host + 2])
        remote = np.ones(-(-self._partition.nodes // stride), bool)
        remote[first:last] = False
        rows = size_bytes // self._row_bytes // stride
        if rows >= remote.sum():
            return remote
        demand = np.where(remote, self._likelihood[::stride, workers].sum(axis=1), -1)
        admitted = np.zeros_like(remote)
        admitted[np.argpartition(-demand, rows)[:rows]] = True
        return admitted

    def _array(self, name: str) -> np.ndarray:
        return np.load(self._setup.partition_folder / f"{name}.npy", mmap_mode="r")

    @cached_property
    def _likelihood(self) -> np.ndarray:
        """By node and worker, the probability of being in a batch, propagated hop by hop as in SALIENT++."""
        schedule, train_ids = self._setup.schedule, self._array("train_ids")
        likelihood = np.zeros((self._partition.nodes, schedule.workers), np.float32)
        for worker in range(schedule.workers):
            share = even_range(len(train_ids), schedule.workers, worker)
            ids = train_ids[share] if self._setup.job.train_nodes == "local" else train_ids
            likelihood[ids, worker] = min(1, self._setup.job.batch_size / max(len(ids), 1))
        for fanout in reversed(self._setup.job.fanout):
            likelihood = 1 - (1 - likelihood) * np.exp(self._log_not_drawn(likelihood, fanout))
        return likelihood

    def _log_not_drawn(self, likelihood: np.ndarray, fanout: int) -> np.ndarray:
        from scipy.sparse import (
            csr_array,  # slow to import, and a cache that holds everything needs no ranking
        )

        total = np.zeros_like(likelihood)
        for part, first_node in enumerate(self._partition.boundaries[:-1]):
            indptr, indices = self._array(f"part{part}/indptr"), self._array(f"part{part}/indices")
            for start in range(0, len(indptr) - 1, _ROWS_PER_PASS):
                offsets = indptr[start : start + _ROWS_PER_PASS + 1]
                neighbours = indices[offsets[0] : offsets[-1]]
                edges = (np.ones(len(neighbours), np.float32), neighbours, offsets - offsets[0])
                adjacency = csr_array(edges, shape=(len(offsets) - 1, len(likelihood)))
                drawn_share = np.minimum(1, fanout / np.maximum(np.diff(offsets), 1)).astype(np.float32)
                drawn = likelihood[first_node + start :][: len(offsets) - 1] * drawn_share[:, None]
                total += adjacency.T @ np.log1p(-np.minimum(drawn, np.float32(0.999999)))
        return total
