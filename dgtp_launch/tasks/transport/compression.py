"""Lossless compression of the feature rows that cross the network.

The numbers' first bytes are compressed together, then their second bytes, and so on. Signs and exponents
are predictable, but only once they lie apart from the mantissas.
"""

import numpy as np
import zstandard

from dgtp_launch.tasks.transport.channel import Channel, decode, message_offsets, read_header

# The smallest search for repeats: it finds runs of zeros, and the rest of the gain is Huffman coding.
_PARAMETERS = zstandard.ZstdCompressionParameters(
    strategy=zstandard.STRATEGY_FAST, window_log=17, hash_log=6, chain_log=6, search_log=1, min_match=7
)


def compress_rows(rows: np.ndarray) -> list[np.ndarray]:
    """A zstd frame for each byte of the rows' type."""
    compressor = zstandard.ZstdCompressor(compression_params=_PARAMETERS)
    planes = rows.reshape(-1).view(np.uint8).reshape(-1, rows.itemsize).T
    return [np.frombuffer(compressor.compress(plane.copy().data), np.uint8) for plane in planes]


def _expand_rows(frames: list[np.ndarray], target_bytes: np.ndarray) -> None:
    decompressor = zstandard.ZstdDecompressor()
    for byte, frame in enumerate(frames):
        target_bytes[byte :: len(frames)] = np.frombuffer(decompressor.decompress(frame.data), np.uint8)


class CompressedChannel(Channel):
    """Carries a message over another channel, with its first array compressed if that is a matrix of rows."""

    def __init__(self, carrier: Channel, slots: int) -> None:
        super().__init__(carrier.peer, slots)
        self._carrier = carrier
        self._out = np.empty(0, np.uint8)
        self._in = [np.empty(0, np.uint8)] * slots

    def _outgoing(self, slot: int, size_bytes: int) -> np.ndarray:
        if size_bytes > len(self._out):
            self._out = np.empty(2 * size_bytes, np.uint8)  # untouched pages cost nothing
        return self._out

    def _transmit(self, slot: int, size_bytes: int) -> None:
        message = self._out[:size_bytes]
        iteration, arrays = decode(message)
        if arrays and arrays[0].ndim == 2:
            start = message_offsets([(array.dtype, array.shape) for array in arrays])[0]
            before, after = message[:start], message[start + arrays[0].nbytes :]
            self._carrier.send(iteration, before, after, *compress_rows(arrays[0]))
        else:
            self._carrier.send(iteration, message, message[:0])

    def _incoming(self, slot: int) -> np.ndarray:
        before, after, *frames = self._carrier.read(slot).arrays
        size_bytes = read_header(before)[0]
        if size_bytes > len(self._in[slot]):
            self._in[slot] = np.empty(2 * size_bytes, np.uint8)
        message, rows_end = self._in[slot], size_bytes - len(after)
        message[: len(before)], message[rows_end:size_bytes] = before, after
        _expand_rows(frames, message[len(before) : rows_end])
        return message
