"""The launcher's own log: all that it told the user, and what it did besides, with the times."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path

from dgtp_launch.spec.progress import Bar, Progress


class _File(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by whatever else needs it."""


class LoggedProgress(Progress):
    """Lines wait in memory until the run has a folder."""

    def __init__(self, shown: Progress) -> None:
        self._shown = shown
        self._waiting = MemoryHandler(capacity=1)
        self.log = logging.Logger("dgtp_launch")  # not the shared one: a program may have several runs
        self.log.addHandler(self._waiting)

    def write_to(self, path: Path) -> None:
        file = _File(path, encoding="utf-8", errors="backslashreplace")
        file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._waiting.setTarget(file)
        self._waiting.flush()

    def __enter__(self) -> "LoggedProgress":
        return self

    def __exit__(self, *_: object) -> None:
        file = self._waiting.target
        self._waiting.close()
        with suppress(OSError):
            if file:
                file.close()

    def note(self, text: str) -> None:
        self.log.info("%s", text)
        self._shown.note(text)

    @contextmanager
    def bar(self, label: str, total: float | None = None) -> Iterator[Bar]:
        self.log.info("%s...", label)
        started = time.monotonic()
        with self._shown.bar(label, total) as bar:
            yield bar
        self.log.info("%s took %.2f s", label, time.monotonic() - started)
