import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats

from dgtp_launch.learning import draws
from dgtp_launch.spec.schedule import derive_key

DEGREE, FANOUT, NODES = 7, 3, 20_000
SUBSETS = list(itertools.combinations(range(DEGREE), FANOUT))
INDPTR = np.arange(NODES + 1) * DEGREE
LEAST_P = 0.001


def subset_counts(edges):
    seen = Counter(map(tuple, np.sort(edges.reshape(-1, FANOUT) % DEGREE).tolist()))
    assert seen.keys() <= set(SUBSETS)  # so no neighbour is drawn twice
    return [seen[subset] for subset in SUBSETS]


def test_every_set_of_neighbours_is_equally_likely_across_nodes_and_across_keys():
    across_nodes = draws.sample_edges(INDPTR, 0, np.arange(NODES), FANOUT, derive_key(0))[1]
    across_keys = [
        draws.sample_edges(INDPTR, 0, np.array([5]), FANOUT, derive_key(k))[1] for k in range(4000)
    ]
    for edges in (across_nodes, np.concatenate(across_keys)):
        assert stats.chisquare(subset_counts(edges)).pvalue > LEAST_P


def test_the_sampler_agrees_in_distribution_with_dgls():
    dgl = pytest.importorskip("dgl")
    edges = torch.arange(NODES * DEGREE)
    dgl.seed(0)
    theirs = dgl.sampling.sample_neighbors(dgl.graph((edges, edges // DEGREE)), torch.arange(NODES), FANOUT)
    ours = draws.sample_edges(INDPTR, 0, np.arange(NODES), FANOUT, derive_key(1))[1]
    table = [subset_counts(np.sort(theirs.edges()[0].numpy())), subset_counts(ours)]
    assert stats.chi2_contingency(table).pvalue > LEAST_P


def test_a_nodes_neighbours_depend_on_neither_its_batch_nor_its_part():
    together = draws.sample_edges(INDPTR, 0, np.array([9, 100, 4]), FANOUT, 7)[1]
    alone = draws.sample_edges(INDPTR[:50], 90, np.array([100]), FANOUT, 7)[1]
    assert (together[3:6] - 100 * DEGREE).tolist() == (alone - 10 * DEGREE).tolist()


@pytest.mark.parametrize(("fanout", "expected"), [(2, [0, 1, 2]), (-1, [0, 1, 5]), (2**31 - 1, [0, 1, 5])])
def test_a_node_with_few_neighbours_gets_them_all(fanout, expected):
    counts, edges = draws.sample_edges(np.array([0, 0, 1, 6], np.int32), 0, np.arange(3), fanout, 0)
    assert counts.tolist() == expected
    assert edges[0] == 0
    assert len({*edges[1:].tolist()} & {1, 2, 3, 4, 5}) == expected[2]


def test_offsets_beyond_32_bits_stay_whole_beside_32_bit_ids():
    indptr = 2**31 - 5 + np.array([0, 3, 13], np.int64)
    counts, edges = draws.sample_edges(indptr, 0, np.array([1], np.int32), 9, 0)
    assert counts.tolist() == [9]
    assert indptr[1] <= edges.min() < 2**31 < edges.max() < indptr[2]


@pytest.mark.parametrize("size", [1, 2, 5, 256, 257, 5000])
def test_a_shuffle_is_a_permutation_that_can_be_read_in_pieces(size):
    whole = draws.shuffled(size, 3, 0, size)
    assert sorted(whole) == list(range(size))
    assert whole[size // 2 :].tolist() == draws.shuffled(size, 3, size // 2, size).tolist()


def test_every_order_is_equally_likely():
    orders = Counter(tuple(draws.shuffled(4, derive_key(key), 0, 4)) for key in range(3000))
    assert len(orders) == math.factorial(4)
    assert stats.chisquare(list(orders.values())).pvalue > LEAST_P


def test_dropout_is_independent_between_elements_and_the_same_in_torch():
    nodes, rows = np.arange(20_000) * 3, np.ones((20_000, 37), np.float32)
    draws.drop(rows, nodes, derive_key(0), 0.3)
    assert 1 - rows.mean() == pytest.approx(0.3, abs=0.003)
    assert np.abs(np.corrcoef(np.hstack([rows[1:], rows[:-1]]).T) - np.eye(74)).max() < 0.035
    assert np.array_equal(draws.kept(nodes, 37, derive_key(0), 0.3, "cpu"), rows)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_each_relation_has_the_fan_out_and_draws_of_its_own(dtype):
    sizes = np.array([[0, 0, 0], [9, 1, 9], [0, 4, 0], [2, 0, 30]])
    indptr, relations = (
        np.array([0, *sizes.sum(1).cumsum()]),
        np.tile(np.arange(3, dtype=dtype), 4).repeat(sizes.ravel()),
    )
    nodes, seen, alike = np.array([13, 10, 11, 12]), np.zeros(len(relations)), 0
    for key in range(300):
        counts, edges = draws.sample_edges(indptr, 10, nodes, 3, key, relations)
        for node, own in zip(nodes - 10, np.split(edges, counts.cumsum()[:-1]), strict=True):
            assert len(set(own)) == len(own) and all(indptr[node] <= own) and all(own < indptr[node + 1])
            assert np.array_equal(relations[own], np.arange(3).repeat(np.minimum(sizes[node], 3)))
        seen[edges] += 1
        alike += {*edges[edges < 9]} == {*(edges[(edges >= 10) & (edges < 19)] - 10)}
    assert seen[:9] == pytest.approx(100, abs=30)
    assert alike < 15
