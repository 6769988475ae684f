"""Random draws that follow from a key and a node alone, through a counter-based generator (SplitMix64).

No draw depends on which other nodes are in a batch, or on who makes it.
"""

from typing import Any

import numba
import numpy as np
from numba import types

from dgtp_launch.learning.compiler import IDS, compiled_now

_u32, _u64 = np.uint32, np.uint64
_GOLDEN = 0x9E3779B97F4A7C15
_OUT = types.int64[::1]
_NARROW, _NODE_BITS = (types.uint8, types.uint16), 44
_FEISTEL_ROUNDS, _LEAST_HALF_BITS = 6, 4
# A 32-bit hash for each element of a row, which vectorises where a 64-bit one would not.
_COLUMN_STEP, _FIRST_FACTOR, _SECOND_FACTOR = 0x9E3779B9, 0x7FEB352D, 0x846CA68B


@numba.njit
def _draw(key: Any, counter: Any) -> Any:
    """Number `counter` of the stream that starts at `key`. A result is a good key in its turn."""
    bits = _u64(key) + (_u64(counter) + _u64(1)) * _u64(_GOLDEN)
    bits = (bits ^ (bits >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> _u64(27))) * _u64(0x94D049BB133111EB)
    return bits ^ (bits >> _u64(31))


@numba.njit
def _below(bits: Any, bound: Any) -> Any:
    return np.int64(np.float64(np.int64(bits >> _u64(11))) * 2.0**-53 * bound)


@compiled_now(types.void(IDS, IDS, IDS, IDS, types.int64, types.uint8[::1], _OUT))
def _choose(nodes: Any, starts: Any, degrees: Any, counts: Any, key: Any, taken: Any, chosen: Any) -> None:
    """Floyd's algorithm, which makes every subset equally likely with one draw for each member."""
    end = 0
    for row in range(len(nodes)):
        degree, count, first = degrees[row], counts[row], end
        end += count
        if count == degree:
            for index in range(count):
                chosen[first + index] = starts[row] + index
            continue
        stream = _draw(key, nodes[row])
        for index in range(count):
            last = degree - count + index
            pick = _below(_draw(stream, index), last + 1)
            pick = last if taken[pick] else pick
            taken[pick] = 1
            chosen[first + index] = pick
        for index in range(first, end):
            taken[chosen[index]] = 0
            chosen[index] += starts[row]


def _ids(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.int64)


@compiled_now(
    [types.int64(IDS, IDS, types.Array(each, 1, "C", readonly=True), _OUT, _OUT) for each in _NARROW]
)
def _find_runs(starts: Any, degrees: Any, relations: Any, rows: Any, firsts: Any) -> int:
    """Counts the runs of one relation in these rows, and lists as many as there is room for."""
    found = 0
    for row in range(len(starts)):
        first, end = starts[row], starts[row] + degrees[row]
        while first < end:
            if found < len(rows):
                rows[found], firsts[found] = row, first
            found += 1
            relation, beyond = relations[first], end
            while beyond - first > 1:
                middle = (first + beyond) // 2
                first, beyond = (middle, beyond) if relations[middle] == relation else (first, middle)
            first = beyond
    return found


def _sample_runs(
    streams: np.ndarray, starts: np.ndarray, degrees: np.ndarray, fanout: int, key: int
) -> tuple[np.ndarray, np.ndarray]:
    counts = degrees if fanout < 0 else np.minimum(degrees, fanout)
    chosen = np.empty(counts.sum(), np.int64)
    _choose(streams, starts, degrees, counts, key, np.zeros(degrees.max(initial=0), np.uint8), chosen)
    return counts, chosen


