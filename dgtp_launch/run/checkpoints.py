"""Checkpoints: one .npz each, of named arrays and JSON, so that loading one runs no code."""

import hashlib
import math
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pydantic import AliasChoices, Field

from dgtp_launch.learning.metrics import Metric
from dgtp_launch.learning.optimisers import Adam
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import Stored, parse, replacing
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.leg import FormerOrder
from dgtp_launch.spec.model import TensorInfo
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.state import BUFFER, PARAMETERS

_KEPT = 2
_STATE, _BEST = "state/", "best/"
_DAMAGE = (OSError, ValueError, KeyError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile)


class History(Stored):
    """How far training has come."""

    version: int = 2
    batches: str
    """A digest of what decides the batches. Under another, the open epoch starts again."""
    feature_width: int
    classes: int
    tensors: list[TensorInfo] = []
    """The trained ones lie in each vector of the state in this order."""
    former_order: FormerOrder | None = None
    step: int = 0
    """Iterations done in the open epoch."""
    updates: int = 0
    epoch_losses: list[float] = []
    valid_scores: list[float | None] = Field(
        [], validation_alias=AliasChoices("valid_scores", "valid_accuracies")
    )
    open_loss_sum: float = 0.0
    open_examples: int = Field(0, validation_alias=AliasChoices("open_examples", "open_nodes"))
    best_epoch: int | None = None
    epoch_seconds: list[float] = []
    """When each epoch's validation ended, on the run's clock."""
    seconds: float = 0.0

    @property
    def epochs_done(self) -> int:
        return len(self.epoch_losses)

    def epoch_reaching(self, target: float | None, metric: Metric) -> int | None:
        scores = enumerate(self.valid_scores)
        return next(
            (i for i, got in scores if target and got is not None and metric.gain(got, target) >= 0), None
        )

    def epochs_without_gain(self) -> int:
        """Since the first epoch that scored as the best one does."""
        if self.best_epoch is None or (best := self.valid_scores[self.best_epoch]) is None:
            return 0
        return self.epochs_done - 1 - self.valid_scores.index(best)


@dataclass(frozen=True)
class Checkpoint:
    history: History
    state: Arrays = field(default_factory=dict)
    """By the names of `spec/state.py`. Empty before the first iteration."""
    best: Arrays = field(default_factory=dict)
    """The best epoch's, without the optimiser's arrays."""

    @property
    def kept(self) -> Arrays:
        """The state of the model that the run leaves."""
        return self.state | self.best


def batches_digest(*deciders: object) -> str:
    return hashlib.sha256(repr(deciders).encode()).hexdigest()[:16]


def batches_of_format_1(partition_digest: str, job: Job) -> str:
    return batches_digest(partition_digest, job.workers, job.batch_size, job.seed, job.train_nodes)


def _newest_first(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("*.npz") if path.stem.isdigit()]
    return sorted(found, key=lambda path: int(path.stem), reverse=True)


def save_checkpoint(checkpoint: Checkpoint, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    arrays = {"history": np.frombuffer(checkpoint.history.model_dump_json().encode(), np.uint8)}
    arrays |= {_STATE + name: array for name, array in checkpoint.state.items()}
    arrays |= {_BEST + name: array for name, array in checkpoint.best.items()}
    with replacing(folder / f"{checkpoint.history.updates:09d}.npz") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    earlier = [other for other in _newest_first(folder) if int(other.stem) <= checkpoint.history.updates]
    for old in [*earlier[_KEPT:], *folder.glob(".*.draft")]:
        old.unlink()


def load_history(folder: Path) -> History | None:
    """Of the newest checkpoint that has one, without the model."""
    for path in _newest_first(folder):
        try:
            with np.load(path, allow_pickle=False) as file:
                return parse(History, file["history"].tobytes(), path)
        except _DAMAGE:
            continue
    return None


def load_checkpoint(folder: Path, tensors: list[TensorInfo], progress: Progress) -> Checkpoint | None:
    """The newest intact checkpoint, or None if the run never wrote one. `tensors` are the model's."""
    paths = _newest_first(folder)
    for path in paths:
        if checkpoint := _load(path, tensors):
            return checkpoint
        progress.note(f"The checkpoint {path} is damaged.")
    if paths:
        raise InputError(
            f"Every checkpoint in {folder} is damaged. Restore one from a backup, "
            "or move them away to train from the start."
        )
    return None


def _load(path: Path, tensors: list[TensorInfo]) -> Checkpoint | None:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        history = parse(History, arrays["history"].tobytes(), path)
        if history.version == 1:
            return _from_format_1(history, arrays["state"], arrays["best_values"], tensors)
    except _DAMAGE:
        return None
    state, best = (
        {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        for prefix in (_STATE, _BEST)
    )
    if history.tensors != tensors:
        raise _other_model()
    return Checkpoint(history, state, best) if PARAMETERS in state else None


def _other_model() -> InputError:
    return InputError("The checkpoint does not fit this model. Resume with the model that wrote it.")


def _from_format_1(
    history: History, rows: np.ndarray, best: np.ndarray, tensors: list[TensorInfo]
) -> Checkpoint:
    """It held `float32` rows of values and Adam's moments, with every tensor in each."""
    values, *moments = rows
    sizes = [math.prod(tensor.shape) for tensor in tensors]
    if len(values) != sum(sizes):
        raise _other_model()
    trained = np.repeat([tensor.trained for tensor in tensors], sizes)

    def named(vector: np.ndarray) -> Arrays:
        state = {PARAMETERS: vector[trained]}
        for tensor, piece in zip(tensors, np.split(vector, np.cumsum(sizes)), strict=False):
            if not tensor.trained:
                whole = piece if np.dtype(tensor.dtype).kind == "f" else np.rint(piece)
                state[BUFFER + tensor.name] = whole.astype(tensor.dtype).reshape(tensor.shape)
        return state

    state = named(values) | {name: row[trained] for name, row in zip(Adam.state_names, moments, strict=True)}
    history = history.model_copy(update={"version": 2, "tensors": tensors})
    return Checkpoint(history, state, named(best) if best.size else {})
