"""The keeper holds a run's last checkpoint, and saves the next one behind training.

Servers and stores keep snapshots until they are dropped. Only the newest, and the best epoch's, are ever
fetched, so a slow link to the launcher makes checkpoints rarer and never holds training up.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgtp_launch.cluster.supervision import Tell
from dgtp_launch.learning.optimisers import OPTIMISERS
from dgtp_launch.run.checkpoints.files import BEST_ROWS, Checkpoint, remove_stray_shards, save_checkpoint
from dgtp_launch.run.checkpoints.history import History
from dgtp_launch.run.checkpoints.opening import opening_checkpoint
from dgtp_launch.run.checkpoints.snapshots import Fetched, Snapshots
from dgtp_launch.run.checkpoints.transfers import RowFeed
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.state import EMBEDDINGS, PARAMETERS, learned_matrices, without_optimiser

# Between saves, this many times as long as the last one took is left to training's own traffic.
_REST_AFTER_SAVING = 10


@dataclass
class _Save:
    """A checkpoint whose arrays are on their way."""

    history: History
    at: int
    best_at: int | None
    """None if the last checkpoint's best epoch is still the best."""
    started: float
    best: Fetched | None = None


class Keeper:
    def __init__(self, setup: Setup, folder: Path, diverged: Callable[[str], RunError]) -> None:
        self._folder, self._diverged = folder, diverged
        self._matrices = learned_matrices(OPTIMISERS[setup.job.optimizer].state_names)
        self.checkpoint = opening_checkpoint(setup, folder)
        self.rewind()

    def rewind(self) -> None:
        """Forget everything since the checkpoint."""
        self._newest_at = 0
        self._best_at: int | None = None
        self._save: _Save | None = None
        self.saved_at = self._next_save = time.monotonic()

    def begin(self, leg: Leg, feed: RowFeed) -> None:
        self._feed, self._snapshots = feed, Snapshots(leg, self.checkpoint, self._matrices)
        self._tidy()

    def close(self) -> None:
        with suppress(OSError):  # the next start removes them
            remove_stray_shards(self._folder, [])

    def hear(self, event: Event, tell: Tell) -> None:
        self._snapshots.hear(event, tell)

    def offer_to_predictors(self, at: int, tell: Tell) -> Arrays | None:
        """Returns that snapshot's model once it has come, and has the feed send its rows."""
        if not (fetched := self._snapshots.fetch(at, False, tell)):
            return None
        rows = self.checkpoint.rows
        self._feed.offer("predictor", rows and rows.having(fetched.matrices))
        return fetched.state

    def move_on(self, at: int, is_best: bool, tell: Tell) -> None:
        """Takes that snapshot as the one to save next, and drops those that nothing needs any more."""
        self._newest_at, self._best_at = at, at if is_best else self._best_at
        self._drop(tell)

    def advance(self, latest: History, hurry: bool, tell: Tell) -> None:
        """`latest` belongs to the newest snapshot. With `hurry`, a save is not put off."""
        is_due = hurry or time.monotonic() >= self._next_save
        if not self._save and latest is not self.checkpoint.history and is_due:
            self._save, self._best_at = _Save(latest, self._newest_at, self._best_at, time.monotonic()), None
        if self._save and (checkpoint := self._fetched(self._save, tell)):
            save_checkpoint(checkpoint, self._folder)
            self.checkpoint, self.saved_at = checkpoint, time.monotonic()
            self._next_save = self.saved_at + _REST_AFTER_SAVING * (self.saved_at - self._save.started)
            self._snapshots.saved_at, self._save = self._save.at, None
            self._drop(tell)

    def _fetched(self, save: _Save, tell: Tell) -> Checkpoint | None:
        if save.best_at and save.best_at != save.at and not save.best:
            save.best = self._snapshots.fetch(save.best_at, False, tell)
            if not save.best:
                return None
        if not (newest := self._snapshots.fetch(save.at, True, tell)):
            return None
        if np.isnan(newest.state[PARAMETERS]).any():
            raise self._diverged(f"The model's parameters became NaN by iteration {save.at}.")
        last, best = self.checkpoint, newest if save.best_at == save.at else save.best
        rows = last.rows and last.rows.having(
            last.rows.matrices | newest.matrices | ({BEST_ROWS: best.matrices[EMBEDDINGS]} if best else {})
        )
        return Checkpoint(
            save.history, newest.state, without_optimiser(best.state) if best else last.best, rows
        )

    def _drop(self, tell: Tell) -> None:
        saving = (self._save.at, self._save.best_at) if self._save else ()
        needed = [each for each in (self._newest_at, self._best_at, *saving) if each]
        self._snapshots.drop(self._newest_at, needed, tell)
        self._tidy()

    def _tidy(self) -> None:
        if rows := self.checkpoint.rows:
            remove_stray_shards(self._folder, [rows.matrices, *self._snapshots.in_use, *self._feed.in_use])
