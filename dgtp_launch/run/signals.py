"""Signals to the launcher. During training the first asks for a checkpoint; a second Ctrl-C stops at once."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dgtp_launch.cluster.slurm.allocation import job_id
from dgtp_launch.spec.errors import Interrupted


class Signals:
    def __init__(self) -> None:
        self._received: int | None = None
        self._patient = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM]
            numbers += [signal.SIGHUP] if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN else []  # nohup
            # A program that calls us may have a use of its own for USR2, as submitit has.
            numbers += [] if callable(signal.getsignal(signal.SIGUSR2)) else [signal.SIGUSR2]
            for number in numbers:
                self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        previous, self._previous = self._previous, {}
        for number, handler in previous.items():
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

    def relay(self, number: int) -> None:
        """From any thread: take a signal that went to the agents as if it had come here."""
        if self._received is None:
            if number in self._previous:
                signal.pthread_kill(threading.main_thread().ident or 0, number)
            else:
                self._received = number

    def check(self) -> None:
        if self._received is not None:
            raise Interrupted(f"Stopped by {signal.Signals(self._received).name}.", self._received)

    def _handle(self, number: int, _: object) -> None:
        repeated = self._received is not None
        # A closing terminal and its shell each send HUP. Slurm and a batch script each send TERM or USR2.
        if repeated and number != signal.SIGINT and (number != signal.SIGTERM or job_id()):
            return
        self._received = number
        if repeated or not self._patient:
            self.check()
