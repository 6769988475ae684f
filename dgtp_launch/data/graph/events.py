"""The edges of a graph of events are sorted, out of core, by destination, then relation, then time.

Repeated edges stay apart. Those at one time keep the user's order, which nothing later can change.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.dataset import NodeSet
from dgtp_launch.data.graph.adjacency import Adjacency
from dgtp_launch.data.graph.relations import RelationPlan
from dgtp_launch.data.sorting import Coded, sorted_codes
from dgtp_launch.spec.data.types import REVERSED, TIMELESS, EdgeField


def event_adjacency(
    plans: Sequence[RelationPlan], sets: Sequence[NodeSet], firsts: dict[str, int], made: list[EdgeField]
) -> Adjacency:
    """An edge is seen only once its source is there too, so its time is the later of the two."""
    nodes, born = sum(len(each.ids) for each in sets), {each.name: each.times for each in sets}
    width = len(made) + max(sum(each.width for each in plan.data) for plan in plans)
    bits, listed = (len(plans) - 1).bit_length(), [len(p.edges.pairs) * len(p.ways) for p in plans]
    scratch.require_disk(sum(listed) * (77 + 4 * width), f"Sorting {sum(listed):,} edges")

    def has_times(plan: RelationPlan) -> bool:
        return plan.edges.times is not None or born[plan.triple[0]] is not None

    def chunks(timed: bool) -> Iterator[Coded]:
        """Each edge's time, its place, its source, and twice its row plus 1 if it is turned round."""
        for number, plan in enumerate(plans):
            for is_turned in plan.ways if has_times(plan) == timed else ():
                pairs = plan.edges.pairs[:, ::-1] if is_turned else plan.edges.pairs
                for rows in scratch.passing(pairs):
                    sources, destinations = pairs[rows].T.astype(np.int64)
                    times = np.full(len(sources), TIMELESS)
                    if plan.edges.times is not None:
                        times[:] = plan.edges.times[rows]
                        scratch.release(plan.edges.times)
                    if (since := born[plan.triple[0]]) is not None:
                        np.maximum(times, since[sources], out=times)
                    places = (destinations + firsts[plan.triple[2]]) << bits | number
                    ids = 2 * (rows.start + np.arange(len(times))) + is_turned
                    yield times, places, sources + firsts[plan.triple[0]], ids

    by_time = chain(chunks(timed=False), sorted_codes(chunks(timed=True)))
    degrees = np.zeros(nodes + 1, np.int64)
    indices, times, data = (
        scratch.Spool(index_type(nodes)),
        scratch.Spool(np.int64),
        scratch.Spool("f", width),
    )
    relations = scratch.Spool(np.uint8 if len(plans) <= 256 else np.uint16)
    for places, at, sources, ids in sorted_codes((place, time, *rest) for time, place, *rest in by_time):
        counts = np.bincount((places >> bits) - (first := places[0] >> bits))
        degrees[first + 1 : first + 1 + len(counts)] += counts
        indices.add(sources)
        times.add(at)
        relations.add(numbers := places & (1 << bits) - 1)
        for rows in scratch.passing(np.broadcast_to(0, (len(ids), width))) if width else ():
            data.add(_data_of(plans, numbers[rows], ids[rows], made, width))
        scratch.tell(f"{indices.rows:,} edges in order")
    return Adjacency(
        degrees.cumsum(out=degrees).astype(index_type(indices.rows), copy=False),
        indices.finish(),
        relations.finish() if bits else None,
        data.finish() if width else None,
        listed,
        times.finish(),
    )


def _data_of(
    plans: Sequence[RelationPlan], numbers: np.ndarray, ids: np.ndarray, made: list[EdgeField], width: int
) -> np.ndarray:
    values = np.zeros((len(ids), width), np.float32)
    if REVERSED in made:
        values[:, made.index(REVERSED)] = ids & 1
    for number in np.unique(numbers):
        own, start = np.flatnonzero(numbers == number), len(made)
        for field, column in plans[number].data.items():
            values[own, start : (start := start + field.width)] = column[ids[own] >> 1]
            scratch.release(column)
    return values
