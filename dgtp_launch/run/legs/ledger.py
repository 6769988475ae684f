"""The launcher's book of training: it turns what tasks report into checkpoints, epoch by epoch."""

import hashlib
import math
import time
from collections import defaultdict, deque

import numpy as np

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.data.scoring import score
from dgtp_launch.report.checkpoints import Checkpoint, History, load_checkpoint, save_checkpoint
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import append_metric, rewind_metrics
from dgtp_launch.run.setup import Clock, Setup
from dgtp_launch.spec.control.events import (
    Evaluated,
    Snapshot,
    Updated,
)
from dgtp_launch.spec.control.message import (
    Event,
)
from dgtp_launch.spec.control.orders import SnapshotReceived
from dgtp_launch.spec.dataset import Split
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.shape import Task


def _opening_checkpoint(setup: Setup, folder: RunFolder) -> Checkpoint:
    schedule, partition = setup.schedule, setup.partition
    key = (partition.digest, schedule.global_batch, schedule.seed)
    batches = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    saved = load_checkpoint(folder.checkpoints, setup.progress)
    if saved is None:
        return Checkpoint(
            History(batches=batches, feature_width=partition.feature_width, classes=partition.classes)
        )
    history = saved.history
    if (history.feature_width, history.classes) != (partition.feature_width, partition.classes):
        raise InputError(f"{folder} was trained on other features or classes. Resume with its own data set.")
    if history.batches != batches:
        setup.progress.note("The batches have changed, so the open epoch starts again. The model is kept.")
        history = history.model_copy(
            update={"batches": batches, "step": 0, "open_loss_sum": 0.0, "open_nodes": 0}
        )
    setup.progress.note(f"Resuming after {history.updates} iterations, in epoch {history.epochs_done + 1}.")
    return Checkpoint(history, saved.state, saved.best_values)


