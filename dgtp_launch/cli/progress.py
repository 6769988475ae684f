"""Progress on stderr: live bars on a terminal, plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import rich.progress
from rich.console import Console
from rich.table import Column

from dgtp_launch.spec.files.units import format_seconds
from dgtp_launch.spec.progress import Bar, Progress

_PLAIN_LINE_SECONDS = 5
_NOTEWORTHY_SECONDS = 1


class _PlainBar(Bar):
    def __init__(self, progress: Progress, label: str, total: float | None) -> None:
        self._progress = progress
        self._label = label
        self._total = total
        self._started = self._printed = time.monotonic()

    def update(self, done: float, detail: str = "") -> None:
        if (now := time.monotonic()) - self._printed < _PLAIN_LINE_SECONDS:
            return
        self._printed = now
        words = [detail]
        if self._total and done >= self._total / 100:  # before that, an estimate is mostly start-up
            left = format_seconds((now - self._started) * max(self._total / done - 1, 0))
            words = [f"{done / self._total:.0%}", detail, f"{left} left"]
        self._progress.note(f"{self._label}: {', '.join(filter(None, words))}")


class PlainProgress(Progress):
    def note(self, text: str) -> None:
        with suppress(OSError):  # a lost terminal or a closed pipe must not end the run
            print(text, file=sys.stderr, flush=True)

    @contextmanager
    def bar(self, label: str, total: float | None = None) -> Iterator[Bar]:
        self.note(f"{label}...")
        yield _PlainBar(self, label, total)


class _LiveBar(Bar):
    def __init__(self, display: rich.progress.Progress, task: rich.progress.TaskID) -> None:
        self._display = display
        self._task = task

    def update(self, done: float, detail: str = "") -> None:
        self._display.update(self._task, completed=done, detail=detail)


class LiveProgress(Progress):
    def __init__(self, console: Console) -> None:
        self._console = console
        self._display = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", style="bold", markup=False),
            rich.progress.BarColumn(bar_width=12),
            rich.progress.TimeRemainingColumn(compact=True),
            rich.progress.TextColumn(
                "{task.fields[detail]}", markup=False, table_column=Column(no_wrap=False)
            ),
            console=console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def note(self, text: str, style: str | None = None) -> None:
        with suppress(OSError):
            self._console.print(text, style=style, markup=False, highlight=False, emoji=False, soft_wrap=True)

    @contextmanager
    def bar(self, label: str, total: float | None = None) -> Iterator[Bar]:
        started, task = time.monotonic(), self._display.add_task(label, total=total, detail="")
        with suppress(OSError):
            self._display.start()
        try:
            yield _LiveBar(self._display, task)
        finally:
            self._display.remove_task(task)
            if not self._display.tasks:
                with suppress(OSError):
                    self._display.stop()
        if (seconds := time.monotonic() - started) >= _NOTEWORTHY_SECONDS:
            self.note(f"{label}: {format_seconds(seconds)}", style="dim")


def terminal_progress() -> Progress:
    console = Console(stderr=True)
    return LiveProgress(console) if console.is_terminal and not console.is_dumb_terminal else PlainProgress()
