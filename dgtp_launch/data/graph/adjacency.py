"""The edges of all relations are sorted, out of core, by destination, then relation, then source."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import index_type, row_chunks
from dgtp_launch.data.graph.relations import RelationPlan
from dgtp_launch.data.sorting import Coded, distinct_codes
from dgtp_launch.spec.errors import InputError

_ADDED_LOOP = -1
"""In place of an edge's id."""


@dataclass(frozen=True)
class Adjacency:
    """Its arrays are those of a `Graph`."""

    indptr: np.ndarray
    indices: np.ndarray
    relations: np.ndarray | None
    edge_data: np.ndarray | None
    counts: list[int]
    """Of each relation's edges."""
    times: np.ndarray | None = None


def adjacency(plans: Sequence[RelationPlan], firsts: dict[str, int], nodes: int, loops: bool) -> Adjacency:
    """`firsts` has each type's first node. A repeated edge counts once, with the data of its first row."""
    width = max(sum(each.width for each in plan.data) for plan in plans)
    if plans[0].edges.is_final:
        return _as_given(plans[0], nodes, loops, width)
    node_bits, relation_bits = (nodes - 1).bit_length(), (len(plans) - 1).bit_length()
    if 2 * node_bits + relation_bits > 63:
        raise InputError(
            f"{nodes:,} nodes are too many for {len(plans):,} relations. Leave out some relations."
        )
    shift = node_bits + relation_bits
    listed = sum(len(plan.edges.pairs) * len(plan.ways) for plan in plans)
    # The sorted runs, and the edges in order.
    scratch.require_disk(
        listed * (12 + bool(relation_bits) + (8 + 4 * width) * bool(width)), f"Sorting {listed:,} edges"
    )

    def chunks() -> Iterator[Coded]:
        for number, plan in enumerate(plans):
            base = firsts[plan.triple[2]] << shift | number << node_bits | firsts[plan.triple[0]]
            for is_turned in plan.ways:
                pairs = plan.edges.pairs[:, ::-1] if is_turned else plan.edges.pairs
                for rows in scratch.passing(pairs):
                    codes = pairs[rows, 1].astype(np.int64)
                    codes <<= shift
                    codes += pairs[rows, 0]
                    codes += base
                    yield (codes, rows.start + np.arange(len(codes))) if width else (codes,)
        for rows in row_chunks(degrees[1:]) if loops else ():
            codes = np.arange(*rows.indices(nodes)) * (1 << shift | 1)
            yield (codes, np.full(len(codes), _ADDED_LOOP)) if width else (codes,)

    degrees, counts = np.zeros(nodes + 1, np.int64), np.zeros(len(plans), np.int64)
    indices, data = scratch.Spool(index_type(nodes)), scratch.Spool(np.float32, width)
    relations = scratch.Spool(np.uint8 if len(plans) <= 256 else np.uint16)
    for codes, *ids in distinct_codes(chunks()):
        first, last = codes[0] >> shift, codes[-1] >> shift
        starts = codes.searchsorted(np.arange(first, last + 1) << shift)
        degrees[first + 1 : last + 2] += np.diff(starts, append=len(codes))
        indices.add(codes & ((1 << node_bits) - 1))
        numbers: np.ndarray = np.zeros(len(codes), np.uint8)
        if relation_bits:
            relations.add(numbers := codes >> node_bits & ((1 << relation_bits) - 1))
            counts += np.bincount(numbers, minlength=len(plans))
        if width:
            _add_data(data, plans, numbers, ids[0], width)
        scratch.tell(f"{indices.rows:,} edges in order")
    return Adjacency(
        degrees.cumsum(out=degrees).astype(index_type(indices.rows), copy=False),
        indices.finish(),
        relations.finish() if relation_bits else None,
        data.finish() if width else None,
        counts.tolist() if relation_bits else [indices.rows],
    )


def _add_data(
    data: scratch.Spool, plans: Sequence[RelationPlan], numbers: np.ndarray, ids: np.ndarray, width: int
) -> None:
    """An added self-loop has the weight 1, and zeros otherwise."""
    for rows in scratch.passing(np.broadcast_to(0, (len(ids), width))):
        values, listed = np.zeros((len(ids[rows]), width), np.float32), ids[rows] != _ADDED_LOOP
        for number in np.unique(numbers[rows]):
            own, start = listed & (numbers[rows] == number), 0
            for field, column in plans[number].data.items():
                values[~listed, start] = field.is_weight
                values[own, start : (start := start + field.width)] = column[ids[rows][own]]
                scratch.release(column)
        data.add(values)


def _as_given(plan: RelationPlan, nodes: int, loops: bool, width: int) -> Adjacency:
    pairs, degrees = plan.edges.pairs, np.zeros(nodes + 1, np.int64)
    ids = np.arange(len(pairs) if loops or width else 0)
    if loops:
        # Exactly one for each node, placed so that rows which were sorted stay so.
        is_loop, loop_ids = pairs[:, 0] == pairs[:, 1], np.full(nodes, _ADDED_LOOP)
        loop_ids[pairs[is_loop, 0][::-1]] = ids[is_loop][::-1]
        pairs, every = pairs[~is_loop], np.arange(nodes)
        smaller = np.bincount(pairs[pairs[:, 0] < pairs[:, 1], 1], minlength=nodes)
        places = pairs[:, 1].searchsorted(every) + smaller
        pairs, ids = np.insert(pairs, places, every[:, None], 0), np.insert(ids[~is_loop], places, loop_ids)
    for rows in scratch.passing(pairs):
        counts = np.bincount(pairs[rows, 1] - pairs[rows.start, 1])
        degrees[pairs[rows.start, 1] + 1 :][: len(counts)] += counts
    data = scratch.Spool(np.float32, width)
    if width:
        _add_data(data, [plan], np.zeros(len(ids), np.uint8), ids, width)
    indptr = np.cumsum(degrees).astype(index_type(len(pairs)))
    return Adjacency(indptr, pairs[:, 0], None, data.finish() if width else None, [len(pairs)])
