"""A run from the moment it has a folder: its stages, and what it leaves there however it ends."""

import shlex
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import TracebackType

import numpy as np

from dgtp_launch.cluster.connection import HostLostError
from dgtp_launch.data.upkeep.records import record_run
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Status, Summary
from dgtp_launch.run.checkpoints.opening import require_room_for_checkpoints
from dgtp_launch.run.clock import Clock
from dgtp_launch.run.evaluation import METHODS, evaluation_of
from dgtp_launch.run.inputs.model_code import keep_model_code
from dgtp_launch.run.judging import record_baselines, record_outcomes
from dgtp_launch.run.legs.ledger import Ledger
from dgtp_launch.run.legs.runner import LegRunner
from dgtp_launch.run.legs.trainer import Trainer
from dgtp_launch.run.log import LoggedProgress
from dgtp_launch.run.numbering import keys_of, save_keys
from dgtp_launch.run.signals import Signals
from dgtp_launch.run.site import Site
from dgtp_launch.run.steering import Steering
from dgtp_launch.run.summary import record_learning, record_reading, record_speed
from dgtp_launch.spec.errors import InputError, Interrupted, LaunchError, RunError
from dgtp_launch.spec.files.stored import load, replacing, save
from dgtp_launch.spec.files.system import link_or_copy

# What a resumed run must find out again.
_OF_ONE_START = {"error", "test_score", "test_accuracy", "test_method", "seconds_testing"}
_OF_ONE_START |= {"baselines", "valid_baselines", "baseline_notes", "learned"}


