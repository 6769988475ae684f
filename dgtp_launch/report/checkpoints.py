"""Checkpoints: one .npz each, of plain arrays and JSON, so that loading one runs no code."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import Stored, parse, replacing
from dgtp_launch.spec.progress import Progress

_KEPT = 2


class History(Stored):
    """How far training has come."""

    batches: str
    """A digest of what decides the batches. Under another, the open epoch starts again."""
    feature_width: int
    classes: int
    step: int = 0
    """Iterations done in the open epoch."""
    updates: int = 0
    epoch_losses: list[float] = []
    valid_accuracies: list[float | None] = []
    open_loss_sum: float = 0.0
    open_nodes: int = 0
    best_epoch: int | None = None
    epoch_seconds: list[float] = []
    """When each epoch's validation ended, on the run's clock."""
    seconds: float = 0.0

    @property
    def epochs_done(self) -> int:
        return len(self.epoch_losses)

    def epoch_reaching(self, accuracy: float | None) -> int | None:
        reached = (i for i, got in enumerate(self.valid_accuracies) if accuracy and got and got >= accuracy)
        return next(reached, None)


@dataclass(frozen=True)
class Checkpoint:
    history: History
    state: np.ndarray | None = None
    """Rows of values, first moments and second moments; None before the first iteration."""
    best_values: np.ndarray | None = None


def _newest_first(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("*.npz") if path.stem.isdigit()]
    return sorted(found, key=lambda path: int(path.stem), reverse=True)


def save_checkpoint(checkpoint: Checkpoint, folder: Path) -> None:
    assert checkpoint.state is not None
    folder.mkdir(exist_ok=True)
    path = folder / f"{checkpoint.history.updates:09d}.npz"
    history = np.frombuffer(checkpoint.history.model_dump_json().encode(), np.uint8)
    best = np.empty(0, np.float32) if checkpoint.best_values is None else checkpoint.best_values
    with replacing(path) as file:
        np.savez(file, history=history, state=checkpoint.state, best_values=best)
    earlier = [other for other in _newest_first(folder) if int(other.stem) <= checkpoint.history.updates]
    for old in [*earlier[_KEPT:], *folder.glob(".*.draft")]:
        old.unlink()


def _load(path: Path) -> Checkpoint | None:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            history, state, best = arrays["history"].tobytes(), arrays["state"], arrays["best_values"]
    except (OSError, ValueError, KeyError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile):
        return None
    if state.ndim != 2 or len(state) != 3 or state.dtype != np.float32:
        return None
    return Checkpoint(parse(History, history, path), state, best if best.size else None)


def load_checkpoint(folder: Path, progress: Progress) -> Checkpoint | None:
    """The newest intact checkpoint, or None if the run never wrote one."""
    paths = _newest_first(folder)
    for path in paths:
        if checkpoint := _load(path):
            return checkpoint
        progress.note(f"The checkpoint {path} is damaged.")
    if paths:
        raise InputError(
            f"Every checkpoint in {folder} is damaged. Restore one from a backup, "
            "or move them away to train from the start."
        )
    return None
