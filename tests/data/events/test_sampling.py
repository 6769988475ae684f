"""The neighbourhoods that are sampled under time, against a reference that filters the user's rows."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.learning.objectives.base import Examples
from dgtp_launch.learning.objectives.subjects import instances
from dgtp_launch.spec.data.types import TICKS
from tests.sampling import LocalHops

FANOUTS = [2, 3]


@pytest.fixture(params=[None, "kind"], ids=["plain", "typed"])
def events(request, partition_here, tmp_path):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.integers(25, size=(400, 3)), columns=["source", "target", "step"])
    rows["kind"], rows["label"], rows["mark"] = (
        random.choice(["x", "y"], 400),
        rows.source % 2,
        rows.index / 400,
    )
    rows.to_csv(file := tmp_path / "events.csv", index=False)
    flags = {"relation": request.param, "ignore": [] if request.param else ["kind"], "scale": "off"}
    return rows, request.param, *partition_here(None, 3, edges=file, edge_label="label", time="step", **flags)


def earlier(rows, relation, node, time):
    """For each relation, the node's edges before that time, oldest first: time, neighbour and row."""
    found = {}
    for is_turned in (False, True):
        for row in rows.itertuples():
            source, target = (row.target, row.source) if is_turned else (row.source, row.target)
            if target == node and row.step < time:
                found.setdefault(relation and (row.kind, is_turned), []).append((row.step, source, row.Index))
    return [sorted(each, key=lambda edge: edge[0]) for each in found.values()]


def reference_tree(rows, relation, node, time, fanouts):
    edges = [edge for each in earlier(rows, relation, node, time) for edge in each[-fanouts[-1] :]]
    below = fanouts[:-1]
    return sorted(
        (time - at, row, source, reference_tree(rows, relation, source, time, below) if below else [])
        for at, source, row in edges
    )


def sampled_trees(events, asked, fanouts, key=0, **how):
    _, _, partition, folder = events
    ids = NodeIds.stored(partition, folder).ids(np.arange(partition.nodes))
    seeds, targets = instances(ids.argsort()[asked[:, 0]], asked[:, 1] * TICKS)
    batch = LocalHops(partition, folder, **how).batch(Examples(seeds, targets), len(asked), fanouts, key, 0)
    assert len(set(batch.nodes)) == len(batch.nodes)  # A node's features are fetched once.

    def tree(place, depth):
        layer = batch.layers[depth]
        return sorted(
            (
                round(np.expm1(layer.edge_data[edge, 0])),
                round(400 * layer.edge_data[edge, -1]),
                ids[batch.nodes[batch.copies[layer.indices[edge]]]],
                tree(layer.indices[edge], depth - 1) if depth else [],
            )
            for edge in range(*layer.indptr[place : place + 2])
        )

    return [tree(place, len(fanouts) - 1) for place in targets["subjects"]]


@pytest.mark.parametrize("built_in", ["sage", None])
def test_the_most_recent_edges_are_those_of_the_reference(events, built_in):
    asked = np.random.default_rng(1).integers(25, size=(30, 2))
    expected = [reference_tree(*events[:2], node, time, FANOUTS) for node, time in asked]
    assert sampled_trees(events, asked, FANOUTS, built_in=built_in) == expected
    assert any(below for tree in expected for *_, below in tree)


def test_a_uniform_draw_is_keyed_and_even_among_the_earlier_edges(events):
    rows, relation = events[:2]
    asked, crowd = np.array([[3, 20]]), np.array([[3, 20], [3, 9], [4, 20]])
    drawn = [sampled_trees(events, asked, [2], key, how="uniform")[0] for key in range(150)]
    assert drawn[7] == sampled_trees(events, crowd, [2], 7, how="uniform")[0]
    counts = Counter(row for tree in drawn for _, row, *_ in tree)
    expected = Counter()
    for edges in earlier(rows, relation, 3, 20):
        for *_, row in edges:
            expected[row] += 150 * min(1, 2 / len(edges))
    assert counts.keys() == expected.keys()
    assert all(abs(counts[row] - mean) < 4 * mean**0.5 for row, mean in expected.items())
