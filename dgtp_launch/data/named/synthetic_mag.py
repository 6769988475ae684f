"""A generated graph with the shape of ogbn-mag: a degree-corrected block model over four types of node.

The counts are the published ones. How skewed and how local each relation is, is a guess.
"""

from dataclasses import dataclass

import numpy as np

from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet, Targets
from dgtp_launch.data.named.catalogue import MAG_EDGES, MAG_NODES, SHAPES
from dgtp_launch.data.named.mag import LABELLED
from dgtp_launch.data.named.synthetic import community_count, features_for, labels_for, splits_for


@dataclass(frozen=True)
class _Wiring:
    source_spread: float
    """The sigma of the log-normal weights by which that end is drawn."""
    destination_spread: float
    inside_share: float
    """Of draws that stay in the source's community."""


# Institutions and broad fields span the communities, and a few of them are hubs.
_WIRING = {
    "affiliated_with": _Wiring(0.5, 2.0, 0.3),
    "writes": _Wiring(1.3, 1.0, 0.8),
    "cites": _Wiring(1.0, 1.4, 0.7),
    "has_topic": _Wiring(0.2, 2.5, 0.4),
}
# Hubs fill up at small scales, so what is missing after these rounds is drawn uniformly.
_WEIGHTED_ROUNDS = 12


def generate_mag(scale: float, seed: int = 0) -> Dataset:
    random, shape = np.random.default_rng(seed), SHAPES["mag"].scaled(scale)
    counts = {name: round(count * scale) for name, count in MAG_NODES.items()}
    communities = community_count(shape)
    homes = {name: random.integers(communities, size=count) for name, count in counts.items()}
    edges = []
    for (source, name, destination), count in MAG_EDGES.items():
        ends = _End(homes[source], communities, _WIRING[name].source_spread, random)
        others = _End(homes[destination], communities, _WIRING[name].destination_spread, random)
        pairs = _pairs(ends, others, round(count * scale), _WIRING[name], source == destination, random)
        edges.append(EdgeSet(source, name, destination, pairs))
    labels = labels_for(shape, homes[LABELLED], random).astype(np.int32)
    splits = splits_for(shape, len(labels), random)
    features, targets = features_for(shape, labels, random), Targets(labels, shape.classes)
    papers = NodeSet(LABELLED, np.arange(len(labels)), Features.of(features), targets, splits)
    return Dataset(
        [papers if name == LABELLED else NodeSet(name, np.arange(n)) for name, n in counts.items()], edges
    )


class _End:
    """Draws the nodes of one type by their weights."""

    def __init__(
        self, homes: np.ndarray, communities: int, spread: float, random: np.random.Generator
    ) -> None:
        self.homes, self._random = homes, random
        self._order = np.argsort(homes, kind="stable")
        self._below = np.concatenate([[0], np.cumsum(random.lognormal(sigma=spread, size=len(homes)))])
        self._bounds = self._below[np.searchsorted(homes[self._order], np.arange(communities + 1))]

    def anywhere(self, count: int) -> np.ndarray:
        return self._at(np.sort(self._random.random(count)) * self._below[-1])

    def near(self, homes: np.ndarray, inside_share: float) -> np.ndarray:
        low, high = self._bounds[homes], self._bounds[homes + 1]
        inside = (self._random.random(len(homes)) < inside_share) & (low < high)
        low, high = np.where(inside, low, 0), np.where(inside, high, self._below[-1])
        return self._at(low + self._random.random(len(homes)) * (high - low))

    def _at(self, places: np.ndarray) -> np.ndarray:
        return self._order.take(np.searchsorted(self._below, places, "right") - 1, mode="clip")


def _pairs(
    sources: _End,
    destinations: _End,
    count: int,
    wiring: _Wiring,
    one_type: bool,
    random: np.random.Generator,
) -> np.ndarray:
    """Exactly `count` different ones. Where there are enough, every source is drawn at least once."""
    rows, columns = len(sources.homes), len(destinations.homes)
    codes, rounds = np.empty(0, dtype=np.int64), 0
    while missing := count - len(codes):
        if rounds < _WEIGHTED_ROUNDS:
            everyone = np.arange(rows if rounds == 0 and count >= rows else 0)
            first = np.concatenate([everyone, sources.anywhere(missing - len(everyone))])
            second = destinations.near(sources.homes[first], wiring.inside_share)
        else:
            first, second = random.integers(rows, size=missing), random.integers(columns, size=missing)
        codes = np.concatenate([codes, (first * columns + second)[(first != second) | (not one_type)]])
        codes.sort(kind="stable" if rounds else None)  # Which merges what is sorted already.
        codes, rounds = codes[np.diff(codes, prepend=-1) > 0], rounds + 1
    return np.stack(np.divmod(codes, columns), axis=1)
