"""A generated graph of any size, whose edges and features are drawn whenever they are read.

It is a degree-corrected block model on a ring of communities. An edge that leaves its community goes a
log-uniform distance round the ring, so there is structure for a partitioner to find at every scale. A node's
place is `rank * communities + community`, its rank decides its expected degree, and its id is its place in a
keyed shuffle. Only the ids and the labels are kept.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.computed import computed_rows
from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet, Targets
from dgtp_launch.data.named import keyed_draws
from dgtp_launch.data.named.catalogue import Shape
from dgtp_launch.data.named.synthetic import (
    DEGREE_SPREAD,
    INSIDE_SHARE,
    class_means,
    community_count,
    labels_for,
)
from dgtp_launch.spec.data.dataset import SPLITS, Split

BYTES_PER_NODE = 8
# Each block has its own stream of draws, so another size would give another graph.
_BLOCK_VALUES = 1 << 20
_IDS, _EDGES, _SPLITS, _LABELS, _MEANS, _NOISE = range(6)


def generate_papers(shape: Shape, dtype: str = "float32", seed: int = 0) -> Dataset:
    labels = _labels(shape, seed)
    blocks = partial(_feature_blocks, shape, labels, dtype, seed)
    features = Features(shape.nodes, shape.feature_width, np.dtype(dtype), blocks)
    ids = np.arange(shape.nodes, dtype=index_type(shape.nodes))
    nodes = NodeSet("", ids, features, Targets(labels, shape.classes), _splits(shape, seed))
    return Dataset([nodes], [EdgeSet("", "", "", _pairs(shape, seed))])


def _key(seed: int, purpose: int) -> np.uint64:
    return np.random.SeedSequence([seed, purpose]).generate_state(1, np.uint64)[0]


def _shuffled(places: np.ndarray, nodes: int, key: np.uint64) -> np.ndarray:
    images = places.astype(np.int64)
    keyed_draws.shuffle(images, nodes, (nodes - 1).bit_length(), key)
    return images


def _labels(shape: Shape, seed: int) -> np.ndarray:
    labels = np.empty(shape.nodes, np.int32)
    for start in range(0, shape.nodes, _BLOCK_VALUES):
        places = np.arange(start, min(start + _BLOCK_VALUES, shape.nodes))
        classes = labels_for(
            shape, places % community_count(shape), np.random.default_rng([seed, _LABELS, start])
        )
        labels[_shuffled(places, shape.nodes, _key(seed, _IDS))] = classes
    return labels


def _splits(shape: Shape, seed: int) -> dict[Split, np.ndarray]:
    bounds = np.cumsum([shape.train, shape.valid, shape.test])
    chosen = _shuffled(np.arange(bounds[-1]), shape.nodes, _key(seed, _SPLITS))
    return dict(zip(SPLITS, map(np.sort, np.split(chosen, bounds[:-1])), strict=True))


def _feature_blocks(
    shape: Shape, labels: np.ndarray, dtype: str, seed: int
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    means = class_means(shape, np.random.default_rng([seed, _MEANS]))
    length = np.float32(np.sqrt(shape.feature_width + np.square(means[0]).sum()))
    step = max(1, _BLOCK_VALUES // shape.feature_width)
    for start in range(0, shape.nodes, step):
        rows = slice(start, min(start + step, shape.nodes))
        values = means[labels[rows]]
        values += np.random.default_rng([seed, _NOISE, start]).standard_normal(values.shape, np.float32)
        values /= length
        yield rows, slice(0, shape.feature_width), values.astype(dtype, copy=False)


def _pairs(shape: Shape, seed: int) -> np.ndarray:
    communities = community_count(shape)
    size = -(-shape.nodes // communities)
    weights = np.exp(-DEGREE_SPREAD * ndtri((np.arange(size) + 0.5) / size))
    degrees = np.maximum(1, np.rint(weights * shape.degree / weights.mean())).astype(np.int64)
    ranks = np.repeat(np.arange(size, dtype=np.uint16), degrees)
    inside = communities * _draws_for(INSIDE_SHARE * shape.undirected_edges / communities, degrees)
    count = round(inside + (1 - INSIDE_SHARE) * shape.undirected_edges)
    bits, keys = (shape.nodes - 1).bit_length(), (_key(seed, _EDGES), _key(seed, _IDS))

    def draw(start: int, stop: int) -> np.ndarray:
        pairs = np.empty((stop - start, 2), index_type(shape.nodes))
        keyed_draws.draw_edges(pairs, start, ranks, communities, inside / count, shape.nodes, bits, *keys)
        return pairs

    return computed_rows(count, draw)


def _draws_for(edges: float, degrees: np.ndarray) -> float:
    """How many draws in a community are expected to give this many different edges. A repeat counts once."""
    values, counts = np.unique(degrees, return_counts=True)
    pairs = (np.outer(counts, counts) - np.diag(counts)) / 2
    chances = np.outer(values, values).astype(np.float64)
    chances /= (pairs * chances).sum()
    return float(
        brentq(lambda draws: (pairs * -np.expm1(-draws * chances)).sum() - edges, edges, 100 * edges)
    )
