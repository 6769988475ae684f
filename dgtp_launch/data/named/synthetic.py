"""Generated graphs with the shape of a public data set: a degree-corrected block model."""

from itertools import pairwise

import numpy as np

from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet, Targets
from dgtp_launch.data.named.catalogue import DEMO_SHAPE, SHAPES, Shape
from dgtp_launch.spec.data.dataset import SPLITS, Split

INSIDE_SHARE = 0.8
# Degrees are log-normal with this sigma.
DEGREE_SPREAD = 1.0
_MIN_COMMUNITIES = 16
_COMMUNITY_NODES_PER_DEGREE = 100
# The other nodes have a random class, which only their own features tell.
_SHARE_WITH_COMMUNITY_CLASS = 0.7
# The length of a class's mean feature vector, in standard deviations of the noise, per log of the classes.
_CLASS_SIGNAL = 1.3
_MAX_DRAW_ROUNDS = 12
_FEATURE_CHUNK_ROWS = 1 << 14


def generate(name: str, scale: float, seed: int = 0) -> Dataset:
    """A graph like `name` (a homogeneous one of `SHAPES`) with `scale` times its nodes."""
    return _generate(SHAPES[name].scaled(scale), seed)


def generate_demo() -> Dataset:
    return _generate(DEMO_SHAPE, seed=0)


def _generate(shape: Shape, seed: int) -> Dataset:
    random = np.random.default_rng(seed)
    community = np.arange(shape.nodes) * community_count(shape) // shape.nodes
    # Real ids say nothing of the communities, so neither do these.
    shuffled = random.permutation(shape.nodes).astype(index_type(shape.nodes))
    pairs = np.stack([shuffled[end] for end in _edges(shape, community, random)], axis=1)
    labels = np.empty(shape.nodes, dtype=np.int32)
    labels[shuffled] = labels_for(shape, community, random)
    splits = splits_for(shape, shape.nodes, random)
    features, targets = Features.of(features_for(shape, labels, random)), Targets(labels, shape.classes)
    return Dataset(
        [NodeSet("", np.arange(shape.nodes), features, targets, splits)], [EdgeSet("", "", "", pairs)]
    )


def community_count(shape: Shape) -> int:
    return max(_MIN_COMMUNITIES, round(shape.nodes / (_COMMUNITY_NODES_PER_DEGREE * shape.degree)))


def labels_for(shape: Shape, community: np.ndarray, random: np.random.Generator) -> np.ndarray:
    typical = random.random(len(community)) < _SHARE_WITH_COMMUNITY_CLASS
    return np.where(typical, community, random.integers(shape.classes, size=len(community))) % shape.classes


def splits_for(shape: Shape, nodes: int, random: np.random.Generator) -> dict[Split, np.ndarray]:
    members = np.split(random.permutation(nodes), np.cumsum([shape.train, shape.valid, shape.test]))
    return {split: np.sort(ids) for split, ids in zip(SPLITS, members, strict=False)}


def _edges(shape: Shape, community: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Both ends of each undirected edge. Every community is one range of nodes."""
    weights = random.lognormal(sigma=DEGREE_SPREAD, size=shape.nodes)
    degrees = np.maximum(1, np.rint(weights * shape.degree / weights.mean())).astype(np.int64)
    # A node is listed once per expected edge, so a uniform draw from the list is a draw by degree.
    stubs = np.repeat(np.arange(shape.nodes, dtype=index_type(shape.nodes)), degrees)
    first_nodes = np.searchsorted(community, np.arange(community[-1] + 2))
    first_stubs = np.concatenate([[0], np.cumsum(degrees)])[first_nodes]
    inside_per_stub = INSIDE_SHARE * shape.undirected_edges / len(stubs)
    pairs = [
        _distinct_pairs(stubs[start:stop], round((stop - start) * inside_per_stub), None, shape.nodes, random)
        for start, stop in pairwise(first_stubs)
    ]
    # What a small, dense community has no room for goes between communities, which keeps the degree.
    outside = shape.undirected_edges - sum(map(len, pairs))
    pairs.append(_distinct_pairs(stubs, outside, community, shape.nodes, random))
    return np.divmod(np.concatenate(pairs), shape.nodes)


def _distinct_pairs(
    stubs: np.ndarray, count: int, apart: np.ndarray | None, nodes: int, random: np.random.Generator
) -> np.ndarray:
    """Up to `count` pairs, each as `low * nodes + high`. The two ends differ in `apart`, if it is given."""
    pairs = np.empty(0, dtype=np.int64)
    for _ in range(_MAX_DRAW_ROUNDS):
        missing = count - len(pairs)
        if missing <= count // 500:
            break
        first, second = stubs[random.integers(len(stubs), size=(2, missing))]
        allowed = first != second if apart is None else apart[first] != apart[second]
        drawn = np.minimum(first, second).astype(np.int64) * nodes + np.maximum(first, second)
        pairs = np.concatenate([pairs, drawn[allowed]])
        # np.unique hashes, which is many times slower than sorting here.
        pairs.sort()
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    return pairs


def class_means(shape: Shape, random: np.random.Generator) -> np.ndarray:
    means = random.standard_normal((shape.classes, shape.feature_width), dtype=np.float32)
    means *= _CLASS_SIGNAL * np.log(shape.classes) / np.linalg.norm(means, axis=1, keepdims=True)
    return means


def features_for(shape: Shape, labels: np.ndarray, random: np.random.Generator) -> np.ndarray:
    means = class_means(shape, random)
    features = random.standard_normal((len(labels), shape.feature_width), dtype=np.float32)
    for start in range(0, len(labels), _FEATURE_CHUNK_ROWS):
        rows = slice(start, start + _FEATURE_CHUNK_ROWS)
        features[rows] += means[labels[rows]]
    # With rows of length 10, a freshly initialised model spends epochs on shrinking its outputs.
    features /= np.float32(shape.feature_width**0.5)
    return features
