"""Progress in a Jupyter notebook, as one output that is drawn again. It needs no widgets."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

from dgtp_launch.spec.progress import Bar, Progress

_REDRAW_SECONDS = 0.25


def usual_progress() -> Progress:
    """Outside a notebook, the API shows nothing."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return NotebookProgress() if hasattr(shell, "kernel") else Progress()


class _NotebookBar(Bar):
    def __init__(self, label: str, total: float | None, progress: "NotebookProgress") -> None:
        self._label, self._total, self._progress = label, total, progress
        self._done, self._detail = 0.0, ""

    def update(self, done: float, detail: str = "") -> None:
        self._done, self._detail = done, detail
        self._progress.draw(may_wait=True)

    @property
    def html(self) -> str:
        extent = f' value="{self._done:g}" max="{self._total:g}"' if self._total else ""
        return f"<div><b>{escape(self._label)}</b> <progress{extent}></progress> {escape(self._detail)}</div>"


class NotebookProgress(Progress):
    """The last note stays in view, and the others fold away. Warnings do not."""

    def __init__(self) -> None:
        self._notes: list[str] = []
        self._bars: list[_NotebookBar] = []
        self._output: Any = None
        self._drawn, self._lock = 0.0, threading.RLock()

    def note(self, text: str) -> None:
        self._notes.append(escape(text))
        self.draw()

    @contextmanager
    def bar(self, label: str, total: float | None = None) -> Iterator[Bar]:
        self._bars.append(bar := _NotebookBar(label, total, self))
        try:
            self.draw()
            yield bar
        finally:
            self._bars.remove(bar)
            self.draw()

    def draw(self, may_wait: bool = False) -> None:
        with self._lock:
            if may_wait and time.monotonic() - self._drawn < _REDRAW_SECONDS:
                return
            lines = [f"<div>{each}</div>" for each in self._notes if each.lstrip().startswith("Warning")]
            if self._notes:
                every = "\n".join(self._notes)
                lines.append(f"<details><summary>{self._notes[-1]}</summary><pre>{every}</pre></details>")
            body = "".join([*lines, *(each.html for each in self._bars)])
            shown = {
                "text/html": f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>',
                "text/plain": "",
            }
            if self._output:
                self._output.update(shown, raw=True)
            else:
                self._output = sys.modules["IPython"].display.display(shown, raw=True, display_id=True)
            self._drawn = time.monotonic()
