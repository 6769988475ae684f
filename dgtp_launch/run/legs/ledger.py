"""The launcher's book of training: it closes epochs as they are validated, and has checkpoints saved."""

import math
from collections import defaultdict, deque

import numpy as np

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import Curves
from dgtp_launch.run.checkpoints.files import Checkpoint
from dgtp_launch.run.checkpoints.history import History
from dgtp_launch.run.checkpoints.keeper import Keeper
from dgtp_launch.run.checkpoints.transfers import RowFeed
from dgtp_launch.run.clock import Clock
from dgtp_launch.run.legs.results import SplitResults, inferring_orders, take_results
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.events import Results, Updated
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.control.orders import Infer
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.leg import Leg


class Ledger:
    def __init__(self, setup: Setup, folder: RunFolder, clock: Clock) -> None:
        self._setup, self._clock = setup, clock
        self._epoch_length = setup.schedule.iterations_per_epoch
        self._curves = Curves(folder, self._epoch_length, setup.job.tensorboard, setup.objective.metric.name)
        self.keeper = Keeper(setup, folder.checkpoints, self._diverged)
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
        self.keeper.rewind()
        self._curves.rewind(self.history.epochs_done, self.history.step)

    def begin(self, leg: Leg, feed: RowFeed) -> None:
        self._leg = leg
        self.keeper.begin(leg, feed)

    def close(self) -> None:
        self.keeper.close()
        self._curves.close()

    @property
    def checkpoint(self) -> Checkpoint:
        return self.keeper.checkpoint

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

    def lag(self, epochs_done: int) -> str:
        """Says where the checkpoint on disk is, if that is more than an epoch behind."""
        if epochs_done - (saved := self.history.epochs_done) <= 1:
            return ""
        return f"checkpoint at epoch {saved}" if self.saved_iterations else "no checkpoint yet"

    def stop_reason(self, history: History) -> str | None:
        job = self._setup.job
        if history.epoch_reaching(job.target_accuracy, self._setup.objective.metric) is not None:
            return "Validation has reached the target."
        if job.patience and history.epochs_without_gain() >= job.patience:
            return f"Validation has not improved for {job.patience} epochs."
        return None

    def hear(self, event: Event, tell: Tell) -> None:
        self.keeper.hear(event, tell)
        if isinstance(event, Results):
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
            is_best = not self.latest.step and self.latest.best_epoch == self.latest.epochs_done - 1
            self.keeper.move_on(at, is_best, tell)
        is_last = self._iterations_of(self.latest) == self._leg.stop or bool(self.stop_reason(self.latest))
        self.keeper.advance(self.latest, hurry or is_last, tell)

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
        if (
            self._leg.inference
            and not self._inferring
            and (state := self.keeper.offer_to_predictors(at, tell))
        ):
            self._inferring = True
            question = Infer(wanted="split", split="valid", epoch=epochs - 1)
            for order in inferring_orders(self._leg, question, state):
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
            self._close_epoch(history)
        self.latest = history

    def _close_epoch(self, history: History) -> None:
        """Among epochs that validate alike, or that have no validation, the latest is the best."""
        epoch, loss = history.epochs_done, history.open_loss_sum / history.open_examples
        score, metric = self.score("valid", self._validations.pop(epoch).values), self._setup.objective.metric
        best = None if history.best_epoch is None else history.valid_scores[history.best_epoch]
        if score is None or best is None or metric.gain(score, best) >= 0:
            history.best_epoch = epoch
        history.epoch_losses.append(loss)
        history.valid_scores.append(score)
        history.epoch_seconds.append(history.seconds)
        self._curves.epoch(epoch, loss, score, history.open_examples, history.seconds)
        history.open_loss_sum, history.open_examples = 0.0, 0
        validation = "" if score is None else f", validation {score:.4f}"
        lag = f" ({words})" if (words := self.lag(epoch + 1)) else ""
        self._setup.progress.note(
            f"Epoch {epoch + 1}/{self._setup.job.epochs}: loss {loss:.4f}{validation}{lag}"
        )
