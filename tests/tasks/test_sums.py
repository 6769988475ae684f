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
from tests.partitions import outline


def random_batch(random, nodes, targets, fanout):
    seeds, counts = (
        np.sort(random.choice(nodes, targets, replace=False)),
        random.integers(fanout + 1, size=targets),
    )
    layer, sources = LayerBuilder(nodes).extend(seeds, counts, random.integers(nodes, size=counts.sum()))
    return Batch(sources, [layer], {}, targets)


def with_relations(random, batch, partition):
    """Two relations leave each node type."""
    (layer,) = batch.layers
    relations = 2 * partition.types_of(batch.nodes[layer.indices]) + random.integers(
        2, size=len(layer.indices)
    )
    order = np.lexsort([relations, np.arange(batch.examples).repeat(np.diff(layer.indptr))])
    return replace(batch, layers=[layer._replace(indices=layer.indices[order], relations=relations[order])])


def sums_and_counts(layer, rows):
    """By target and relation."""
    found, targets = np.zeros((len(layer.indptr) - 1, 4, 4)), np.diff(layer.indptr)
    counts = np.ones(len(layer.indices)) + (0 if layer.folded is None else layer.folded)
    places = np.arange(len(targets)).repeat(targets), 0 if layer.relations is None else layer.relations
    np.add.at(found, places, np.column_stack([rows[layer.indices], counts]))
    return found


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(0, 6), st.floats(0, 1), st.sampled_from([1, 2]))
def test_each_mean_gets_the_same_sum_and_count_from_no_more_rows(seed, targets, fanout, far_share, kinds):
    random, partition = np.random.default_rng(seed), outline([0, 20, 20, 50, 90], widths=[3] * kinds)
    batch, features = random_batch(random, 90, targets, fanout), random.normal(size=(90, 3)).astype("f")
    if kinds > 1:
        batch = with_relations(random, batch, partition)
    is_far, boundaries = random.random(len(batch.nodes)) < far_share, np.array(partition.boundaries)

    folded = fold(batch, is_far, partition)

    rows = [features[folded.nodes]]
    for node_type, sums in enumerate(folded.sums):
        for part, _, (nodes, sizes) in sums.by_part(boundaries):
            assert set(nodes.tolist()) <= {*partition.owned(part, node_type)} & {
                *batch.nodes[is_far].tolist()
            }
            rows.append(add_up(features, nodes, sizes, np.ones(len(nodes), "f")))
    (before,), (after,), rows = batch.layers, folded.layers, np.concatenate(rows)
    assert sums_and_counts(after, rows) == pytest.approx(
        sums_and_counts(before, features[batch.nodes]), abs=1e-5
    )
    assert np.array_equal(folded.nodes[:targets], batch.nodes[:targets])
    assert len(rows) <= len(batch.nodes)


def test_the_cover_is_near_the_smallest_there_is():
    batch = random_batch(np.random.default_rng(0), 20_000, 4000, 6)
    (layer,) = batch.layers
    far = csr_array((np.ones(len(layer.indices)), layer.indices, layer.indptr))[:, 4000:]
    smallest = (maximum_bipartite_matching(far) >= 0).sum()  # by König's theorem

    folded = fold(batch, np.ones(len(batch.nodes), bool), outline([0, 20_000]))

    assert (
        smallest
        <= len(folded.nodes) - 4000 + len(folded.sums[0].sizes)
        <= 1.02 * smallest
        < 0.6 * far.shape[1]
    )


def test_a_row_whose_degree_is_partly_hidden_is_in_no_sum():
    batch = random_batch(np.random.default_rng(0), 900, 40, 6)
    batch = replace(batch, hidden_degrees=batch.nodes % 3)

    folded = fold(batch, np.ones(len(batch.nodes), bool), outline([0, 900]))

    assert set((folded.sums[0].nodes % 3).tolist()) == {0}
    assert np.array_equal(folded.hidden_degrees, folded.nodes % 3)
