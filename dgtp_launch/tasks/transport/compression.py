"""Lossless compression of the feature rows and node numbers that cross the network.

The numbers' first bytes are compressed together, then their second bytes, and so on. Signs and exponents
are predictable, but only once they lie apart from the mantissas. So are the upper bytes of node numbers.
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
_HEADER = "header of the compressed message"


def compress_rows(rows: np.ndarray) -> list[np.ndarray]:
    """A zstd frame for each byte of the rows' type."""
    compressor = zstandard.ZstdCompressor(compression_params=_PARAMETERS)
    planes = rows.reshape(-1).view(np.uint8).reshape(-1, rows.itemsize).T
    return [np.frombuffer(compressor.compress(plane.copy().data), np.uint8) for plane in planes]


def _expand(frames: list[np.ndarray], target_bytes: np.ndarray) -> None:
    decompressor = zstandard.ZstdDecompressor()
    for byte, frame in enumerate(frames):
        target_bytes[byte :: len(frames)] = np.frombuffer(decompressor.decompress(frame.data), np.uint8)


def _is_compressed(name: str, dtype: np.dtype, shape: tuple[int, ...]) -> bool:
    return (name == ROWS or dtype.kind in "iu") and dtype.itemsize * math.prod(shape) >= _LEAST_BYTES


class CompressedChannel(Channel):
    """Carries a message over another channel, with its rows and integers compressed, unless they are few."""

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
        self._passes = not any(_is_compressed(name, *each) for name, each in layout.items())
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
        frame = read_frame(message)
        pieces = {_HEADER: message[: min(frame.offsets.values())]}
        for number, (name, array) in enumerate(frame.views(message).items()):
            if _is_compressed(name, array.dtype, array.shape):
                pieces |= {f"{number}/{byte}": plane for byte, plane in enumerate(compress_rows(array))}
            else:
                pieces[str(number)] = array
        self._carrier.send(read_header(message).iteration, pieces)

    def _incoming(self, slot: int) -> np.ndarray:
        carried = self._carrier._incoming(slot)
        if _HEADER not in (frame := read_frame(carried)).offsets:
            return carried
        header, *rest = frame.views(carried).values()
        size_bytes, pieces = read_header(header).size_bytes, iter(rest)
        if size_bytes > len(self._in[slot]):
            self._in[slot] = np.empty(2 * size_bytes, np.uint8)
        message = self._in[slot]
        message[: len(header)] = header
        for name, array in read_frame(message).views(message).items():
            if _is_compressed(name, array.dtype, array.shape):
                _expand([next(pieces) for _ in range(array.itemsize)], array.reshape(-1).view(np.uint8))
            else:
                array[...] = next(pieces)
        return message
