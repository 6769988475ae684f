"""A leg that is profiled goes on into training, and ends early only if the plan changes something.

Where little training is left, the tasks wait for the plan, which would otherwise come too late to be of use.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from enum import Enum, auto
from typing import Protocol

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.run.legs.ledger import Ledger
from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.spec.control.events import TaskAccount
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.control.orders import GiveAccount, GoOn
from dgtp_launch.spec.progress import Bar, Progress

# Training goes on during the search if it will last this many times as long as that may.
_SEARCHES_LEFT = 2


class Planning(Protocol):
    """It makes a plan from a profile, in the background."""

    @property
    def has_begun(self) -> bool: ...

    def begin(self, profiled: Recording, accounts: dict[str, TaskAccount]) -> None: ...

    def keeps_the_leg(self) -> bool | None:
        """Returns None until the plan is made."""


class StageBar(Bar, ExitStack):
    """One leg's progress, shown under the name of the stage that it is in."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._progress, self._bar = progress, Bar()
        self._done = self._done_before = 0.0

    def show(self, label: str, total: float | None) -> None:
        self.close()
        self._bar, self._done_before = self.enter_context(self._progress.bar(label, total)), self._done

    def update(self, done: float, detail: str = "") -> None:
        self._done = done
        self._bar.update(done - self._done_before, detail)


class Phase(Enum):
    MEASURING = auto()
    ACCOUNTING = auto()
    """The tasks have been asked for what they measured."""
    SEARCHING = auto()
    KEPT = auto()
    """The plan leaves everything as it is, so the leg goes on."""
    MOVING = auto()
    """The leg is to end, and the next follows the plan."""


class Profiling:
    """It follows a leg from its first iteration until the plan has decided whether it goes on."""

    def __init__(
        self,
        recording: Recording,
        ledger: Ledger,
        planning: Planning,
        bar: StageBar,
        on_kept: Callable[[], None],
    ) -> None:
        self._recording, self._leg, self._ledger = recording, recording.leg, ledger
        self._planning, self._bar, self._on_kept = planning, bar, on_kept
        self._accounts: dict[str, TaskAccount] = {}
        self._goes_on = self._leg.halt is None
        self.phase = Phase.SEARCHING if planning.has_begun else Phase.MEASURING

    @property
    def is_halted(self) -> bool:
        return not self._goes_on and self._ledger.heard_iterations == self._leg.halt

    def hear(self, event: Event) -> None:
        if isinstance(event, TaskAccount) and self.phase is Phase.ACCOUNTING:
            self._accounts[event.task] = event

    def advance(self, tell: Tell) -> None:
        if self.phase in (Phase.MEASURING, Phase.ACCOUNTING):
            self._take_profile(tell)
        elif self.phase is Phase.SEARCHING and (is_kept := self._planning.keeps_the_leg()) is not None:
            self.phase = Phase.KEPT if is_kept else Phase.MOVING
            if is_kept:
                self._keep_going(tell)

    def _take_profile(self, tell: Tell) -> None:
        leg, recording = self._leg, self._recording
        if leg.halt is None:
            return
        length, done = leg.halt - leg.start, len(recording.update_times)
        seconds_left = (recording.seconds_per_iteration() or 0) * (leg.stop - leg.halt)
        if (
            not self._goes_on
            and 2 * done >= length
            and seconds_left > _SEARCHES_LEFT * leg.job.search_seconds
        ):
            self._go_on(tell)
        # Either shows that every task has finished the last profiled iteration, and has measured it.
        if self.phase is Phase.MEASURING and (done > length or self._ledger.saved_iterations >= leg.halt):
            self.phase = Phase.ACCOUNTING
            for task in leg.placement:
                tell(GiveAccount(to=task))
        if len(self._accounts) == len(leg.placement):
            self.phase = Phase.SEARCHING
            self._planning.begin(recording.first(length), self._accounts)
            if self._goes_on:
                self._bar.show("Training", recording.iterations_left)
            else:
                self._bar.show("Searching for a placement", None)

    def _keep_going(self, tell: Tell) -> None:
        if not self._goes_on:
            self._recording.resume(time.time())
            self._bar.show("Training", self._recording.iterations_left)
            self._go_on(tell)
        self._recording.measure_anew()
        self._on_kept()

    def _go_on(self, tell: Tell) -> None:
        self._goes_on = True
        tell(GoOn(to="ps-0"))
