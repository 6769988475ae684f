"""Where a run's tasks are at each moment: first, by the plan, and after the hosts or links have changed."""

import time
from contextlib import suppress
from enum import Enum, auto
from functools import partial

from dgtp_launch.cluster.supervision import Accounts
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.first_plan import FirstPlan, Found, search
from dgtp_launch.run.legs.drift import Drift
from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.legs.trainer import Stretch, Trainer
from dgtp_launch.run.placement.arrangement import Arrangement
from dgtp_launch.run.placement.placer import Placer
from dgtp_launch.run.placement.profile import build_profile, describes
from dgtp_launch.run.site import Site
from dgtp_launch.spec.control.events import TaskAccount
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load, save
from dgtp_launch.spec.files.units import format_seconds
from dgtp_launch.spec.planning.plan import Plan, Prediction
from dgtp_launch.spec.planning.profile import Profile

# A move must gain this share, so that the simulator's own noise makes none.
_LEAST_GAIN = 0.1
_LEAST_SECONDS_LEFT_FOR_A_HOST = 20
# A host that answers but is of no use costs a pause, so it is tried ever more rarely.
_FIRST_REFUSAL_SECONDS = 60.0


class Stage(Enum):
    """How far the run has come. A lost host does not take it back."""

    UNPLANNED = auto()
    """No search has found a plan within the hosts' limits."""
    PLANNED = auto()
    TRAINED = auto()


class Course(Enum):
    """Whether the present leg runs on, or else why it ends early."""

    STEADY = auto()
    HOST_RETURNED = auto()
    OFF_PACE = auto()


