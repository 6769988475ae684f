"""Lossless compression of the feature rows that cross the network.

The numbers' first bytes are compressed together, then their second bytes, and so on. Signs and exponents
are predictable, but only once they lie apart from the mantissas.
"""

import math

import numpy as np
import zstandard

from dgtp_launch.spec.control.arrays import Arrays, Layout, read_frame, read_header
from dgtp_launch.tasks.transport.channel import ROWS, Channel

# The smallest search for repeats: it finds runs of zeros, and the rest of the gain is Huffman coding.
_PARAMETERS = zstandard.ZstdCompressionParameters(
    strategy=zstandard.STRATEGY_FAST, window_log=17, hash_log=6, chain_log=6, search_log=1, min_match=7
)
# Below this, the frames' headers and tables take most of the gain.
_LEAST_BYTES = 4096
_BEFORE = "before the compressed rows"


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
    """Carries a message over another channel, with its rows compressed. One with few rows passes as it is."""

    def __init__(self, carrier: Channel, slots: int) -> None:
        super().__init__(carrier.peer, slots)
        self._carrier = carrier
        self._passes = False
        self._out = np.empty(0, np.uint8)
        self._in = [np.empty(0, np.uint8)] * slots

    @property
    def needs_thread(self) -> bool:
        return self._carrier.needs_thread

    def draft(self, iteration: int, layout: Layout) -> Arrays:
        dtype, shape = layout.get(ROWS, (np.dtype(np.uint8), (0,)))
        self._passes = dtype.itemsize * math.prod(shape) < _LEAST_BYTES
        return self._carrier.draft(iteration, layout) if self._passes else super().draft(iteration, layout)

    def send_draft(self) -> None:
        if self._passes:
            self._carrier.send_draft()
        else:
            super().send_draft()

    def _outgoing(self, slot: int, size_bytes: int) -> np.ndarray:
        if size_bytes > len(self._out):
            self._out = np.empty(2 * size_bytes, np.uint8)  # untouched pages cost nothing
        return self._out

    def _transmit(self, slot: int, size_bytes: int) -> None:
        message = self._out[:size_bytes]
        iteration, frame = read_header(message).iteration, read_frame(message)
        rows, start = frame.views(message)[ROWS], frame.offsets[ROWS]
        planes = {str(byte): plane for byte, plane in enumerate(compress_rows(rows))}
        self._carrier.send(
            iteration, {_BEFORE: message[:start], "after": message[start + rows.nbytes :], **planes}
        )

    def _incoming(self, slot: int) -> np.ndarray:
        carried = self._carrier._incoming(slot)
        if _BEFORE not in (frame := read_frame(carried)).offsets:
            return carried
        before, after, *frames = frame.views(carried).values()
        size_bytes = read_header(before).size_bytes
        if size_bytes > len(self._in[slot]):
            self._in[slot] = np.empty(2 * size_bytes, np.uint8)
        message, rows_end = self._in[slot], size_bytes - len(after)
        message[: len(before)], message[rows_end:size_bytes] = before, after
        _expand_rows(frames, message[len(before) : rows_end])
        return message
