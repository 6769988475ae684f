"""The first plan is made on a thread of its own, while the leg that was profiled is still running."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.placement.arrangement import Arrangement
from dgtp_launch.run.placement.placer import Placer
from dgtp_launch.spec.control.events import TaskAccount
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.planning.plan import Plan, Prediction
from dgtp_launch.spec.planning.profile import Profile
from dgtp_launch.spec.progress import Progress

# Larger caches start cold and in new tasks, so they must gain this share.
_LEAST_GAIN_FROM_CACHES = 0.05


class Found(NamedTuple):
    """What came of planning."""

    plan: Plan | None = None
    shortage: str = ""
    """Why no plan is within the hosts' limits."""
    staying: Prediction | None = None
    """Without a plan: what to expect of the tasks where they are."""


def search(placer: Placer, profile: Profile, now: Arrangement, progress: Progress) -> Found:
    """The job has just run on these hosts, so it is not refused for what the profile measured."""
    try:
        return Found(placer.plan(profile, progress))
    except InputError as shortage:
        with suppress(InputError):
            return Found(None, str(shortage), placer.predict(profile, now))
        return Found(None, str(shortage))


def _without_needless_change(plan: Plan, placer: Placer, profile: Profile, now: Arrangement) -> Plan:
    """A plan that differs only in having larger caches keeps the present ones, unless they gain enough."""
    planned = Arrangement.of(plan)
    has_room = all(new >= old for new, old in zip(planned.cache_bytes, now.cache_bytes, strict=True))
    if planned == now or planned._replace(cache_bytes=now.cache_bytes) != now or not has_room:
        return plan
    staying = placer.predict(profile, now)
    if (
        plan.prediction.seconds_with_validation
        < (1 - _LEAST_GAIN_FROM_CACHES) * staying.seconds_with_validation
    ):
        return plan
    return plan.model_copy(update={"cache_bytes": now.cache_bytes, "prediction": staying})


class FirstPlan:
    def __init__(
        self,
        placer: Placer,
        now: Arrangement,
        profile_of: Callable[[Recording, dict[str, TaskAccount]], Profile | None],
        adopt: Callable[[Found], None],
    ) -> None:
        """`profile_of` and `adopt` are called once each, on the launcher's main thread."""
        self._placer, self._now, self._profile_of, self._adopt = placer, now, profile_of, adopt
        self._found: Future[Found] = Future()
        self._is_adopted = self.has_begun = False

    def begin(self, profiled: Recording, accounts: dict[str, TaskAccount]) -> None:
        self.has_begun = True
        if profile := self._profile_of(profiled, accounts):  # a daemon, so that Ctrl-C does not wait for it
            threading.Thread(target=self._search, args=(profile,), daemon=True).start()
        else:
            self._found.set_result(Found())

    def keeps_the_leg(self) -> bool | None:
        if not self._found.done():
            return None
        plan = self.finish().plan
        return not plan or Arrangement.of(plan) == self._now

    def finish(self) -> Found:
        """Waits for the plan, and has it adopted."""
        found = self._found.result()
        if not self._is_adopted:
            self._is_adopted = True
            self._adopt(found)
        return found

    def _search(self, profile: Profile) -> None:
        try:
            found = search(self._placer, profile, self._now, Progress())
            plan = found.plan and _without_needless_change(found.plan, self._placer, profile, self._now)
            self._found.set_result(found._replace(plan=plan))
        except Exception as error:
            self._found.set_exception(error)
