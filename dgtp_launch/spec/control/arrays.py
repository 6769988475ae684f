"""Named arrays in one buffer: a header that lists them, then their numbers. Reading one runs no code."""

import json
import math
import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]
Layout = dict[str, tuple[np.dtype, tuple[int, ...]]]

_ALIGNMENT = 64
_FIXED = struct.Struct("=qqq")  # the whole size in bytes, the iteration, and the length of the listing


class Header(NamedTuple):
    size_bytes: int
    iteration: int


def layout_of(arrays: Mapping[str, np.ndarray]) -> Layout:
    return {name: (array.dtype, array.shape) for name, array in arrays.items()}


def _aligned(size_bytes: int) -> int:
    return -(-size_bytes // _ALIGNMENT) * _ALIGNMENT


class Frame:
    """Where everything lies in a buffer of this layout."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        listed = [(name, dtype.str, [*map(int, shape)]) for name, (dtype, shape) in layout.items()]
        self._listing = json.dumps(listed).encode()
        self.offsets = {}
        self.size_bytes = _aligned(_FIXED.size + len(self._listing))
        for name, (dtype, shape) in layout.items():
            self.offsets[name] = self.size_bytes
            self.size_bytes += _aligned(dtype.itemsize * int(math.prod(shape)))

    def views(self, buffer: np.ndarray) -> Arrays:
        return {
            name: np.ndarray(shape, dtype, buffer.data, self.offsets[name])
            for name, (dtype, shape) in self._layout.items()
        }

    def begin(self, buffer: np.ndarray, iteration: int) -> Arrays:
        """Write the header, and return the arrays to fill."""
        header = _FIXED.pack(self.size_bytes, iteration, len(self._listing)) + self._listing
        buffer.data[: len(header)] = header
        return self.views(buffer)


def read_header(buffer: np.ndarray) -> Header:
    return Header(*_FIXED.unpack_from(buffer.data)[:2])


def read_frame(buffer: np.ndarray) -> Frame:
    listing = buffer[_FIXED.size : _FIXED.size + _FIXED.unpack_from(buffer.data)[2]].tobytes()
    layout = {name: (np.dtype(dtype), tuple(shape)) for name, dtype, shape in json.loads(listing)}
    if any(dtype.kind not in "buifc" for dtype, _ in layout.values()):
        raise ValueError("a message holds something other than numbers")
    return Frame(layout)


def pack(arrays: Mapping[str, np.ndarray]) -> memoryview:
    frame = Frame(layout_of(arrays))
    buffer = np.zeros(frame.size_bytes, np.uint8)
    for name, target in frame.begin(buffer, 0).items():
        target[...] = arrays[name]
    return buffer.data


def unpack(packed: bytes | bytearray | memoryview) -> Arrays:
    buffer = np.frombuffer(packed, np.uint8)
    return read_frame(buffer).views(buffer)
