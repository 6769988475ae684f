"""metrics.jsonl: one JSON object a line, written as the run goes."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import ACCURACIES
from dgtp_launch.spec.files.stored import replacing

Record = dict[str, Any]
_HEADER = {"type": "header", "version": 1}


def _line(record: Record) -> bytes:
    return json.dumps(record).encode() + b"\n"


def read_metrics(path: Path) -> Iterator[Record]:
    with suppress(FileNotFoundError), path.open("rb") as file:
        for line in file:
            with suppress(ValueError):  # a killed launcher may leave half a line
                yield json.loads(line)


def append_metric(path: Path, kind: str, **fields: Any) -> None:
    with path.open("ab") as file:
        file.write(_line({"type": kind, **fields}))


def rewind_metrics(path: Path, epochs_done: int, step: int) -> None:
    """Start the file, or drop from it the iterations that come after the checkpoint and will be redone."""
    with replacing(path) as file:
        file.write(_line(_HEADER))
        for record in read_metrics(path):
            redone = "epoch" in record and (record["epoch"], record.get("step", step)) >= (epochs_done, step)
            if record["type"] != "header" and not redone:
                file.write(_line(record))


class Curves:
    """Losses and scores, for metrics.jsonl and, if asked, for TensorBoard. Its steps are iterations."""

    def __init__(self, folder: RunFolder, epoch_length: int, tensorboard: bool, metric: str) -> None:
        self._folder, self._epoch_length, self._tensorboard, self._metric = (
            folder,
            epoch_length,
            tensorboard,
            metric,
        )
        self._board: Any = None
        self._board_step = 0

    def iteration(self, iteration: int, loss: float, examples: int, seconds: float) -> None:
        epoch, step = divmod(iteration, self._epoch_length)
        facts = {"epoch": epoch, "step": step, "loss": loss, "nodes": examples, "seconds": seconds}
        append_metric(self._folder.metrics, "iteration", **facts)
        self._plot("train/loss", loss, iteration + 1)

    def epoch(self, epoch: int, loss: float, score: float | None, examples: int, seconds: float) -> None:
        scores = {"valid_score": score, "valid_accuracy": score if self._metric in ACCURACIES else None}
        append_metric(
            self._folder.metrics, "epoch", epoch=epoch, loss=loss, **scores, nodes=examples, seconds=seconds
        )
        self._plot("train/epoch_loss", loss, (epoch + 1) * self._epoch_length)
        if score is not None:
            self._plot(f"valid/{self._metric.replace('@', '_at_')}", score, (epoch + 1) * self._epoch_length)

    def rewind(self, epochs_done: int, step: int) -> None:
        rewind_metrics(self._folder.metrics, epochs_done, step)
        done = epochs_done * self._epoch_length + step
        if self._tensorboard and (self._board is None or self._board_step > done):
            from tensorboardX import SummaryWriter

            self.close()
            # A new file tells TensorBoard to forget the steps that are done again. Files sort by their names.
            suffix = f".{time.time_ns()}"
            self._board = SummaryWriter(
                str(self._folder.tensorboard), purge_step=done + 1, flush_secs=10, filename_suffix=suffix
            )
            self._board_step = done

    def close(self) -> None:
        if self._board:
            self._board.close()

    def _plot(self, tag: str, value: float, step: int) -> None:
        if self._board:
            self._board.add_scalar(tag, value, step)
            self._board_step = max(self._board_step, step)
