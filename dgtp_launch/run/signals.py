"""Signals to the launcher. During training the first asks for a checkpoint; any other stops at once."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dgtp_launch.spec.errors import Interrupted


class Signals:
    def __init__(self) -> None:
        self._received: int | None = None
        self._patient = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
            for number in (signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])):
                self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @property
    def stop_requested(self) -> bool:
        return self._received is not None

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """A first signal within the block takes effect at its end."""
        self._patient = True
        try:
            yield
        finally:
            self._patient = False
        self.check()

    def check(self) -> None:
        if self._received is not None:
            raise Interrupted(f"Stopped by {signal.Signals(self._received).name}.", self._received)

    def _handle(self, number: int, _: object) -> None:
        repeated = self._received is not None
        if repeated and number == signal.SIGHUP:  # a closing terminal and its shell each send one
            return
        self._received = number
        if repeated or not self._patient:
            self.check()
