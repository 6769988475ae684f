"""Control messages over a byte stream: a JSON object and, after it, optional raw bytes."""

import json
import os
import queue
import struct
import threading
import time
from typing import TypeVar, cast

from dgtp_launch.spec.control.message import Message

GREETING = b"\ndgtp-launch agent\n"
"""Ends whatever a login script printed."""
PULSE_SECONDS = 1.0

_LENGTHS = struct.Struct(">IQ")
Kept = TypeVar("Kept", bound=Message)


def _parsed(text: bytearray, blob: bytearray) -> Message:
    fields = json.loads(text) | {"blob": blob}
    return Message.by_name[fields.pop("type")].model_validate(fields)


class Wire:
    """Sending never blocks, so a frozen peer cannot freeze its sender. The caller owns the descriptors."""

    def __init__(self, read_fd: int, write_fd: int) -> None:
        self._read_fd = read_fd
        self._write_fd = write_fd
        self._outbox: queue.SimpleQueue[tuple[bytes, bytes | bytearray] | None] = queue.SimpleQueue()
        self._last_heard = time.monotonic()
        self._writer = threading.Thread(target=self._write_all, daemon=True)
        self._writer.start()

    @property
    def silent_seconds(self) -> float:
        """Any byte counts as a sign of life, so a long message on a slow link is not silence."""
        return time.monotonic() - self._last_heard

    def send(self, message: Message) -> None:
        self._post(
            json.dumps({"type": type(message).__name__, **message.model_dump()}).encode(), message.blob
        )

    def receive(self) -> Message:
        """Raises EOFError when the peer has gone."""
        return _parsed(*self._read_parts())

    def relay(self, onward: "Wire", task: str, kept: type[Kept]) -> Kept:
        """Pass events on as that task's, without parsing them, until one of the kept type comes."""
        start, stamp = json.dumps({"type": kept.__name__})[:-1].encode(), f', "task": {json.dumps(task)}}}'
        while True:
            text, blob = self._read_parts()
            if text.startswith(start):
                return cast(Kept, _parsed(text, blob))
            onward._post(bytes(text[:-1]) + stamp.encode(), blob)  # of two equal keys, the last counts

    def skip_to_greeting(self) -> None:
        seen = b""
        while seen != GREETING:
            seen = (seen + self._read(1))[-len(GREETING) :]

    def finish(self, seconds: float) -> None:
        """Send what is queued, for that long at most, and nothing after it."""
        self._outbox.put(None)
        self._writer.join(seconds)

    def _post(self, text: bytes, blob: bytes | bytearray) -> None:
        self._outbox.put((_LENGTHS.pack(len(text), len(blob)) + text, blob))

    def _read_parts(self) -> tuple[bytearray, bytearray]:
        text_bytes, blob_bytes = _LENGTHS.unpack(self._read(_LENGTHS.size))
        return self._read(text_bytes), self._read(blob_bytes)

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
