"""A step must not see the links that it predicts, so the edges that show them are hidden from it."""

from typing import Any

import numba
import numpy as np

from dgtp_launch.learning.compiler import IDS, compiled_now
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.types import GraphTypes


def _places_of(types: GraphTypes, relation: int) -> list[tuple[int, bool]]:
    """Where to hide a link of `relation`: each a relation, with True if the ends are swapped there."""
    reverse = types.relations[relation].reverse
    places = {(relation, False), *types.giveaways(relation)}
    # An undirected link is listed one way only, so an echo may have it either way.
    both_ways = {each for each, _ in places} if reverse == relation else {relation, reverse}
    return sorted(places | {(each, not swapped) for each, swapped in places if each in both_ways})


class Giveaways:
    """It lists the edges that would give links away: in their relation, its reverse and its echoes."""

    def __init__(self, types: GraphTypes) -> None:
        places = [_places_of(types, relation) for relation in range(len(types.relations))]
        self._counts = np.array([len(each) for each in places])
        self._ends = self._counts.cumsum()
        self._relations, self._swapped = np.array([place for each in places for place in each]).T

    def of(self, links: np.ndarray) -> np.ndarray:
        """[any, 3]: source, destination and relation. Some may be listed twice, or not be in the graph."""
        relations = links[:, 2] if links.shape[1] > 2 else np.zeros(len(links), int)
        counts = self._counts[relations]
        rows = np.arange(len(links)).repeat(counts)
        places = np.arange(len(rows)) + (self._ends[relations] - counts.cumsum())[rows]
        swapped = self._swapped[places]
        return np.stack([links[rows, swapped], links[rows, 1 - swapped], self._relations[places]], axis=1)


def hidden_among(nodes: np.ndarray, counts: np.ndarray, edges: Arrays, hidden: np.ndarray) -> np.ndarray:
    """Finds the places of the drawn edges that are `hidden`, which are as `Giveaways` lists them."""
    ends, places = np.unique(hidden[:, :2], return_inverse=True)
    sources, destinations = places.reshape(-1, 2).T
    codes = destinations * len(ends) + sources
    rows, neighbours = np.repeat(np.arange(len(nodes)), counts), edges["neighbours"]
    suspects = np.flatnonzero(np.isin(nodes, ends)[rows])
    suspects = suspects[np.isin(neighbours[suspects], ends)]
    drawn = np.searchsorted(ends, nodes[rows[suspects]]) * len(ends) + np.searchsorted(
        ends, neighbours[suspects]
    )
    if "relations" in edges:
        codes = codes + hidden[:, 2] * len(ends) ** 2
        drawn = drawn + edges["relations"][suspects].astype(np.int64) * len(ends) ** 2
    return suspects[np.isin(drawn, codes)]


_INDICES = [numba.types.Array(each, 1, "C", readonly=True) for each in (numba.int32, numba.int64)]
_RELATIONS = [numba.types.Array(each, 1, "C", readonly=True) for each in (numba.uint8, numba.uint16)]
_RELATION_BITS = 16


@compiled_now([numba.void(a, b, IDS, IDS, IDS, IDS, numba.int64[::1]) for a in _INDICES for b in _RELATIONS])
def _count_stored(
    indices: Any, relations: Any, starts: Any, stops: Any, codes: Any, ends: Any, found: Any
) -> None:
    first = 0
    for row in range(len(starts)):
        sought = codes[first : ends[row]]
        for edge in range(starts[row], stops[row]):
            code = (np.int64(indices[edge]) << _RELATION_BITS) + (relations[edge] if len(relations) else 0)
            place = np.searchsorted(sought, code)
            found[row] += place < len(sought) and sought[place] == code
        first = ends[row]


def stored_among(
    indptr: np.ndarray,
    indices: np.ndarray,
    first_node: int,
    pairs: np.ndarray,
    relations: np.ndarray | None = None,
) -> np.ndarray:
    """Counts, for each destination in `pairs`, the part's edges that come from one of its sources there.

    Each pair is a destination, a source and, where the edges have `relations`, one of those. They ascend.
    A hub's edges are read once, and not copied.
    """
    nodes, sizes = np.unique(pairs[:, 0], return_counts=True)
    rows, found = nodes - first_node, np.zeros(len(nodes), np.int64)
    codes = (pairs[:, 1].astype(np.int64) << _RELATION_BITS) + (0 if relations is None else pairs[:, 2])
    arrays = indptr[rows], indptr[rows + 1], codes, sizes.cumsum()
    relations = np.empty(0, np.uint8) if relations is None else relations
    _count_stored(indices, relations, *(each.astype(np.int64) for each in arrays), found)
    return found