def _runs(starts: np.ndarray, degrees: np.ndarray, relations: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each run of one relation in these rows: its row, its first edge and its length."""
    count = _find_runs(starts, degrees, relations, *np.empty((2, 0), np.int64))
    rows, firsts = np.empty((2, count), np.int64)
    _find_runs(starts, degrees, relations, rows, firsts)
    is_last = np.diff(rows, append=-1) != 0
    return rows, firsts, np.where(is_last, (starts + degrees)[rows], np.roll(firsts, -1)) - firsts


def sample_edges(
    indptr: np.ndarray,
    first_node: int,
    nodes: np.ndarray,
    fanout: int,
    key: int,
    relations: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `fanout` in-edges of each node and relation, uniformly and without replacement; -1 takes all.

    Returns how many each node got, and their 64-bit offsets in the part's `indices`, node after node.
    """
    nodes = _ids(nodes)
    starts = _ids(indptr.take(nodes - first_node))
    degrees = indptr.take(nodes - (first_node - 1)) - starts
    if relations is None:
        return _sample_runs(nodes, starts, degrees, fanout, key)
    rows, firsts, lengths = _runs(starts, degrees, relations)
    streams = nodes[rows] + (_ids(relations[firsts]) << _NODE_BITS)
    counts, chosen = _sample_runs(streams, firsts, lengths, fanout, key)
    return np.bincount(rows, counts, len(nodes)).astype(np.int64), chosen


@compiled_now(types.void(IDS, IDS, IDS, _OUT))
def _shorten(times: Any, firsts: Any, limits: Any, lengths: Any) -> None:
    """Each run keeps the edges that are strictly earlier than its limit."""
    for run in range(len(firsts)):
        low, high = firsts[run], firsts[run] + lengths[run]
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if times[middle] < limits[run] else (low, middle)
        lengths[run] = low - firsts[run]


def sample_earlier(
    indptr: np.ndarray,
    times: np.ndarray,
    rows: np.ndarray,
    limits: np.ndarray,
    fanout: int,
    key: int | None,
    relations: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """As `sample_edges`, for these rows of a part, among the edges before each one's limit.

    Without a `key` it takes the most recent. A uniform draw follows the limit and the number of such edges,
    since a node's number changes with what comes later.
    """
    firsts, limits = _ids(indptr.take(rows)), _ids(limits)
    lengths, owners = indptr.take(rows + 1) - firsts, None
    if relations is not None:
        owners, firsts, lengths = _runs(firsts, lengths, relations)
        limits = limits[owners]
    _shorten(times, firsts, limits, lengths)
    if key is None and fanout >= 0:
        firsts, lengths = firsts + np.maximum(lengths - fanout, 0), np.minimum(lengths, fanout)
    streams = limits ^ lengths << _NODE_BITS
    counts, chosen = _sample_runs(streams, firsts, lengths, fanout, key or 0)
    return counts if owners is None else np.bincount(owners, counts, len(rows)).astype(np.int64), chosen


@compiled_now(types.void(IDS, types.int64, types.int64, _OUT))
def _integers(counters: Any, key: Any, bound: Any, drawn: Any) -> None:
    for index in range(len(counters)):
        drawn[index] = _below(_draw(key, counters[index]), bound)


def integers(counters: np.ndarray, key: int, bound: int) -> np.ndarray:
    """For each counter, a uniform number from 0 up to `bound`."""
    _integers(_ids(counters), key, bound, drawn := np.empty(len(counters), np.int64))
    return drawn


@compiled_now(types.void(IDS, types.int64, types.float32, types.float32[:, ::1]))
def _uniform(nodes: Any, key: Any, bound: Any, rows: Any) -> None:
    for row in range(len(nodes)):
        stream = _draw(key, nodes[row])
        for column in range(rows.shape[1]):
            rows[row, column] = (_below(_draw(stream, column), 2**24) * 2.0**-23 - 1) * bound


def uniform_rows(nodes: np.ndarray, width: int, key: int, deviation: float) -> np.ndarray:
    """For each node, a `float32` row with a mean of 0."""
    _uniform(_ids(nodes), key, deviation * 3**0.5, rows := np.empty((len(nodes), width), np.float32))
    return rows


@compiled_now(types.void(_OUT, types.int64, types.int64, types.int64))
def _permute(places: Any, key: Any, size: Any, half_bits: Any) -> None:
    """A Feistel network, applied again until the result is in range."""
    mask = (1 << half_bits) - 1
    for index in range(len(places)):
        value = places[index]
        while True:
            left, right = value >> half_bits, value & mask
            for number in range(_FEISTEL_ROUNDS):
                left, right = right, left ^ (np.int64(_draw(_draw(key, number), right)) & mask)
            value = (left << half_bits) | right
            if value < size:
                break
        places[index] = value


def shuffled(size: int, key: int, start: int, stop: int) -> np.ndarray:
    """Places `start` up to `stop` of a random order of `range(size)`, without making the rest of it."""
    places = np.arange(start, stop, dtype=np.int64)
    _permute(places, key, size, max(_LEAST_HALF_BITS, (int(size).bit_length() + 1) // 2))
    return places


@compiled_now(types.void(types.float32[:, ::1], IDS, types.int64, types.uint32))
def _drop(rows: Any, nodes: Any, key: Any, threshold: Any) -> None:
    for row in range(len(rows)):
        stream, values = _draw(key, nodes[row]), rows[row]
        low, high = _u32(stream), _u32(stream >> _u64(32))
        for column in range(len(values)):
            bits = _u32(low + _u32(column) * _u32(_COLUMN_STEP))
            bits = _u32(_u32(bits ^ (bits >> _u32(16))) * _u32(_FIRST_FACTOR)) ^ high
            bits = _u32(_u32(bits ^ (_u32(bits) >> _u32(15))) * _u32(_SECOND_FACTOR))
            values[column] = values[column] if bits >= threshold else np.float32(0)


def drop(rows: np.ndarray, nodes: np.ndarray, key: int, probability: float) -> None:
    """Zero each `float32` element with that probability, in place. Row i belongs to `nodes[i]`."""
    _drop(rows, _ids(nodes), key, int(probability * 2**32))


@compiled_now(types.void(IDS, types.int64, _OUT))
def _streams(nodes: Any, key: Any, streams: Any) -> None:
    for row in range(len(nodes)):
        streams[row] = np.int64(_draw(key, nodes[row]))


def kept(nodes: np.ndarray, width: int, key: int, probability: float, device: Any) -> Any:
    """The mask that `drop` applies, as a torch tensor made on any device."""
    import torch

    _streams(_ids(nodes), key, streams := np.empty(len(nodes), np.int64))
    stream, word = torch.from_numpy(streams).to(device)[:, None], 2**32 - 1
    bits = (stream + torch.arange(width, device=device) * _COLUMN_STEP) & word
    bits = (((bits ^ (bits >> 16)) * _FIRST_FACTOR) ^ (stream >> 32)) & word
    return ((bits ^ (bits >> 15)) * _SECOND_FACTOR) & word >= int(probability * 2**32)
