"""A level is the graph itself, or a graph of its clusters. All cores read it together, in order."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np

from dgtp_launch.data import room, scratch
from dgtp_launch.data.arrays import edge_chunks, index_type, node_chunks
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.partition.streaming import loops
from dgtp_launch.data.sorting import Coded, distinct_codes

# The nodes of a wave decide at once, on what earlier waves left. So the result does not follow the threads.
_FEWEST_WAVES, _RUNS_PER_WAVE, _MOST_RUN_EDGES = 32, 16, 1 << 18
_FEWEST_THREADED_EDGES = 1 << 12
_UNWEIGHTED = np.empty(0, np.int64)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Run:
    """Some consecutive rows, in the form that the loops take."""

    nodes: slice
    offsets: np.ndarray
    neighbours: np.ndarray
    seen: np.ndarray
    strengths: np.ndarray


@dataclass(frozen=True)
class Level:
    """Every edge has its reverse, with the same strength."""

    indptr: np.ndarray
    indices: np.ndarray
    strengths: np.ndarray

    @classmethod
    def of(cls, graph: Graph) -> "Level":
        if graph.symmetric:
            return cls(graph.indptr, graph.indices, _UNWEIGHTED)
        ends = (
            (sources.astype(np.int64), rows) for sources, rows in edge_chunks(graph.indptr, graph.indices)
        )
        codes = ((np.concatenate([a << 32 | b, b << 32 | a]),) for a, b in ends)
        return cls.from_codes(distinct_codes(codes), graph.nodes)

    @classmethod
    def from_codes(cls, batches: Iterable[Coded], nodes: int) -> "Level":
        """Ascending codes have the row in their upper half. They may come with strengths."""
        indptr, indices, strengths = (
            np.zeros(nodes + 1, np.int64),
            scratch.Spool(index_type(nodes)),
            scratch.Spool(np.int64),
        )
        for codes, *values in batches:
            first = int(codes[0] >> 32)
            counts = np.bincount((codes >> 32) - first)
            indptr[first + 1 :][: len(counts)] += counts
            indices.add(codes & 0xFFFFFFFF)
            for each in values:
                strengths.add(each)
        return cls(indptr.cumsum(out=indptr), indices.finish(), strengths.finish())

    @property
    def nodes(self) -> int:
        return len(self.indptr) - 1

    def waves(self, labels: np.ndarray, work: Callable[[Run], Result]) -> Iterator[list[Result]]:
        """What `work` makes of each run. `labels` may be changed between one wave and the next."""

        def worked(nodes: slice) -> Result:
            offsets = self.indptr[nodes.start : nodes.stop + 1].astype(np.int64)
            edges = slice(offsets[0], offsets[-1])
            neighbours = self.indices[edges]
            neighbours.flags.writeable = False  # or the loops would be compiled for both kinds of array
            loops.look_up(labels, neighbours, seen := np.empty(len(neighbours), labels.dtype))
            return work(Run(nodes, offsets - offsets[0], neighbours, seen, self.strengths[edges]))

        wave_edges = max(1, max(len(self.indices), self.nodes) // _FEWEST_WAVES)
        count = min(_RUNS_PER_WAVE, max(1, wave_edges // _FEWEST_THREADED_EDGES))
        runs = node_chunks(self.indptr, most=min(_MOST_RUN_EDGES, wave_edges // count))
        with ThreadPoolExecutor(room.cores()) as pool:
            while wave := list(islice(runs, count)):
                yield list(pool.map(worked, wave) if count > 1 else map(worked, wave))
                for array in (self.indices, self.strengths):
                    scratch.release(array)
