"""Training and testing as legs, each of which starts from the last checkpoint."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dgtp_launch.cluster.supervision import Accounts
from dgtp_launch.run.checkpoints.snapshots import restoring_orders
from dgtp_launch.run.checkpoints.transfers import RowFeed
from dgtp_launch.run.evaluation import evaluation_of, is_for_workers
from dgtp_launch.run.legs.builder import build_leg
from dgtp_launch.run.legs.follower import Pause, TrainingFollower
from dgtp_launch.run.legs.ledger import Ledger
from dgtp_launch.run.legs.profiling import Planning, Profiling, StageBar
from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.legs.results import AnswerFollower, SplitResults, inferring_orders
from dgtp_launch.run.legs.runner import LegRunner
from dgtp_launch.run.placement.arrangement import Arrangement
from dgtp_launch.run.placement.cache_planner import CachePlanner
from dgtp_launch.spec.control.orders import Infer
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.state import without_optimiser

_TRACED_ITERATIONS = 100


@dataclass
class Stretch:
    """A leg of training that ran to its end."""

    arrangement: Arrangement
    hosts: list[HostResources]
    recording: Recording
    accounts: Accounts


class Tested(NamedTuple):
    saved_model: bytes
    results: np.ndarray


@dataclass
class Trainer:
    runner: LegRunner
    ledger: Ledger
    first_update_time: float | None = None
    last_stretch: Stretch | None = None
    _longest_step_seconds: float | None = None
    _announced_stop: bool = False

    def profile(self, arrangement: Arrangement, cache: CachePlanner) -> Stretch:
        most = self.runner.site.setup.job.profile_iterations
        return self._train(arrangement, cache, most, lambda _: False, None)

    def train(
        self, arrangement: Arrangement, cache: CachePlanner, pause: Pause, planning: Planning | None = None
    ) -> Stretch:
        """With `planning`, the first iterations are profiled, and it ends early if the plan asks for that."""
        return self._train(arrangement, cache, None, pause, planning)

    def test(self, arrangement: Arrangement, cache: CachePlanner) -> Tested:
        """With the best epoch's model."""
        site, checkpoint = self.runner.site, self.ledger.checkpoint
        setup, state = site.setup, checkpoint.kept
        count = 0 if setup.job.skip_test else setup.schedule.examples["test"]
        method = evaluation_of(setup).test if count else "layers"

        def attempt() -> Tested:
            results, admitted_bits = SplitResults(count), None
            if is_for_workers(setup, method):
                leg = build_leg(
                    site, arrangement, test_steps=True, longest_step_seconds=self._longest_step_seconds
                )
                orders = restoring_orders(leg, state, checkpoint.history.updates)
                admitted_bits = cache.admitted_bits(arrangement.working, arrangement.cache_bytes)
            else:
                leg, question = (
                    build_leg(site, None, method),
                    Infer(wanted="split" if count else "nothing", send_model=True),
                )
                leg.placement = leg.placement if count else {"predictor-0": setup.store_hosts[0]}
                orders = inferring_orders(leg, question, without_optimiser(state))
            feed = RowFeed(leg)
            feed.offer("store" if leg.test_steps else "predictor", checkpoint.kept_rows if count else None)
            with setup.progress.bar("Testing" if count else "Saving the model", count) as bar:
                follower = AnswerFollower(
                    leg, count, results.add, bar, awaits_model=True, when="during the test"
                )
                self.runner.run(leg, follower, orders, feed, admitted_bits)
            return Tested(follower.saved_model, results.values)

        self.runner.mark("stage", "Testing")
        return self.runner.retrying(attempt, lambda: "the start of the test")

    def rewind(self) -> str:
        self.ledger.rewind()
        return f"iteration {self.ledger.saved_iterations}"

    def _train(
        self,
        arrangement: Arrangement,
        cache: CachePlanner,
        most: int | None,
        pause: Pause,
        planning: Planning | None,
    ) -> Stretch:
        runner, ledger, setup = self.runner, self.ledger, self.runner.site.setup
        admitted_bits = cache.admitted_bits(arrangement.working, arrangement.cache_bytes)
        validation = evaluation_of(setup).valid
        is_in_steps = is_for_workers(setup, validation) or not setup.schedule.examples["valid"]

        def attempt() -> Stretch:
            start, left = ledger.saved_iterations, ledger.iterations_left
            profiled = setup.job.profile_iterations if most or (planning and not planning.has_begun) else 0
            leg = build_leg(
                runner.site,
                arrangement,
                None if is_in_steps else validation,
                start=start,
                stop=start + min(left, most or left),
                halt=start + profiled if planning and 0 < profiled < left else None,
                resumed=bool(ledger.checkpoint.state),
                former_order=ledger.history.former_order,
                traced_iterations=most or max(profiled, _TRACED_ITERATIONS),
                longest_step_seconds=self._longest_step_seconds,
            )
            assert runner.folder
            recording = Recording(leg, setup.host_names, runner.folder, runner.clock)
            orders = restoring_orders(leg, ledger.checkpoint.state, ledger.history.updates)
            ledger.begin(leg, feed := RowFeed(leg))
            feed.offer("store", ledger.checkpoint.training_rows if leg.resumed else None)
            try:
                with StageBar(setup.progress) as bar, runner.signals.deferred():
                    bar.show("Profiling" if profiled else "Training", min(left, profiled or left))
                    on_kept = partial(runner.mark, "stage", "Training")
                    profiling = Profiling(recording, ledger, planning, bar, on_kept) if planning else None
                    follower = TrainingFollower(
                        setup, ledger, recording, bar, lambda r: self._is_stopping() or pause(r), profiling
                    )
                    accounts = runner.run(leg, follower, orders, feed, admitted_bits, recording.hear)
                    stretch = Stretch(arrangement, setup.hosts, recording, accounts)
                    self.last_stretch = stretch if recording.update_times else self.last_stretch
                    ledger.rewind()  # the workers may have run on past the checkpoint
                return stretch
            finally:
                self.first_update_time = self.first_update_time or next(iter(recording.update_times), None)
                self._longest_step_seconds = recording.longest_step_seconds or self._longest_step_seconds

        runner.mark("stage", "Profiling" if most or planning else "Training")
        return runner.retrying(attempt, self.rewind)

    def _is_stopping(self) -> bool:
        if self.runner.signals.stop_requested and not self._announced_stop:
            self._announced_stop = True
            self.runner.progress.note("Saving a checkpoint. Press Ctrl-C again to stop at once.")
        return self._announced_stop
