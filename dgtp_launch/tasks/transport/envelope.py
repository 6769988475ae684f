"""A message as it crosses the network: its sealed size, and then its bytes in sealed records.

Each record is sealed or opened into the room that the one before it has left in the same buffer. That takes
no second buffer and no copy, and writes to memory that the cache still holds.

A brief message is one record, whose tag also vouches for its size. So small a size is safe to use unchecked.
"""

import struct

import numpy as np

from dgtp_launch.tasks.transport.seal import TAG_BYTES, ForgedError, Seal

_RECORD_BYTES = 256 * 1024
_ALIGNMENT = 64
_BRIEF_BYTES = 32 * 1024
_BRIEF_SIZE = struct.Struct(">Q")  # comes first, unsealed; 0 for any other message
_CLEAR = _BRIEF_SIZE.size
_SIZE = struct.Struct(
    f">Q{_ALIGNMENT - _CLEAR - TAG_BYTES - 8}x"
)  # padded, so that plain arrays stay aligned
_START = _CLEAR + _SIZE.size + TAG_BYTES


def _tags_bytes(size_bytes: int) -> int:
    return -(-size_bytes // _RECORD_BYTES) * TAG_BYTES


class Envelope:
    """For one direction of a connection. Without encryption, only the size is sealed."""

    def __init__(self, seal: Seal, encrypt: bool) -> None:
        self._seal = seal
        self._encrypt = encrypt
        self._brief_bytes = _BRIEF_BYTES if encrypt else 0

    def wire_bytes(self, size_bytes: int) -> int:
        if size_bytes <= self._brief_bytes:
            return _CLEAR + size_bytes + TAG_BYTES
        return _START + size_bytes + (_tags_bytes(size_bytes) if self._encrypt else 0)

    def draft_offset(self, size_bytes: int) -> int:
        """Where in its buffer the sender writes a message, which is never empty."""
        if size_bytes <= self._brief_bytes:
            return (size_bytes + 2 * _ALIGNMENT) & -_ALIGNMENT
        room = min(size_bytes, _RECORD_BYTES) + _tags_bytes(size_bytes) if self._encrypt else 0
        return _START + -(-room // _ALIGNMENT) * _ALIGNMENT

    def close(self, buffer: np.ndarray, size_bytes: int) -> np.ndarray:
        """The bytes to send, at the start of the buffer. The draft is overwritten."""
        memory, offset = buffer.data, self.draft_offset(size_bytes)
        if size_bytes <= self._brief_bytes:
            _BRIEF_SIZE.pack_into(memory, 0, size_bytes)
            end = _CLEAR + size_bytes + TAG_BYTES
            self._seal.seal_into(memory[offset : offset + size_bytes], memory[_CLEAR:end], memory[:_CLEAR])
            return buffer[:end]
        _BRIEF_SIZE.pack_into(memory, 0, 0)
        self._seal.seal_into(memoryview(_SIZE.pack(size_bytes)), memory[_CLEAR:_START])
        if self._encrypt:
            at, plain = _START, memory[offset : offset + size_bytes]
            for start in range(0, size_bytes, _RECORD_BYTES):
                record = plain[start : start + _RECORD_BYTES]
                self._seal.seal_into(record, memory[at : (at := at + len(record) + TAG_BYTES)])
        return buffer[: self.wire_bytes(size_bytes)]

    def open_size(self, head: np.ndarray) -> int:
        size_bytes: int = _BRIEF_SIZE.unpack_from(head.data)[0]
        if size_bytes > self._brief_bytes:
            raise ForgedError
        return size_bytes or int(_SIZE.unpack(self._seal.open(head.data[_CLEAR:_START]))[0])

    def arrival_offset(self, size_bytes: int) -> int:
        """Where in its buffer the receiver may put what arrives, to open it into that same buffer."""
        return min(size_bytes, _RECORD_BYTES) if self._encrypt else 0

    def open(self, arrived: np.ndarray, buffer: np.ndarray, size_bytes: int) -> np.ndarray:
        """The message, within `buffer`. `arrived` lies outside that, or at the arrival offset."""
        if size_bytes <= self._brief_bytes:
            sealed, message = arrived.data, buffer[:size_bytes]
            self._seal.open_into(
                sealed[_CLEAR : _CLEAR + size_bytes + TAG_BYTES], message.data, sealed[:_CLEAR]
            )
            return message
        if not self._encrypt:
            message = buffer[_START : _START + size_bytes]
            if not np.may_share_memory(arrived, buffer):
                message[:] = arrived[_START : _START + size_bytes]
            return message
        at, sealed, plain = _START, arrived.data, buffer.data[:size_bytes]
        for start in range(0, size_bytes, _RECORD_BYTES):
            record = plain[start : start + _RECORD_BYTES]
            self._seal.open_into(sealed[at : (at := at + len(record) + TAG_BYTES)], record)
        return buffer[:size_bytes]
