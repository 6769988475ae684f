"""A store draws the neighbours of its part's nodes here."""

from collections.abc import Callable

import numpy as np

from dgtp_launch.learning.draws import sample_earlier, sample_edges
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.leg import Leg
from dgtp_launch.tasks.batches.edges import ages, no_edge_arrays
from dgtp_launch.tasks.batches.hidden import stored_among


class Neighbours:
    def __init__(self, first_node: int, arrays: Arrays, relation_count: int, is_uniform: bool) -> None:
        """`arrays` are a part's "indptr", "indices" and any "times", and what travels with each edge."""
        self._first, self._relation_count, self._is_uniform = first_node, relation_count, is_uniform
        self._edge_arrays = dict(arrays)
        self._indptr, self._indices = self._edge_arrays.pop("indptr"), self._edge_arrays.pop("indices")
        self._times = self._edge_arrays.pop("times", np.empty(0, np.int64))
        self._relations = self._edge_arrays.get("relations")

    @classmethod
    def of_part(cls, leg: Leg, part: int, array: Callable[[str], np.ndarray]) -> "Neighbours":
        types = leg.partition.types
        names = ["indptr", "indices", *no_edge_arrays(leg), *["times"] * bool(types.timeline)]
        arrays = {name: array(f"part{part}/{name}") for name in names}
        is_uniform = leg.job.temporal_sampling == "uniform"
        return cls(leg.partition.boundaries[part], arrays, len(types.relations), is_uniform)

    def drawn(self, asked: Arrays) -> Arrays:
        """The request has "nodes", a "draw" of the fan-out and the key, and under time their "times"."""
        nodes, limits, (fanout, key) = asked["nodes"], asked.get("times"), asked["draw"].tolist()
        if limits is None:
            counts, edges = sample_edges(self._indptr, self._first, nodes, fanout, key, self._relations)
        else:
            rows, how = nodes - self._first, key if self._is_uniform else None
            counts, edges = sample_earlier(
                self._indptr, self._times, rows, limits, fanout, how, self._relations
            )
        most = counts.max(initial=0) if fanout < 0 else fanout * self._relation_count
        answer = {
            "counts": counts.astype(np.uint8 if most < 256 else np.min_scalar_type(most)),
            "neighbours": self._indices.take(edges).astype(nodes.dtype, copy=False),
        }
        for name, values in self._edge_arrays.items():
            answer[name] = values.take(edges, 0)
        if limits is not None and "edge_data" in answer:
            answer["edge_data"][:, 0] = ages(self._times.take(edges), limits.repeat(counts))
        return answer

    def stored(self, pairs: np.ndarray) -> Arrays:
        counts = stored_among(self._indptr, self._indices, self._first, pairs, self._relations)
        return {"counts": counts.astype(np.int32)}