class Run:
    def __init__(
        self,
        site: Site,
        resumed: RunFolder | None,
        signals: Signals,
        progress: LoggedProgress,
        started: float,
        frames: Path | None = None,
    ) -> None:
        """Whatever can refuse the job comes before the folder is made, so that the same --out works again."""
        self._site, self._progress, self._started = site, progress, started
        self._steering, self._frames = Steering(site), frames
        if not resumed:
            require_room_for_checkpoints(site.setup, site.setup.job.out or Path("runs"))
        self.folder = resumed or RunFolder.create(site.setup.job.out, site.setup.partition.name)
        self._steering.reuse_profile(self.folder)
        self._clock = Clock(started)
        self._ledger = Ledger(site.setup, self.folder, self._clock)
        self._clock.origin -= self._ledger.history.seconds
        self._runner = LegRunner(site, signals, progress, self._clock, self.folder)
        self._trainer = Trainer(self._runner, self._ledger)
        earlier = Summary()
        with suppress(InputError):  # a resume that trains no further keeps the figures of the run before it
            earlier = load(Summary, self.folder.summary)
        self.summary = Summary(**earlier.model_dump(exclude=_OF_ONE_START))
        record_reading(self.summary, site.setup)

    def __enter__(self) -> "Run":
        site, setup = self._site, self._site.setup
        self.folder.logs.mkdir(exist_ok=True)
        self._progress.write_to(self.folder.logs / "launcher.log")
        if setup.code:
            keep_model_code(setup.code, self.folder)
            # An empty file spares `predict` the search for ids that the model never gets.
            save_keys(
                keys_of(setup.data) if "ranks" in setup.traits.node_arrays else [], self.folder.node_keys
            )
        save(setup.data.description, self.folder.data)
        record_run(setup.data.folder, self.folder, setup.data.description.content)
        settled = {"parts": setup.partition.parts} if setup.job.stores == "planned" else {}
        with replacing(self.folder.config) as file:
            file.write(setup.job.model_copy(update=settled | self._kept_inputs()).to_yaml().encode())
        self._save_summary("running")
        for loss in site.early_losses:
            self._runner.mark("move", loss)
        for mode, reason in dict.fromkeys((each.mode, each.reason) for each in site.shaping):
            names = [
                host.name for host, its in zip(site.hosts, site.shaping, strict=True) if its.reason == reason
            ]
            self._progress.note(f"Shaping on {', '.join(names)}: {mode}. {reason}")
        return self

    def _kept_inputs(self) -> dict[str, object]:
        """Data that came from memory lies in the run's folder, under paths that a move keeps right."""
        job, own, found = self._site.setup.job, self.folder.inputs, dict[str, object]()
        if self._frames:
            shutil.copytree(self._frames, own, copy_function=link_or_copy, dirs_exist_ok=True)
        for key in ("dataset", "nodes", "edges", "examples"):
            for home in filter(None, [self._frames, own]):
                if (path := getattr(job, key)) and Path(path).is_relative_to(home):
                    found[key] = type(path)(own.name / Path(path).relative_to(home))
        return found

    def outliving_hosts(self, stages: Callable[[], None]) -> None:
        """When a host is lost, `stages` is called again on the rest. Each stage skips what is done."""
        self._runner.outliving_hosts(stages, self._trainer.rewind, self._steering.follow_loss)

    def profile(self) -> None:
        self._steering.take_profile(self._trainer, self.folder)

    def place(self) -> None:
        self._steering.place(self._trainer, self.folder)

    def train(self) -> None:
        self._steering.train(self._trainer, self.folder)
        history = self._ledger.history
        if reason := self._ledger.stop_reason(history):
            self._progress.note(reason)
        if history.best_epoch == 0 and history.epochs_done > 2:
            self._progress.note(
                "No epoch validated as well as the first, so that one's model is kept. Lower --lr."
            )

    def test(self) -> None:
        setup, summary, started = self._site.setup, self.summary, time.monotonic()
        if not setup.job.skip_test:
            summary.test_method = evaluation_of(setup).test
            self._progress.note(f"The test uses {METHODS[summary.test_method]}.")
        tested = self._trainer.test(self._steering.arrangement, self._steering.placer.cache)
        setup.embeddings.save(self._ledger.checkpoint, self.folder.embeddings)
        with replacing(self.folder.model) as file:
            file.write(tested.saved_model)
        for stale in self.folder.predictions, self.folder.outcomes:  # they would be an earlier model's
            stale.unlink(missing_ok=True)
        if not setup.job.skip_test:
            summary.test_score = self._ledger.score("test", tested.results)
            results = tested.results if len(tested.results) else setup.objective.no_results()
            arrays = setup.objective.test_predictions(results, setup.data.ids)
            with replacing(self.folder.predictions) as file:
                np.savez(file, version=1, **arrays)  # type: ignore[arg-type]
            summary.seconds_testing = time.monotonic() - started
        self._save_summary("done")  # whatever happens to the baselines, the result is on the disk
        if len(tested.results):
            record_outcomes(self.folder, setup.objective, tested.results, self._progress)
        record_baselines(summary, setup, tested.results, self._progress)

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        try:
            if error is None:
                record_speed(self.summary, self._trainer, self._steering, with_simulation=True)
                self._save_summary("done" if self.summary.status == "done" else "profiled")
            else:
                self._close_after(error)
        finally:
            self._ledger.close()
            self.folder.unlock()

    def _close_after(self, error: BaseException) -> None:
        self._progress.log.error("The run has ended.", exc_info=error)
        if isinstance(error, OSError):
            error = RunError(
                f"Cannot write to {self.folder}: {error.strerror}. Make room there, or move the folder."
            )
        self.summary.error = str(error)
        with suppress(OSError):
            for index, agent in enumerate(self._site.cluster.agents):
                if agent.printed:
                    self.folder.append_log(
                        f"agent-{index}", "".join(f"{line}\n" for line in agent.printed).encode()
                    )
            record_speed(self.summary, self._trainer, self._steering, with_simulation=False)
            self._save_summary("interrupted" if isinstance(error, Interrupted) else "failed")
        if isinstance(error, LaunchError):
            lines = [str(error)]
            if not isinstance(error, Interrupted):
                lines.append(f"The logs are in {self.folder}/logs.")
            if not isinstance(error, InputError):
                lines.append(f"Continue with: dgtp-launch --resume {shlex.quote(str(self.folder))}")
            if isinstance(error, HostLostError):
                lines.append("If the host is gone for good, add --hosts with a file that leaves it out.")
            error.args = ("\n".join(lines),)
            raise error from None

    def _save_summary(self, status: Status) -> None:
        summary, site = self.summary, self._site
        summary.status, summary.folder = status, str(self.folder.path)
        shaping = dict(zip(site.setup.host_names, site.shaping, strict=False))
        summary.shaping = {name: each.mode for name, each in shaping.items()}
        summary.shaping_reasons = {name: each.reason for name, each in shaping.items()}
        record_learning(summary, site.setup, self._ledger.history)
        if first := self._trainer.first_update_time:
            summary.seconds_to_first_iteration = first - self._started
        summary.seconds_total = self._clock.seconds()
        summary.restarts = self._runner.restarts
        save(summary, self.folder.summary)
