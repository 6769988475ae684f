"""Following a leg of training: the progress bar, and when to checkpoint or stop."""

import time
from collections import deque
from collections.abc import Callable
from enum import Enum, auto

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.run.legs.ledger import Ledger
from dgtp_launch.run.legs.profiling import Phase, Profiling
from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.events import Updated
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.control.orders import TakeSnapshot
from dgtp_launch.spec.progress import Bar

Pause = Callable[[Recording], bool]
"""Whether the leg should end early, at a checkpoint."""


class LegState(Enum):
    RUNNING = auto()
    """Towards the leg's last iteration."""
    STOPPING = auto()
    """It ends early, once the iterations that were done when that was decided are saved."""
    FINISHED = auto()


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
        self._state, self._goal = LegState.RUNNING, self._leg.stop

    def hear(self, event: Event, tell: Tell) -> None:
        self._ledger.hear(event, tell)
        if self._profiling:
            self._profiling.hear(event)
        if isinstance(event, Updated):
            self._recent.append(event)
            self._bar.update(len(self._recording.update_times), self._detail())

    def is_finished(self, tell: Tell) -> bool:
        ledger, profiling = self._ledger, self._profiling
        if profiling and self._state is LegState.RUNNING:
            profiling.advance(tell)
        must_stop = self._pause(self._recording) or (profiling and profiling.phase is Phase.MOVING)
        if must_stop and self._state is LegState.RUNNING:
            self._state, self._goal = LegState.STOPPING, ledger.heard_iterations
        is_due = (
            self._state is LegState.STOPPING
            or time.monotonic() - ledger.keeper.saved_at > self._leg.job.checkpoint_seconds
        )
        ledger.advance(tell, hurry=is_due or bool(profiling and profiling.is_halted))
        if not ledger.iterations_left or ledger.saved_iterations >= self._goal:
            self._state = LegState.FINISHED
        elif is_due and self._asked_after != ledger.keeper.saved_at:
            self._asked_after = ledger.keeper.saved_at
            tell(TakeSnapshot(to="worker-0"))
        return self._state is LegState.FINISHED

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
        # Training runs ahead of a slow validation, which the checkpoint and the epoch's own line wait for.
        lag = self._ledger.lag((last.iteration + 1) // self._leg.schedule.iterations_per_epoch)
        return ", ".join([*words, lag] if lag else words)
