"""The compiled loops of `synthetic_papers`. A draw follows from its key and its number, and nothing else."""

import math

import numpy as np

from dgtp_launch.planner.jit import compiled, inner

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SHUFFLE_ROUNDS = 3


@inner
def _next(state: np.uint64) -> np.uint64:
    """SplitMix64."""
    state += _STEP
    state = (state ^ state >> np.uint64(30)) * _FACTORS[0]
    state = (state ^ state >> np.uint64(27)) * _FACTORS[1]
    return state ^ state >> np.uint64(31)


@inner
def _low_below(draw: np.uint64, bound: int) -> np.int64:
    return np.int64((draw & np.uint64(0xFFFFFFFF)) * np.uint64(bound) >> np.uint64(32))


@inner
def _high_below(draw: np.uint64, bound: int) -> np.int64:
    return _low_below(draw >> np.uint64(32), bound)


@inner
def _shuffled(place: int, count: int, bits: int, key: np.uint64) -> np.int64:
    """Each round permutes the numbers of `bits` bits. A result beyond `count` goes round again."""
    value, mask, half = np.uint64(place), np.uint64((1 << bits) - 1), np.uint64((bits + 1) // 2)
    while True:
        for _ in range(_SHUFFLE_ROUNDS):
            value = (value + key) * _FACTORS[0] & mask
            value ^= value >> half
        if value < np.uint64(count):
            return np.int64(value)


@compiled
def shuffle(places: np.ndarray, count: int, bits: int, key: np.uint64) -> None:
    """Replace each place by its image in a permutation of `range(count)`, which needs no table."""
    for index in range(len(places)):
        places[index] = _shuffled(places[index], count, bits, key)


@compiled
def draw_edges(
    pairs: np.ndarray,
    first: int,
    ranks: np.ndarray,
    communities: int,
    inside_share: float,
    nodes: int,
    bits: int,
    edge_key: np.uint64,
    id_key: np.uint64,
) -> None:
    """Fill `pairs` with the edges from number `first` on. `ranks` lists each rank once per expected edge."""
    inside_below, log_span = int(inside_share * 2**30), math.log(communities // 2 + 1)
    for row in range(len(pairs)):
        state = _next(np.uint64(first + row) * _STEP + edge_key)
        home = away = _low_below(state, communities)
        if _high_below(state, 2**30) >= inside_below:
            state = _next(state)
            distance = int(math.exp(_low_below(state, 2**30) / 2**30 * log_span))
            away += distance - (communities if home + distance >= communities else 0)
        source = destination = 0
        while source == destination:
            state = _next(state)
            source = ranks[_low_below(state, len(ranks))] * communities + home
            destination = ranks[_high_below(state, len(ranks))] * communities + away
            # Some communities lack the last rank.
            source -= communities if source >= nodes else 0
            destination -= communities if destination >= nodes else 0
        pairs[row, 0] = _shuffled(source, nodes, bits, id_key)
        pairs[row, 1] = _shuffled(destination, nodes, bits, id_key)
