"""Following a running leg: the progress bar, and when to checkpoint or stop."""

import time
from collections import deque

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.run.legs.ledger import Ledger
from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.signals import Signals
from dgtp_launch.spec.control.events import (
    Evaluated,
    Updated,
)
from dgtp_launch.spec.control.message import (
    Event,
)
from dgtp_launch.spec.control.orders import TakeSnapshot
from dgtp_launch.spec.progress import Bar, Progress


class LegFollower:
    def __init__(
        self, ledger: Ledger, recording: Recording, bar: Bar, signals: Signals, progress: Progress
    ) -> None:
        self._ledger = ledger
        self._recording = recording
        self._leg = recording.leg
        self._bar = bar
        self._signals = signals
        self._progress = progress
        self._test_batches = 0
        self._recent: deque[Updated] = deque(maxlen=20)
        self._asked_after: float | None = None
        self._stop_after: int | None = None

    def hear(self, event: Event, tell: Tell) -> None:
        self._recording.hear(event)
        self._ledger.hear(event, tell)
        if isinstance(event, Updated):
            self._recent.append(event)
            self._bar.update(len(self._recording.update_times), self._detail())
        elif isinstance(event, Evaluated) and self._leg.is_test:
            self._test_batches += 1
            self._bar.update(self._test_batches / self._leg.shape.workers)

    def wants_to_stop(self, tell: Tell) -> bool:
        ledger = self._ledger
        if self._leg.is_test:
            return self._signals.stop_requested
        if self._signals.stop_requested and self._stop_after is None:
            self._stop_after = ledger.saved_iterations + ledger.unsaved_iterations
            self._progress.note("Saving a checkpoint. Press Ctrl-C again to stop at once.")
        if not ledger.iterations_left or (
            self._stop_after is not None and ledger.saved_iterations >= self._stop_after
        ):
            return True
        is_due = (
            self._stop_after is not None
            or time.monotonic() - ledger.saved_at > self._leg.job.checkpoint_seconds
        )
        if is_due and self._asked_after != ledger.saved_at:
            self._asked_after = ledger.saved_at
            tell(TakeSnapshot(to="worker-0"))
        return False

    def position(self) -> str:
        if self._leg.is_test:
            return "during the test"
        done = len(self._recording.update_times)
        return f"in iteration {self._leg.start + done + 1}" if done else "while starting"

    def _detail(self) -> str:
        first, last = self._recent[0], self._recent[-1]
        epoch = last.iteration // self._leg.schedule.iterations_per_epoch
        words = [f"epoch {epoch + 1}/{self._leg.job.epochs}", f"loss {last.loss:.3f}"]
        if accuracy := next(reversed(self._ledger.history.valid_accuracies), None):
            words.append(f"valid {accuracy:.3f}")
        if (seconds := last.time - first.time) > 0:
            words.append(
                f"{(sum(event.nodes for event in self._recent) - first.nodes) / seconds:,.0f} nodes/s"
            )
        return ", ".join(words)
