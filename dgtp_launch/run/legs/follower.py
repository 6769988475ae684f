"""Following a leg of training: the progress bar, and when to checkpoint or stop."""

import time
from collections import deque
from collections.abc import Callable

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.run.legs.ledger import Ledger
from dgtp_launch.run.legs.profiling import Profiling
from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.events import Updated
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.control.orders import TakeSnapshot
from dgtp_launch.spec.progress import Bar

Pause = Callable[[Recording], bool]
"""Whether the leg should end early, at a checkpoint."""


class TrainingFollower:
    def __init__(
        self,
        setup: Setup,
        ledger: Ledger,
        recording: Recording,
        bar: Bar,
        pause: Pause,
        profiling: Profiling | None,
    ) -> None:
        self._objective, self._leg = setup.objective, recording.leg
        self._ledger, self._recording, self._bar, self._pause = ledger, recording, bar, pause
        self._profiling = profiling
        self._recent: deque[Updated] = deque(maxlen=20)
        self._asked_after: float | None = None
        self._stop_after: int | None = None

    def hear(self, event: Event, tell: Tell) -> None:
        self._ledger.hear(event, tell)
        if self._profiling:
            self._profiling.hear(event)
        if isinstance(event, Updated):
            self._recent.append(event)
            self._bar.update(len(self._recording.update_times), self._detail())

    def is_finished(self, tell: Tell) -> bool:
        ledger, profiling = self._ledger, self._profiling
        if profiling and self._stop_after is None:
            profiling.advance(tell)
        is_moving = profiling and profiling.is_kept is False
        if (self._pause(self._recording) or is_moving) and self._stop_after is None:
            self._stop_after = ledger.heard_iterations
        is_due = (
            self._stop_after is not None
            or time.monotonic() - ledger.keeper.saved_at > self._leg.job.checkpoint_seconds
        )
        ledger.advance(tell, hurry=is_due or bool(profiling and profiling.is_halted))
        goal = self._leg.stop if self._stop_after is None else self._stop_after
        if not ledger.iterations_left or ledger.saved_iterations >= goal:
            return True
        if is_due and self._asked_after != ledger.keeper.saved_at:
            self._asked_after = ledger.keeper.saved_at
            tell(TakeSnapshot(to="worker-0"))
        return False

    def position(self) -> str:
        done = len(self._recording.update_times)
        return f"in iteration {self._leg.start + done + 1}" if done else "while starting"

    def _detail(self) -> str:
        first, last = self._recent[0], self._recent[-1]
        epoch = last.iteration // self._leg.schedule.iterations_per_epoch
        words = [f"epoch {epoch + 1}/{self._leg.job.epochs}", f"loss {last.loss:.3f}"]
        if (score := next(reversed(self._ledger.latest.valid_scores), None)) is not None:
            words.append(f"valid {self._objective.metric.name} {score:.3f}")
        if (seconds := last.time - first.time) > 0:
            examples = sum(event.examples for event in self._recent) - first.examples
            words.append(f"{examples / seconds:,.0f} {self._objective.examples_are}/s")
        return ", ".join(words)
