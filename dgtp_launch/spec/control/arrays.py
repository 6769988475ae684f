"""Named arrays in one buffer: a header that lists them, then their numbers. Reading one runs no code.

A task sends the same few kinds of message over and over, so the listing of names and types is kept apart from
the lengths, and is written and parsed once.
"""

import json
import math
import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]
Layout = dict[str, tuple[np.dtype, tuple[int, ...]]]

_ALIGNMENT = 64
_PADDING = _ALIGNMENT - 1
_FIXED = struct.Struct("=qqq")  # the whole size in bytes, the iteration, and the length of the listing
_KEPT_LISTINGS = 256


class Header(NamedTuple):
    size_bytes: int
    iteration: int


class _Listing:
    """The arrays' names, types and numbers of axes. The lengths of all those axes follow it."""

    def __init__(self, kinds: Sequence[tuple[str, np.dtype, int]]) -> None:
        self.text = json.dumps([(name, dtype.str, axes) for name, dtype, axes in kinds]).encode()
        self.entries, count = [], 0
        for name, dtype, axes in kinds:
            self.entries.append((name, dtype, slice(count, count := count + axes)))
        self.header = struct.Struct(f"{_FIXED.format}{len(self.text)}s{count}Q")
        self.start = (self.header.size + _PADDING) & ~_PADDING


_listing_of = lru_cache(_KEPT_LISTINGS)(_Listing)


@lru_cache(_KEPT_LISTINGS)
def _parse(text: bytes) -> _Listing:
    kinds = [(name, np.dtype(dtype), axes) for name, dtype, axes in json.loads(text)]
    if any(dtype.kind not in "buifc" for _, dtype, _ in kinds):
        raise ValueError("a message holds something other than numbers")
    return _Listing(kinds)


class Frame:
    """Where everything lies in a buffer."""

    __slots__ = ("_lengths", "_listing", "iteration", "size_bytes")

    def __init__(self, listing: _Listing, size_bytes: int, iteration: int, lengths: Sequence[int]) -> None:
        self._listing = listing
        self._lengths = lengths
        self.size_bytes = size_bytes
        self.iteration = iteration

    @property
    def offsets(self) -> dict[str, int]:
        offsets, offset = {}, self._listing.start
        for name, dtype, axes in self._listing.entries:
            offsets[name] = offset
            offset += (dtype.itemsize * math.prod(self._lengths[axes]) + _PADDING) & ~_PADDING
        return offsets

    def views(self, buffer: np.ndarray) -> Arrays:
        arrays, memory, offset = {}, buffer.data, self._listing.start
        for name, dtype, axes in self._listing.entries:
            arrays[name] = array = np.ndarray(self._lengths[axes], dtype, memory, offset)
            offset += (array.nbytes + _PADDING) & ~_PADDING
        return arrays

    def begin(self, buffer: np.ndarray) -> Arrays:
        """Write the header, and return the arrays to fill."""
        header, text = self._listing.header, self._listing.text
        header.pack_into(buffer.data, 0, self.size_bytes, self.iteration, len(text), text, *self._lengths)
        return self.views(buffer)


def layout_of(arrays: Mapping[str, np.ndarray]) -> Layout:
    return {name: (array.dtype, array.shape) for name, array in arrays.items()}


def frame_for(layout: Layout, iteration: int) -> Frame:
    kinds, size_bytes = [], 0
    lengths: list[int] = []
    for name, (dtype, shape) in layout.items():
        kinds.append((name, dtype, len(shape)))
        lengths += shape
        size_bytes += (dtype.itemsize * int(math.prod(shape)) + _PADDING) & ~_PADDING
    listing = _listing_of(tuple(kinds))
    return Frame(listing, listing.start + size_bytes, iteration, lengths)


def read_header(buffer: np.ndarray) -> Header:
    return Header(*_FIXED.unpack_from(buffer.data)[:2])


def read_frame(buffer: np.ndarray) -> Frame:
    memory = buffer.data
    size_bytes, iteration, text_bytes = _FIXED.unpack_from(memory)
    listing = _parse(memory[_FIXED.size : _FIXED.size + text_bytes].tobytes())
    return Frame(listing, size_bytes, iteration, listing.header.unpack_from(memory)[4:])


def pack(arrays: Mapping[str, np.ndarray]) -> memoryview:
    frame = frame_for(layout_of(arrays), 0)
    buffer = np.zeros(frame.size_bytes, np.uint8)
    for name, target in frame.begin(buffer).items():
        target[...] = arrays[name]
    return buffer.data


def unpack(packed: bytes | bytearray | memoryview) -> Arrays:
    buffer = np.frombuffer(packed, np.uint8)
    return read_frame(buffer).views(buffer)
