"""Noticing a step that hangs. The task's heartbeats go on meanwhile, so nobody else would."""

import faulthandler
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dgtp_launch.spec.control.events import Hung, Slow
from dgtp_launch.tasks.context import TaskContext

# A step is slow after the longer of these two times, and has hung after twice that.
_SILENCES, _LONGEST_STEPS = 3, 50
_POLL_SECONDS = 0.5
_PACKAGE = str(Path(__file__).parent.parent)


class Watchdog:
    def __init__(self, context: TaskContext) -> None:
        self._context = context
        self._thread = threading.get_ident()
        self._longest_seconds = context.leg.longest_step_seconds
        self._started: float | None = None
        context.spawn(self._watch)

    @contextmanager
    def step(self) -> Iterator[None]:
        if self._longest_seconds is not None and self._context.leg.model.code:
            # Code that never releases the interpreter stops the watching thread too, but not this.
            faulthandler.dump_traceback_later(2.5 * self._slow_seconds(), exit=True)
        self._started = started = time.monotonic()
        try:
            yield
        finally:
            self._started = None
            faulthandler.cancel_dump_traceback_later()
        self._longest_seconds = max(self._longest_seconds or 0, time.monotonic() - started)

    def _slow_seconds(self) -> float:
        return max(
            _SILENCES * self._context.leg.job.silence_seconds, _LONGEST_STEPS * (self._longest_seconds or 0)
        )

    def _watch(self) -> None:
        reported = None
        while True:
            time.sleep(_POLL_SECONDS)
            if (started := self._started) is None or (
                seconds := time.monotonic() - started
            ) < self._slow_seconds():
                continue
            if reported != started:
                reported = started
                self._context.control.send(Slow(seconds=seconds, stack=self._stack()))
            # With no step to compare it with, a long first one may be honest work.
            elif self._longest_seconds is not None and seconds > 2 * self._slow_seconds():
                self._context.control.send(Hung(seconds=seconds, stack=self._stack()))
                return

    def _stack(self) -> str:
        frames = traceback.extract_stack(sys._current_frames()[self._thread])
        print("A step is stuck at:\n" + "".join(frames.format()), flush=True)
        ours = [index for index, frame in enumerate(frames) if frame.filename.startswith(_PACKAGE)]
        return "".join(traceback.format_list(frames[ours[-1] :])).rstrip()
