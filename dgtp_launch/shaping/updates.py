"""Sends tc-strict's rate changes to the helper from a thread, so that nobody waits for the kernel."""

import threading

from dgtp_launch.shaping.client import Helper
from dgtp_launch.shaping.protocol import ShapingError


class RateUpdates:
    """While one batch is being applied, later ones merge: only a connection's newest rate is sent."""

    def __init__(self, helper: Helper) -> None:
        self._helper = helper
        self._changed = threading.Condition()
        self._waiting: dict[str, dict[int, float]] | None = None
        self._sending = False
        self._stopping = False
        self._error: ShapingError | None = None
        self._thread = threading.Thread(target=self._send, name="tc-rates", daemon=True)
        self._thread.start()

    def submit(self, out: dict[int, float], into: dict[int, float]) -> None:
        with self._changed:
            self._raise_earlier_error()
            self._waiting = self._waiting or {"out": {}, "in": {}}
            self._waiting["out"].update(out)
            self._waiting["in"].update(into)
            self._changed.notify_all()

    def flush(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting and not self._sending)
            self._raise_earlier_error()

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        self._thread.join()

    def _raise_earlier_error(self) -> None:
        if self._error:
            error, self._error = self._error, None
            raise error

    def _send(self) -> None:
        while True:
            with self._changed:
                self._sending = False
                self._changed.notify_all()
                while self._waiting is None and not self._stopping:
                    self._changed.wait()
                if self._waiting is None:
                    return
                batch, self._waiting, self._sending = self._waiting, None, True
            try:
                self._helper.call("rates", **batch)
            except ShapingError as error:
                self._error = error
