"""The launcher's book of training: it closes epochs as they are validated, and saves checkpoints behind them.

Servers and stores keep snapshots until they are dropped. Only the newest, and the best epoch's, are ever
fetched, so a slow link to the launcher makes checkpoints rarer and never holds training up.
"""

import math
import time
from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import Curves
from dgtp_launch.run.checkpoints import Checkpoint, History, save_checkpoint
from dgtp_launch.run.clock import Clock
from dgtp_launch.run.legs.opening import opening_checkpoint
from dgtp_launch.run.legs.results import SplitResults, inferring_orders, take_results
from dgtp_launch.run.legs.snapshots import Snapshots
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.control.events import Results, Snapshot, Updated
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.control.orders import Infer
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.state import PARAMETERS, without_optimiser

# Between saves, this many times as long as the last one took is left to training's own traffic.
_REST_AFTER_SAVING = 10


@dataclass
class _Save:
    """A checkpoint whose arrays are on their way."""

    history: History
    at: int
    best_at: int | None
    """None if the best epoch's arrays are here already."""
    best: Arrays
    started: float


class Ledger:
    def __init__(self, setup: Setup, folder: RunFolder, clock: Clock) -> None:
        self._setup, self._folder, self._clock = setup, folder, clock
        self._epoch_length = setup.schedule.iterations_per_epoch
        self._curves = Curves(folder, self._epoch_length, setup.job.tensorboard, setup.objective.metric.name)
        self.checkpoint = opening_checkpoint(setup, folder)
        self.rewind()

    def rewind(self) -> None:
        """Forget everything since the checkpoint."""
        self.latest = self.history
        """As far as the epochs are closed."""
        self._updates: deque[Updated] = deque()
        self._kept: deque[int] = deque()
        self._validations: defaultdict[int, SplitResults] = defaultdict(
            lambda: SplitResults(self._setup.schedule.examples["valid"])
        )
        self._inferring = False
        self._best_at: int | None = None
        self._save: _Save | None = None
        self.saved_at = self._next_save = time.monotonic()
        self._curves.rewind(self.history.epochs_done, self.history.step)

    def begin(self, leg: Leg) -> None:
        self._leg, self._snapshots = leg, Snapshots(leg, self._setup.embeddings)

    def close(self) -> None:
        self._curves.close()

    @property
    def history(self) -> History:
        return self.checkpoint.history

    @property
    def saved_iterations(self) -> int:
        return self._iterations_of(self.history)

    @property
    def heard_iterations(self) -> int:
        return self._iterations_of(self.latest) + len(self._updates)

    @property
    def iterations_left(self) -> int:
        total = self._setup.job.epochs * self._epoch_length
        return 0 if self.stop_reason(self.history) else max(0, total - self.saved_iterations)

    def stop_reason(self, history: History) -> str | None:
        job = self._setup.job
        if history.epoch_reaching(job.target_accuracy, self._setup.objective.metric) is not None:
            return "Validation has reached the target."
        if job.patience and history.epochs_without_gain() >= job.patience:
            return f"Validation has not improved for {job.patience} epochs."
        return None

    def hear(self, event: Event, tell: Tell) -> None:
        if isinstance(event, Snapshot):
            self._snapshots.hear(event)
        elif isinstance(event, Results):
            self._validations[event.epoch].add(take_results(event, tell))
        elif isinstance(event, Updated) and not self.stop_reason(self.latest):
            if not math.isfinite(event.loss):
                raise self._diverged(f"The loss became {event.loss} in iteration {event.iteration + 1}.")
            self._updates.append(event)
            self._kept += [event.iteration + 1] if event.snapshot_kept else []
            self._curves.iteration(
                event.iteration, event.loss, event.examples, self._clock.seconds(event.time)
            )

    def advance(self, tell: Tell, hurry: bool) -> None:
        """Do whatever the news so far allows. With `hurry`, a save is not put off."""
        while self._kept and not self.stop_reason(self.latest) and self._is_validated(self._kept[0], tell):
            self._fold(at := self._kept.popleft())
            saving = (self._save.at, self._save.best_at) if self._save else ()
            self._snapshots.drop(at, [each for each in (at, self._best_at, *saving) if each], tell)
        at = self._iterations_of(self.latest)
        is_due = (
            hurry
            or at == self._leg.stop
            or self.stop_reason(self.latest)
            or time.monotonic() >= self._next_save
        )
        if not self._save and self.latest is not self.history and is_due:
            self._save = _Save(self.latest, at, self._best_at, self.checkpoint.best, time.monotonic())
            self._best_at = None
        if self._save:
            self._go_on_saving(self._save, tell)

    def score(self, split: Split, results: np.ndarray) -> float | None:
        """None where there is nothing to score, or the metric has no value."""
        if results.dtype.kind == "f" and not np.isfinite(results).all():
            raise self._diverged(f"The model's outputs for the {split} split are not finite.")
        score = self._setup.objective.score(split, results) if len(results) else math.nan
        return None if math.isnan(score) else score

    def _iterations_of(self, history: History) -> int:
        return history.epochs_done * self._epoch_length + history.step

    def _diverged(self, what: str) -> RunError:
        rounding = ", or leave out --wire-dtype float16" if self._setup.job.wire_dtype == "float16" else ""
        return RunError(f"{what} Lower --lr, or scale the features{rounding}.")

    def _is_validated(self, at: int, tell: Tell) -> bool:
        """An epoch's checkpoint waits for its validation, so a resume never has to make up for one."""
        epochs, step = divmod(at, self._epoch_length)
        if step or not self._validations[epochs - 1].missing:
            self._inferring = False
            return True
        if self._leg.inference and not self._inferring and (state := self._snapshots.fetch(at, False, tell)):
            self._inferring = True
            question = Infer(wanted="split", split="valid", epoch=epochs - 1)
            for order in inferring_orders(self._leg, question, state, self._setup.embeddings):
                tell(order)
        return False

    def _fold(self, at: int) -> None:
        history = self.latest.model_copy(deep=True)
        while self._updates and self._updates[0].iteration < at:
            done = self._updates.popleft()
            history.open_loss_sum += done.loss * done.examples
            history.open_examples += done.examples
            history.updates += 1
        history.step, history.seconds = at % self._epoch_length, self._clock.seconds()
        if history.step == 0:
            self._close_epoch(history, at)
        self.latest = history

    def _close_epoch(self, history: History, at: int) -> None:
        """Among epochs that validate alike, or that have no validation, the latest is the best."""
        epoch, loss = history.epochs_done, history.open_loss_sum / history.open_examples
        score, metric = self.score("valid", self._validations.pop(epoch).values), self._setup.objective.metric
        best = None if history.best_epoch is None else history.valid_scores[history.best_epoch]
        if score is None or best is None or metric.gain(score, best) >= 0:
            history.best_epoch, self._best_at = epoch, at
        history.epoch_losses.append(loss)
        history.valid_scores.append(score)
        history.epoch_seconds.append(history.seconds)
        self._curves.epoch(epoch, loss, score, history.open_examples, history.seconds)
        history.open_loss_sum, history.open_examples = 0.0, 0
        validation = "" if score is None else f", validation {score:.4f}"
        self._setup.progress.note(f"Epoch {epoch + 1}/{self._setup.job.epochs}: loss {loss:.4f}{validation}")

    def _go_on_saving(self, save: _Save, tell: Tell) -> None:
        if save.best_at not in (None, save.at):
            assert save.best_at
            if not (best := self._snapshots.fetch(save.best_at, False, tell)):
                return
            save.best, save.best_at = best, None
        if not (state := self._snapshots.fetch(save.at, True, tell)):
            return
        if np.isnan(state[PARAMETERS]).any():
            raise self._diverged(f"The model's parameters became NaN by iteration {save.at}.")
        checkpoint = Checkpoint(save.history, state, without_optimiser(state) if save.best_at else save.best)
        save_checkpoint(checkpoint, self._folder.checkpoints)
        self.checkpoint, self.saved_at, self._save = checkpoint, time.monotonic(), None
        self._next_save = self.saved_at + _REST_AFTER_SAVING * (self.saved_at - save.started)