class Steering:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._stage, self._course = Stage.UNPLANNED, Course.STEADY
        self._next_admission, self._refusal_seconds = 0.0, _FIRST_REFUSAL_SECONDS
        self.profile: Profile | None = None
        self.start_over()

    def start_over(self) -> None:
        """For the hosts as they now are. The profile stays while it describes the job."""
        self.placer = Placer(self._site.setup, [each.mode for each in self._site.shaping])
        self._drift, self._has_profiled = Drift(), False
        given = self._site.given_plan
        self.plan: Plan | None = given and self.placer.adopt(given)
        self.arrangement = Arrangement.of(self.plan) if self.plan else self.placer.first()
        self.prediction: Prediction | None = self.plan.prediction if self.plan else None
        if self.profile and not describes(self.profile, self._site.setup):
            self.profile = None

    def follow_loss(self) -> None:
        """Raises if the measured tasks, which did fit the hosts, do not fit the rest."""
        self.start_over()
        if self.profile and self._stage is Stage.PLANNED:
            self.plan = self.placer.plan(self.profile)

    def reuse_profile(self, folder: RunFolder) -> None:
        with suppress(InputError):
            saved, setup = load(Profile, folder.profile), self._site.setup
            if describes(saved, setup) and [host.name for host in saved.hosts] == setup.host_names:
                self.profile = saved

    def take_profile(self, trainer: Trainer, folder: RunFolder) -> None:
        """Profiles in a leg that ends there."""
        if self._wants_profile and trainer.ledger.iterations_left:
            stretch = trainer.profile(self.arrangement, self.placer.cache)
            self._keep_profile(folder, stretch.recording, stretch.accounts.tasks)

    def place(self, trainer: Trainer, folder: RunFolder) -> None:
        """Follows the plan, if there is one or a profile to make it from."""
        if self._stage is Stage.TRAINED:  # a host was lost during the test
            return
        if not self.plan and self.profile:
            self.plan = self._plan_if_it_fits(self.profile)
        self._announce_plan(trainer, folder)

    def train(self, trainer: Trainer, folder: RunFolder) -> None:
        while trainer.ledger.iterations_left:
            self._course = Course.STEADY
            if self._wants_profile:
                self._train_and_plan(trainer, folder)
            else:
                trainer.train(self.arrangement, self.placer.cache, self._wants_a_pause)
            if self._course is Course.OFF_PACE and trainer.ledger.iterations_left:
                self._look_again(trainer, folder)
            if self._has_returned() and trainer.ledger.iterations_left:
                self._take_back(trainer, folder)
        self._stage = Stage.TRAINED

    @property
    def _wants_profile(self) -> bool:
        return not (self.profile or self.plan or self._has_profiled)

    def _train_and_plan(self, trainer: Trainer, folder: RunFolder) -> None:
        now, is_planned = self.arrangement, False

        def adopt(found: Found) -> None:
            nonlocal is_planned
            self.plan, is_planned = self._accept(found), True
            self._announce_plan(trainer, folder)

        def wants_a_pause(recording: Recording) -> bool:
            return is_planned and self.arrangement == now and self._wants_a_pause(recording)

        planning = FirstPlan(self.placer, now, partial(self._keep_profile, folder), adopt)
        stretch = trainer.train(now, self.placer.cache, wants_a_pause, planning)
        if not planning.has_begun:  # training ended within the profile
            planning.begin(stretch.recording, stretch.accounts.tasks)
        if not is_planned:
            with self._site.setup.progress.bar("Searching for a placement"):
                planning.finish()

    def _keep_profile(
        self, folder: RunFolder, profiled: Recording, accounts: dict[str, TaskAccount]
    ) -> Profile | None:
        setup = self._site.setup
        stretch = Stretch(self.arrangement, setup.hosts, profiled, Accounts(accounts, []))
        self.profile, self._has_profiled = build_profile(setup, stretch), True
        if self.profile:
            save(self.profile, folder.profile, indent=None)
        return self.profile

    def _announce_plan(self, trainer: Trainer, folder: RunFolder) -> None:
        if self.plan:
            save(self.plan, folder.plan)
        if self.plan and trainer.ledger.iterations_left:
            self._site.setup.progress.note(
                f"The plan moves {self._follow(self.plan)}. Simulated: "
                f"{format_seconds(self.plan.prediction.seconds_per_iteration)} per iteration, against "
                f"{format_seconds(self.plan.colocated_seconds_per_iteration)} co-located."
            )

    def _plan_if_it_fits(self, profile: Profile) -> Plan | None:
        return self._accept(search(self.placer, profile, self.arrangement, self._site.setup.progress))

    def _accept(self, found: Found) -> Plan | None:
        if found.shortage:
            self._site.setup.progress.note(
                f"The tasks stay where they are, since no plan is within the hosts' limits. {found.shortage}"
            )
        self.prediction = found.staying or self.prediction
        if found.plan:
            self._stage = Stage.PLANNED
        return found.plan

    def _has_returned(self) -> bool:
        return time.monotonic() >= self._next_admission and bool(self._site.cluster.returned())

    def _take_back(self, trainer: Trainer, folder: RunFolder) -> None:
        if not (returned := self._site.admit_returned()):
            self._next_admission = time.monotonic() + self._refusal_seconds
            self._refusal_seconds *= 2
            return
        self._refusal_seconds = _FIRST_REFUSAL_SECONDS
        trainer.runner.announce(f"{', '.join(returned)} answers again, and is used again.")
        self.start_over()
        self.place(trainer, folder)

    def _follow(self, plan: Plan) -> str:
        moved = sum(host != self.arrangement.placement.get(task) for task, host in plan.placement.items())
        self.plan, self.arrangement, self.prediction = plan, Arrangement.of(plan), plan.prediction
        return f"{moved} of {len(plan.placement)} tasks"

    def _wants_a_pause(self, recording: Recording) -> bool:
        site, pace = self._site, self.prediction and self.prediction.seconds_per_iteration
        may_replan = site.setup.job.replan and not site.hosts[0].agent.host.loopback
        is_watched = may_replan and self._course is not Course.OFF_PACE
        if is_watched and pace and self._drift.is_off(recording, pace, site.is_degraded):
            self._course = Course.OFF_PACE
        elif self._course is Course.STEADY and self._has_returned():
            seconds_left = (recording.seconds_per_iteration() or 0) * recording.iterations_left
            if seconds_left > _LEAST_SECONDS_LEFT_FOR_A_HOST:
                self._course = Course.HOST_RETURNED
        return self._course is not Course.STEADY

    def _look_again(self, trainer: Trainer, folder: RunFolder) -> None:
        """Only a link that has really changed leads to a move, so noise in the pace cannot cause one."""
        assert self.prediction
        seen = (
            f"Iterations take {format_seconds(self._drift.seen_seconds)}, where "
            f"{format_seconds(self.prediction.seconds_per_iteration)} was predicted."
        )
        changes = self._site.measure_again()
        self._drift.looked(found_change=bool(changes))
        if not changes:
            return self._site.setup.progress.note(f"{seen} The links are as they were, so the plan stays.")
        seen += f" Links have changed: {'; '.join(changes)}."
        self.placer = Placer(self._site.setup, [each.mode for each in self._site.shaping])
        if not self.profile or self._site.given_plan:
            return trainer.runner.announce(f"{seen} Shaping follows them; the plan that was given stays.")
        if not (plan := self._plan_if_it_fits(self.profile)):
            return trainer.runner.announce(f"{seen} Shaping follows them; the tasks stay.")
        self.prediction = self.placer.predict(self.profile, self.arrangement)
        staying, moving = self.prediction.seconds_with_validation, plan.prediction.seconds_with_validation
        cost_seconds = self.placer.seconds_to_move(self.arrangement, plan)
        repaid = (staying - moving) * trainer.ledger.iterations_left > cost_seconds
        if not repaid or moving > staying * (1 - _LEAST_GAIN):
            return trainer.runner.announce(f"{seen} Shaping follows them; no move would repay its cost.")
        save(plan, folder.plan)
        paces = f"{format_seconds(moving)} per iteration, against {format_seconds(staying)}"
        trainer.runner.announce(f"{seen} Moving {self._follow(plan)}. Simulated: {paces}.")
