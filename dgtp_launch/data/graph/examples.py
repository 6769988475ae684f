"""The listed examples of each split become the arrays that a partition has for them."""

from collections.abc import Iterator, Sequence

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.dataset import NO_SPLIT, Dataset
from dgtp_launch.data.graph.relations import RelationPlan
from dgtp_launch.data.hashes import mix
from dgtp_launch.data.splits.times import splits_at
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.data.types import GraphTypes

RIVALS = 20
_Chunk = tuple[np.ndarray, dict[str, np.ndarray]]
"""Some examples' splits, and their arrays by kind."""


def example_arrays(
    dataset: Dataset, plans: Sequence[RelationPlan], types: GraphTypes, starts: Sequence[int]
) -> dict[str, np.ndarray]:
    """By their names in a partition. `starts` has each node type's first node, and then the total."""
    spools: dict[str, scratch.Spool] = {}
    is_of_nodes = dataset.examples and dataset.examples.node_type is not None
    for splits, arrays in (_of_nodes if is_of_nodes else _of_edges)(dataset, plans, types, starts):
        for number, split in enumerate(SPLITS):
            for kind, values in arrays.items():
                if (split, kind) != ("train", "rivals"):
                    spool = spools.setdefault(
                        f"{split}_{kind}", scratch.Spool(values.dtype, *values.shape[1:])
                    )
                    spool.add(values[splits == number])
    return {name: spool.finish() for name, spool in spools.items()}


def _of_nodes(
    dataset: Dataset, plans: Sequence[RelationPlan], types: GraphTypes, starts: Sequence[int]
) -> Iterator[_Chunk]:
    examples = dataset.examples
    assert examples and examples.nodes is not None
    arrays = {"ids": examples.nodes.astype(index_type(starts[-1])) + starts[types.target_type]}
    arrays |= {"rows": np.arange(len(examples.nodes))}
    arrays |= {} if examples.times is None else {"times": examples.times}
    yield examples.splits, arrays | ({"labels": examples.targets.labels} if examples.targets else {})


def _of_edges(
    dataset: Dataset, plans: Sequence[RelationPlan], types: GraphTypes, starts: Sequence[int]
) -> Iterator[_Chunk]:
    examples, dtype = dataset.examples, index_type(starts[-1])
    for number in types.target_relations:
        edges, relation = plans[number].edges, types.relations[number]
        offsets = np.array([starts[relation.source], starts[relation.destination]], dtype)
        columns = [values for field, values in plans[number].data.items() if not field.is_past_label]
        for rows in [slice(0, 0), *scratch.passing(edges.pairs)]:
            pairs = edges.pairs[rows].astype(dtype)
            arrays = {"edges": np.insert(pairs + offsets, 2, number, 1) if plans[1:] else pairs + offsets}
            if types.timeline:
                arrays["times"] = np.empty(0, np.int64) if edges.times is None else edges.times[rows]
            if examples:
                own = np.empty(0, np.int64) if edges.rows is None else edges.rows[rows]
                no_columns = np.empty((len(pairs), 0), np.float32)
                arrays |= {"rows": own, "columns": np.hstack([no_columns, *(each[rows] for each in columns)])}
                arrays |= {"labels": examples.targets.labels[own]} if examples.targets else {}
                yield examples.splits[own], arrays
                continue
            assert types.timeline
            candidates = types.node_types[relation.destination].nodes
            arrays["rivals"] = (_rivals(pairs, rows.start, candidates) + offsets[1]).astype(dtype)
            cuts = types.timeline.starts  # A graph to predict on has none.
            yield splits_at(arrays["times"], cuts) if cuts else np.full(len(pairs), NO_SPLIT), arrays


def _rivals(pairs: np.ndarray, first: int, candidates: int) -> np.ndarray:
    """For each link, uniform nodes of its destination's type, other than that."""
    counters = RIVALS * first + np.arange(RIVALS * len(pairs))
    steps = 1 + (mix(counters) % np.uint64(max(1, candidates - 1))).astype(np.int64)
    return (pairs[:, 1:] + steps.reshape(-1, RIVALS)) % max(1, candidates)
