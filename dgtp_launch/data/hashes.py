"""64-bit hashes of many values at once, the same on every machine and with every NumPy.

Stored content digests and held-out edges follow from these, so their results must never change.
"""

import json
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from dgtp_launch.data.arrays import row_chunks
from dgtp_launch.spec.data.types import GraphTypes

if TYPE_CHECKING:
    from dgtp_launch.data.text_ids import Ids


def mix(values: np.ndarray) -> np.ndarray:
    """SplitMix64's output for each state. No two states give the same."""
    mixed = values.astype(np.uint64)
    mixed += np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def signed(hashes: np.ndarray) -> np.ndarray:
    """As int64, in the same order."""
    return (hashes ^ np.uint64(1 << 63)).view(np.int64)


def pair_hashes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two arrays of hashes. Their order counts."""
    return mix(mix(first) + second)


def row_hashes(rows: np.ndarray) -> np.ndarray:
    """Of each row's bytes. Zeros at a row's end change nothing, so neither does the width of a text type."""
    hashes = np.empty(len(rows), dtype=np.uint64)
    row_bytes = rows[:1].nbytes
    factors = mix(np.arange(-(-row_bytes // 4)))
    for chunk in row_chunks(rows):
        some = np.ascontiguousarray(rows[chunk], rows.dtype.newbyteorder("<"))
        padded = np.zeros((len(some), 4 * len(factors)), dtype=np.uint8)
        padded[:, :row_bytes] = some.reshape(-1).view(np.uint8).reshape(len(some), row_bytes)
        # Words of 32 bits leave room in the products, so that changes in high bits cannot cancel.
        hashes[chunk] = mix(padded.view("<u4").astype(np.uint64) @ factors)
    return hashes


def id_hashes(original_ids: np.ndarray) -> np.ndarray:
    """Of the user's ids: what names a node, however the nodes are numbered."""
    if original_ids.dtype.kind in "iu":
        return mix(original_ids)
    if original_ids.dtype != object:
        return row_hashes(original_ids)
    # Ids of like length are padded together, so that a long one widens few others.
    hashes, sizes = (
        np.empty(len(original_ids), np.uint64),
        np.array([len(each).bit_length() for each in original_ids]),
    )
    for size in np.unique(sizes):
        hashes[sizes == size] = row_hashes(original_ids[sizes == size].astype(str))
    return hashes


def node_hashes(original_ids: "Ids", types: GraphTypes, ranges: Sequence[int]) -> np.ndarray:
    """Two types may use the same id. `ranges` bound runs of one type, in turn, as a `Partition`'s do."""
    keys = np.empty(len(original_ids), dtype=np.uint64)
    for rows in row_chunks(keys):
        keys[rows] = id_hashes(original_ids[rows])
    if len(types.node_types) > 1:
        names = row_hashes(np.array([each.name for each in types.node_types]))
        for run, (start, stop) in enumerate(pairwise(ranges)):
            keys[start:stop] = pair_hashes(names[[run % len(names)]], keys[start:stop])
    return keys


def relation_hashes(types: GraphTypes) -> np.ndarray:
    """Of their names, with those of their ends."""
    return row_hashes(np.array([json.dumps(types.triple(number)) for number in range(len(types.relations))]))
