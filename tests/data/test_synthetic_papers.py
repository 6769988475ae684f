import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from dgtp_launch.data.locate import parse_dataset
from dgtp_launch.data.named.catalogue import SHAPES
from dgtp_launch.data.named.synthetic_papers import generate_papers
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import read_data

PAPERS = SHAPES["papers100M"]


@pytest.fixture(scope="module")
def graph():
    return read_data("synthetic:papers@0.0005,features=8,dtype=float16")


def ends(graph):
    return graph.indices, np.repeat(np.arange(graph.nodes), np.diff(graph.indptr))


def test_the_shape_is_that_of_papers100m(graph):
    degrees, (sources, destinations) = np.diff(graph.indptr), ends(graph)
    assert (graph.feature_rows().shape, graph.feature_rows().dtype) == ((55_530, 8), np.float16)
    assert degrees.mean() == pytest.approx(PAPERS.degree, rel=0.005)
    assert degrees.max() > 15 * np.median(degrees)
    assert not (sources == destinations).any()
    assert [len(ids) for ids in graph.splits.values()] == [603, 62, 107]
    assert len(np.unique(np.concatenate([*graph.splits.values()]))) == 772
    assert np.unique(graph.labels).tolist() == list(range(172))


def test_the_smallest_graph_keeps_the_degree():
    graph = read_data("synthetic:papers@0.0000091")
    assert graph.edges / graph.nodes == pytest.approx(PAPERS.degree, rel=0.02)
    assert (graph.feature_rows().shape, graph.feature_rows().dtype) == ((1011, 128), np.float32)


def test_there_are_communities_and_the_ids_do_not_tell_them(graph):
    sources, destinations = ends(graph)

    def kept(groups):
        return np.mean(groups[sources] == groups[destinations])

    # 80% of edges are inside a community, and 70% of its nodes have its class.
    assert kept(graph.labels) == pytest.approx(0.8 * 0.7**2, abs=0.03)
    ids = np.arange(graph.nodes)
    for count in (2, 4, 16, 19):
        assert kept(ids % count) == pytest.approx(1 / count, abs=0.005)
        assert kept(ids * count // graph.nodes) == pytest.approx(1 / count, abs=0.005)


def test_labels_are_learnable_from_narrow_features_and_from_neighbours(graph):
    train, features = graph.splits["train"], graph.feature_rows().astype(np.float32)
    matrix = sparse.csr_matrix((np.ones(graph.edges, np.float32), graph.indices, graph.indptr))
    others = np.setdiff1d(np.arange(2000), train)
    for inputs, least in ((features, 0.6), (matrix @ features / np.maximum(matrix.sum(axis=1).A, 1), 0.35)):
        nearest = np.square(inputs[others, None] - inputs[train]).sum(axis=2).argmin(axis=1)
        assert np.mean(graph.labels[train][nearest] == graph.labels[others]) > least


def test_an_edge_follows_from_the_seed_and_its_number_however_it_is_read():
    first, again, other = (generate_papers(PAPERS.scaled(1e-5), seed=s).edges[0].pairs for s in (0, 0, 1))
    pieces = [again[start : start + 999] for start in reversed(range(0, len(again), 999))]
    assert np.array_equal(first[:], np.concatenate(pieces[::-1]))
    assert np.array_equal(first[:, ::-1][5:9, 0], first[5:9][:, 1])
    assert not np.array_equal(first[:], other[:])
    with pytest.raises(TypeError, match="in runs"):
        first[np.arange(3)]


def test_memory_goes_with_the_nodes(graph):
    shape = replace(PAPERS.scaled(0.05), feature_width=4)
    tracemalloc.start()
    dataset = generate_papers(shape, "float16")
    last = dataset.edges[0].pairs[-1000:]
    rows = sum(len(values) for _, _, values in dataset.nodes[0].features.blocks())
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert rows == shape.nodes > last.max() > 0.99 * shape.nodes
    assert kept < 9 * shape.nodes and peak < 16 * shape.nodes


def test_each_kind_of_features_has_its_own_name():
    endings = ("", ",features=128", ", Features = 8", ",dtype=float16,features=8")
    assert [parse_dataset(f"synthetic:papers@0.1{each}").name for each in endings] == [
        "synthetic-papers-0.1",
        "synthetic-papers-0.1",
        "synthetic-papers-0.1-8xfloat32",
        "synthetic-papers-0.1-8xfloat16",
    ]


@pytest.mark.parametrize(
    "wish",
    [
        *("papers@1,features=0", "papers@1,features=5000", "papers@1,features=²", "papers@1,dtype=int8"),
        *("papers@1,width=8", "papers@1,features=4,features=8", "papers@1,5", "arxiv@1,features=8"),
    ],
)
def test_a_setting_that_cannot_be_used_is_refused(wish):
    with pytest.raises(InputError, match="features=8,dtype=float16"):
        parse_dataset(f"synthetic:{wish}")