class Ledger:
    def __init__(self, setup: Setup, folder: RunFolder, clock: Clock) -> None:
        self._setup = setup
        self._folder = folder
        self._clock = clock
        self.checkpoint = _opening_checkpoint(setup, folder)
        self.rewind()

    def rewind(self) -> None:
        """Forget everything since the checkpoint."""
        self._iterations: deque[Updated] = deque()
        self._snapshots: defaultdict[int, dict[int, Snapshot]] = defaultdict(dict)
        self._predicted: defaultdict[tuple[Split, int], dict[tuple[int, int], Evaluated]] = defaultdict(dict)
        self.saved_at = time.monotonic()
        rewind_metrics(self._folder.metrics, self.history.epochs_done, self.history.step)

    @property
    def history(self) -> History:
        return self.checkpoint.history

    @property
    def saved_iterations(self) -> int:
        return self.history.epochs_done * self._setup.schedule.iterations_per_epoch + self.history.step

    @property
    def unsaved_iterations(self) -> int:
        return len(self._iterations)

    @property
    def iterations_left(self) -> int:
        job = self._setup.job
        if self.history.epoch_reaching(job.target_accuracy) is not None:
            return 0
        return max(0, job.epochs * self._setup.schedule.iterations_per_epoch - self.saved_iterations)

    def hear(self, event: Event, tell: Tell) -> None:
        number = Task.named(event.task).number
        if isinstance(event, Updated):
            self._note_iteration(event)
        elif isinstance(event, Snapshot):
            self._snapshots[event.iterations][number] = event
        elif isinstance(event, Evaluated):
            step = event.step
            self._predicted[step.split, step.epoch][number, step.number] = event
        while self._snapshots and self.iterations_left and self._is_complete(min(self._snapshots)):
            self._commit(min(self._snapshots))
            for server in self._setup.shape.tasks("ps"):
                tell(SnapshotReceived(to=server.name))

    def evaluation(self, split: Split, epoch: int) -> tuple[np.ndarray, float | None]:
        """The predictions in the order of the split's ids, and their score."""
        labels = np.load(self._setup.partition_folder / f"{split}_labels.npy", mmap_mode="r")
        pieces = self._predicted.pop((split, epoch), {})
        joined = b"".join(pieces[key].blob for key in sorted(pieces))
        predictions = np.frombuffer(joined, labels.dtype).reshape(labels.shape)
        return predictions, score(self._setup.partition, labels, predictions) if len(labels) else None

    def _note_iteration(self, event: Updated) -> None:
        if not math.isfinite(event.loss):
            raise self._diverged(f"The loss became {event.loss} in iteration {event.iteration + 1}.")
        self._iterations.append(event)
        epoch, step = divmod(event.iteration, self._setup.schedule.iterations_per_epoch)
        facts = {
            "loss": event.loss,
            "nodes": event.nodes,
            "seconds": self._clock.seconds(event.time),
        }
        append_metric(self._folder.metrics, "iteration", epoch=epoch, step=step, **facts)

    def _diverged(self, what: str) -> RunError:
        rounding = ", or leave out --wire-dtype float16" if self._setup.job.wire_dtype == "float16" else ""
        return RunError(f"{what} Lower --lr, or scale the features{rounding}.")

    def _is_complete(self, iterations: int) -> bool:
        """An epoch's checkpoint waits for its validation, so a resume never has to make up for one."""
        shape, schedule = self._setup.shape, self._setup.schedule
        epochs, step = divmod(iterations, schedule.iterations_per_epoch)
        validated = step or len(self._predicted["valid", epochs - 1]) == shape.workers * schedule.steps_in(
            "valid"
        )
        return bool(validated) and len(self._snapshots[iterations]) == shape.parameter_servers

    def _commit(self, iterations: int) -> None:
        shards = self._snapshots.pop(iterations)
        state = np.hstack([np.frombuffer(shards[i].blob, np.float32).reshape(3, -1) for i in sorted(shards)])
        if np.isnan(state).any():
            raise self._diverged(f"The model's parameters became NaN by iteration {iterations}.")
        history, best_values = self.history.model_copy(deep=True), self.checkpoint.best_values
        while self._iterations and self._iterations[0].iteration < iterations:
            done = self._iterations.popleft()
            history.open_loss_sum += done.loss * done.nodes
            history.open_nodes += done.nodes
        history.step = iterations % self._setup.schedule.iterations_per_epoch
        history.updates, history.seconds = shards[0].updates, self._clock.seconds()
        if history.step == 0 and self._close_epoch(history):
            best_values = state[0]
        checkpoint = Checkpoint(history, state, best_values)
        save_checkpoint(checkpoint, self._folder.checkpoints)
        self.checkpoint, self.saved_at = checkpoint, time.monotonic()

    def _close_epoch(self, history: History) -> bool:
        """Whether this is the best epoch so far. Without validation nodes, the latest is."""
        epoch, loss = history.epochs_done, history.open_loss_sum / history.open_nodes
        ends = [event.time for event in self._predicted["valid", epoch].values()]
        seconds = self._clock.seconds(max(ends, default=None))
        _, accuracy = self.evaluation("valid", epoch)
        is_best = accuracy is None or all(accuracy > (other or 0) for other in history.valid_accuracies)
        history.best_epoch = epoch if is_best else history.best_epoch
        history.epoch_losses.append(loss)
        history.valid_accuracies.append(accuracy)
        history.epoch_seconds.append(seconds)
        facts = {"loss": loss, "valid_accuracy": accuracy, "nodes": history.open_nodes, "seconds": seconds}
        append_metric(self._folder.metrics, "epoch", epoch=epoch, **facts)
        history.open_loss_sum, history.open_nodes = 0.0, 0
        validation = "" if accuracy is None else f", validation {accuracy:.4f}"
        self._setup.progress.note(f"Epoch {epoch + 1}/{self._setup.job.epochs}: loss {loss:.4f}{validation}")
        return is_best
