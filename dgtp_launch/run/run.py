"""A run from the moment it has a folder: its stages, and what it leaves there however it ends."""

import shlex
from contextlib import suppress
from types import TracebackType

import numpy as np

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.connection import HostLostError
from dgtp_launch.cluster.probe import ProbedHost
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Status, Summary
from dgtp_launch.report.trace import write_trace
from dgtp_launch.run.legs.ledger import Ledger
from dgtp_launch.run.legs.trainer import Trainer
from dgtp_launch.run.placement.compression import compressed_share
from dgtp_launch.run.placement.placer import Arrangement, Placer
from dgtp_launch.run.placement.profile import build_profile
from dgtp_launch.run.setup import Clock, Setup
from dgtp_launch.run.signals import Signals
from dgtp_launch.run.summary import record_learning, record_speed
from dgtp_launch.spec.control.requests import (
    Shaping,
)
from dgtp_launch.spec.errors import InputError, Interrupted, LaunchError, RunError
from dgtp_launch.spec.files.stored import load, replacing, save
from dgtp_launch.spec.files.units import format_seconds
from dgtp_launch.spec.plan import Plan
from dgtp_launch.spec.profile import Profile


class Run:
    def __init__(
        self,
        setup: Setup,
        cluster: Cluster,
        hosts: list[ProbedHost],
        shaping: list[Shaping],
        resumed: RunFolder | None,
        signals: Signals,
        started: float,
    ) -> None:
        """Whatever can refuse the job comes before the folder is made, so that the same --out works again."""
        self._setup, self._cluster, self._started = setup, cluster, started
        self._placer = Placer(setup, [each.mode for each in shaping])
        self._profile: Profile | None = None
        self._plan = self._placer.load(setup.job.plan) if setup.job.plan else None
        self._arrangement = self._planned(self._plan) if self._plan else self._placer.first()
        self.folder = resumed or RunFolder.create(setup.job.out, setup.partition.name)
        self._clock = Clock(started)
        self._ledger = Ledger(setup, self.folder, self._clock)
        self._clock.origin -= self._ledger.history.seconds
        self._trainer = Trainer(
            setup,
            cluster,
            hosts,
            shaping,
            self._placer.cache,
            compressed_share(setup),
            self.folder,
            self._ledger,
            self._clock,
            signals,
        )
        earlier = Summary()
        with suppress(InputError):  # a resume that trains no further keeps the figures of the run before it
            earlier = load(Summary, self.folder.summary)
        self.summary = earlier.model_copy(update={"status": "running", "error": None, "test_accuracy": None})
        self.summary.shaping = {name: each.mode for name, each in zip(setup.host_names, shaping, strict=True)}
        self.summary.shaping_reasons = {
            n: each.reason for n, each in zip(setup.host_names, shaping, strict=True)
        }

    def __enter__(self) -> "Run":
        setup = self._setup
        if setup.model_source:
            with replacing(self.folder.model_source) as file:
                file.write(setup.model_source.encode())
        with replacing(self.folder.config) as file:
            file.write(setup.job.model_copy(update={"workers": setup.shape.workers}).to_yaml().encode())
        self.folder.logs.mkdir(exist_ok=True)
        self._save_summary("running")
        reasons = self.summary.shaping_reasons
        for mode, reason in dict.fromkeys(zip(self.summary.shaping.values(), reasons.values(), strict=True)):
            names = ", ".join(name for name in reasons if reasons[name] == reason)
            setup.progress.note(f"Shaping on {names}: {mode}. {reason}")
        return self

    def profile(self) -> None:
        """A resumed run keeps its profile while that still describes the job."""
        setup = self._setup
        with suppress(InputError):
            saved = load(Profile, self.folder.profile)
            ours = (setup.partition.digest, setup.job_digest, setup.shape, setup.host_names)
            if (saved.partition, saved.job, saved.shape, [host.name for host in saved.hosts]) == ours:
                self._profile = saved
        if not self._profile and not self._plan and self._ledger.iterations_left:
            self._profile = build_profile(setup, self._trainer.profile(self._arrangement))
            if self._profile:
                save(self._profile, self.folder.profile, indent=None)

    def place(self) -> None:
        if not self._plan and self._profile:
            self._plan = self._placer.plan(self._profile)
        if self._plan:
            save(self._plan, self.folder.plan)
        if self._plan and self._ledger.iterations_left:
            moved = sum(
                host != self._arrangement.placement[task] for task, host in self._plan.placement.items()
            )
            self._arrangement = self._planned(self._plan)
            self._setup.progress.note(
                f"The plan moves {moved} of {len(self._plan.placement)} tasks. Simulated: "
                f"{format_seconds(self._plan.prediction.seconds_per_iteration)} per iteration, against "
                f"{format_seconds(self._plan.colocated_seconds_per_iteration)} co-located."
            )

    def train(self) -> None:
        if self._ledger.iterations_left:
            self._trainer.train(self._arrangement)

    def test(self) -> None:
        setup = self._setup
        stretch = self._trainer.test(self._arrangement)
        with replacing(self.folder.model) as file:
            file.write(stretch.recording.saved_model)
        if not setup.job.skip_test:
            predictions, self.summary.test_accuracy = self._ledger.evaluation("test", 0)
            test_ids = np.load(setup.partition_folder / "test_ids.npy")
            node_ids = np.load(setup.partition_folder / "original_ids.npy", mmap_mode="r")[test_ids]
            order = node_ids.argsort()
            with replacing(self.folder.predictions) as file:
                np.savez(file, version=1, node_ids=node_ids[order], predictions=predictions[order])
        self.summary.status = "done"

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        try:
            if error is None:
                self._record_speed(with_simulation=True)
                self._save_summary("done" if self.summary.status == "done" else "profiled")
            else:
                self._close_after(error)
        finally:
            self.folder.unlock()

    @staticmethod
    def _planned(plan: Plan) -> Arrangement:
        return Arrangement(plan.placement, plan.cache_bytes, plan.resting)

    def _close_after(self, error: BaseException) -> None:
        if isinstance(error, OSError):
            error = RunError(
                f"Cannot write to {self.folder}: {error.strerror}. Make room there, or move the folder."
            )
        self.summary.error = str(error)
        with suppress(OSError):
            for index, agent in enumerate(self._cluster.agents):
                if agent.printed:
                    self.folder.append_log(
                        f"agent-{index}", "".join(f"{line}\n" for line in agent.printed).encode()
                    )
            self._record_speed(with_simulation=False)
            self._save_summary("interrupted" if isinstance(error, Interrupted) else "failed")
        if isinstance(error, LaunchError):
            lines = [str(error)]
            if not isinstance(error, Interrupted) and any(self.folder.logs.glob("*.log")):
                lines.append(f"The logs are in {self.folder}/logs.")
            if not isinstance(error, InputError):
                lines.append(f"Continue with: dgtp-launch --resume {shlex.quote(str(self.folder))}")
            if isinstance(error, HostLostError):
                lines.append("If the host is gone for good, add --hosts with a file that leaves it out.")
            error.args = ("\n".join(lines),)
            raise error from None

    def _record_speed(self, with_simulation: bool) -> None:
        setup, summary, stretch = self._setup, self.summary, self._trainer.last_stretch
        if stretch is None:
            return
        arrangement, recording = stretch.arrangement, stretch.recording
        prediction = (
            self._plan.prediction if self._plan and self._planned(self._plan) == arrangement else None
        )
        if with_simulation and self._profile and self._plan:
            prediction = prediction or self._placer.predict(self._profile, arrangement)
            summary.advice = self._placer.advise(self._profile, arrangement)
        record_speed(summary, setup, stretch, prediction)
        write_trace(
            self.folder.trace, recording.spans, arrangement.placement, setup.host_names, self._clock.origin
        )

    def _save_summary(self, status: Status) -> None:
        summary = self.summary
        summary.status, summary.folder = status, str(self.folder.path)
        record_learning(summary, self._setup, self._ledger.history)
        if first := self._trainer.first_update_time:
            summary.seconds_to_first_iteration = first - self._started
        summary.seconds_total = self._clock.seconds()
        summary.restarts = self._trainer.restarts
        save(summary, self.folder.summary)
