"""Control messages over a byte stream: a JSON object and, after it, optional raw bytes."""

import json
import os
import queue
import struct
import threading
import time

from dgtp_launch.spec.control.message import Message

GREETING = b"\ndgtp-launch agent\n"
"""Ends whatever a login script printed."""
PULSE_SECONDS = 1.0

_LENGTHS = struct.Struct(">IQ")


class Wire:
    """Sending never blocks, so a frozen peer cannot freeze its sender. The caller owns the descriptors."""

    def __init__(self, read_fd: int, write_fd: int) -> None:
        self._read_fd = read_fd
        self._write_fd = write_fd
        self._outbox: queue.SimpleQueue[tuple[bytes, bytes] | None] = queue.SimpleQueue()
        self._last_heard = time.monotonic()
        self._writer = threading.Thread(target=self._write_all, daemon=True)
        self._writer.start()

    @property
    def silent_seconds(self) -> float:
        """Any byte counts as a sign of life, so a long message on a slow link is not silence."""
        return time.monotonic() - self._last_heard

    def send(self, message: Message) -> None:
        text = json.dumps({"type": type(message).__name__, **message.model_dump()}).encode()
        self._outbox.put((_LENGTHS.pack(len(text), len(message.blob)) + text, message.blob))

    def receive(self) -> Message:
        """Raises EOFError when the peer has gone."""
        text_bytes, blob_bytes = _LENGTHS.unpack(self._read(_LENGTHS.size))
        fields = json.loads(self._read(text_bytes)) | {"blob": self._read(blob_bytes)}
        return Message.by_name[fields.pop("type")].model_validate(fields)

    def skip_to_greeting(self) -> None:
        seen = b""
        while seen != GREETING:
            seen = (seen + self._read(1))[-len(GREETING) :]

    def finish(self, seconds: float) -> None:
        """Send what is queued, for that long at most, and nothing after it."""
        self._outbox.put(None)
        self._writer.join(seconds)

    def _read(self, size: int) -> bytearray:
        buffer = bytearray(size)
        rest = memoryview(buffer)
        while rest:
            try:
                count = os.readv(self._read_fd, [rest])
            except ConnectionError:
                count = 0
            if count == 0:
                raise EOFError
            self._last_heard = time.monotonic()
            rest = rest[count:]
        return buffer

    def _write_all(self) -> None:
        try:
            while (pieces := self._outbox.get()) is not None:
                for piece in pieces:
                    rest = memoryview(piece)
                    while rest:
                        rest = rest[os.write(self._write_fd, rest) :]
        except OSError:
            return  # the reading side reports the lost peer
