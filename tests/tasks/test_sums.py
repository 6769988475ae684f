from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from dgtp_launch.tasks.batches.batch import Batch
from dgtp_launch.tasks.batches.blocks import LayerBuilder
from dgtp_launch.tasks.batches.sums import add_up, fold


def random_batch(random, nodes, targets, fanout):
    seeds, counts = (
        np.sort(random.choice(nodes, targets, replace=False)),
        random.integers(fanout + 1, size=targets),
    )
    layer, sources = LayerBuilder(nodes).extend(seeds, counts, random.integers(nodes, size=counts.sum()))
    return Batch(sources, [layer], {}, targets)


def sums_over_edges(layer, rows):
    edges = (np.ones(len(layer.indices)), layer.indices, layer.indptr)
    return csr_array(edges, shape=(len(layer.indptr) - 1, len(rows))) @ rows


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(0, 6), st.floats(0, 1))
def test_each_target_gets_the_same_sum_and_count_from_no_more_rows(seed, targets, fanout, far_share):
    random, boundaries = np.random.default_rng(seed), np.array([0, 20, 20, 50, 90])
    batch, features = random_batch(random, 90, targets, fanout), random.normal(size=(90, 3)).astype("f")
    is_far = random.random(len(batch.nodes)) < far_share

    folded, by_part = fold(batch, is_far, boundaries)

    rows = [features[folded.nodes]]
    for part, (nodes, sizes) in by_part.items():
        assert boundaries[part] <= nodes.min() <= nodes.max() < boundaries[part + 1]
        assert np.isin(nodes, batch.nodes[is_far]).all()
        add_up(features, nodes, sizes, None, sums := np.empty((len(sizes), 3), "f"))
        rows.append(sums)
    (before,), (after,), rows = batch.layers, folded.layers, np.concatenate(rows)
    assert sums_over_edges(after, rows) == pytest.approx(
        sums_over_edges(before, features[batch.nodes]), abs=1e-5
    )
    assert np.array_equal(
        np.diff(after.indptr) + (0 if after.folded is None else after.folded), np.diff(before.indptr)
    )
    assert np.array_equal(folded.nodes[:targets], batch.nodes[:targets])
    assert len(rows) <= len(batch.nodes)


def test_the_cover_is_near_the_smallest_there_is():
    batch = random_batch(np.random.default_rng(0), 20_000, 4000, 6)
    (layer,) = batch.layers
    far = csr_array((np.ones(len(layer.indices)), layer.indices, layer.indptr))[:, 4000:]
    smallest = (maximum_bipartite_matching(far) >= 0).sum()  # by König's theorem

    folded, by_part = fold(batch, np.ones(len(batch.nodes), bool), np.array([0, 20_000]))

    assert (
        smallest <= len(folded.nodes) - 4000 + len(by_part[0].sizes) <= 1.02 * smallest < 0.6 * far.shape[1]
    )


def test_a_row_whose_degree_is_partly_hidden_is_in_no_sum():
    batch = random_batch(np.random.default_rng(0), 900, 40, 6)
    batch = replace(batch, hidden_degrees=batch.nodes % 3)

    folded, by_part = fold(batch, np.ones(len(batch.nodes), bool), np.array([0, 900]))

    assert set((by_part[0].nodes % 3).tolist()) == {0}
    assert np.array_equal(folded.hidden_degrees, folded.nodes % 3)
