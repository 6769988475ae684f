import numpy as np
import pytest
from scipy import sparse

from dgtp_launch.data.named.catalogue import SHAPES
from tests.data.helpers import generate, generate_demo


def adjacency(graph):
    arrays = np.ones(graph.edges, np.float32), graph.indices, graph.indptr
    return sparse.csr_matrix(arrays, shape=(graph.nodes, graph.nodes))


@pytest.mark.parametrize(
    ("name", "scale"), [("products", 0.01), ("reddit", 0.02), ("arxiv", 0.1), ("papers100M", 0.0002)]
)
def test_the_shape_is_the_public_sets(name, scale):
    graph, shape = generate(name, scale), SHAPES[name]
    degrees = np.diff(graph.indptr)
    assert graph.feature_rows().shape == (round(shape.nodes * scale), shape.feature_width)
    assert degrees.mean() == pytest.approx(shape.degree, rel=0.02)
    assert degrees.max() > 5 * np.median(degrees)
    assert len(np.unique(graph.labels)) == graph.classes == shape.classes
    for split, ids in graph.splits.items():
        assert len(ids) == pytest.approx(getattr(shape, split) * scale, abs=1)
    assert sum(graph.mask(split).astype(int) for split in graph.splits).max() == 1
    matrix = adjacency(graph)
    assert (matrix != matrix.T).nnz == 0
    assert not matrix.diagonal().any()


def test_the_seed_decides_the_graph():
    first, again, other = (generate("arxiv", 0.01, seed) for seed in (0, 0, 1))
    assert np.array_equal(first.indices, again.indices)
    assert np.array_equal(first.feature_rows(), again.feature_rows())
    assert not np.array_equal(first.indices, other.indices)


def test_labels_are_learnable_and_neighbours_help():
    graph = generate_demo()
    train, test = graph.splits["train"], graph.splits["test"]
    neighbours = adjacency(graph) @ graph.feature_rows() / np.maximum(np.diff(graph.indptr), 1)[:, None]

    def linear_accuracy(inputs):
        weights = np.linalg.lstsq(inputs[train], np.eye(graph.classes)[graph.labels[train]], rcond=None)[0]
        return np.mean((inputs[test] @ weights).argmax(axis=1) == graph.labels[test])

    alone = linear_accuracy(graph.feature_rows())
    assert 0.5 < alone < linear_accuracy(np.hstack([graph.feature_rows(), neighbours])) - 0.02 < 0.93
