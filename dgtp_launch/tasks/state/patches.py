"""Gradients and parameters travel without the blocks that the receiver knows: zeros, or what is unchanged.

A relational model has such blocks for each relation that does not lead to the nodes that it predicts.
"""

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays

_BLOCK, _SENT_BLOCKS = 1024, "sent blocks"
# To save less is not worth the copies.
_MOST_SENT_SHARE = 0.875


def _blocks(vector: np.ndarray) -> np.ndarray:
    return vector[: len(vector) - len(vector) % _BLOCK].reshape(-1, _BLOCK)


def as_patch(name: str, vector: np.ndarray, known: np.ndarray | None = None) -> Arrays:
    """Returns a message that turns `known`, or else zeros, into `vector`."""
    blocks = _blocks(vector)
    is_sent = (blocks != (0 if known is None else _blocks(known))).any(axis=1)
    if np.count_nonzero(is_sent) >= _MOST_SENT_SHARE * len(blocks):
        return {name: vector}
    return {name: np.append(blocks[is_sent], vector[blocks.size :]), _SENT_BLOCKS: is_sent}


def patched(name: str, message: Arrays, known: np.ndarray) -> np.ndarray:
    """Changes `known` in place, and returns it."""
    values, blocks = message[name], _blocks(known)
    if (is_sent := message.get(_SENT_BLOCKS)) is None:
        known[:] = values
    else:
        blocks[is_sent] = _blocks(values)
        known[blocks.size :] = values[_blocks(values).size :]
    return known


def among_zeros(name: str, message: Arrays, length: int) -> np.ndarray:
    """Returns the vector that was sent as a patch of zeros. A whole one is not copied."""
    values = message[name]
    return patched(name, message, np.zeros(length, values.dtype)) if _SENT_BLOCKS in message else values
