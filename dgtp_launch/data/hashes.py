"""64-bit hashes of many values at once, the same on every machine and with every NumPy.

Stored content digests and held-out edges follow from these, so their results must never change.
"""

import numpy as np

from dgtp_launch.data.arrays import row_chunks


def mix(values: np.ndarray) -> np.ndarray:
    """SplitMix64's output for each state. No two states give the same."""
    mixed = values.astype(np.uint64)
    mixed += np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    return mixed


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
    return row_hashes(original_ids)
