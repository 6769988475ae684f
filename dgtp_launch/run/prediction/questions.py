"""What `predict` can be asked, and how the predictors' answers become rows in the user's terms."""

import math
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgtp_launch.data.readers.pairs import read_pairs
from dgtp_launch.learning.objectives import OBJECTIVES
from dgtp_launch.report.predictions import Predictions
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.control.orders import Infer
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job


@dataclass(frozen=True)
class Wishes:
    out: Path
    embeddings: bool = False
    pairs: Path | None = None
    top: int | None = None

    def check(self, job: Job) -> None:
        given = [f"--{name}" for name in ("embeddings", "pairs", "top") if getattr(self, name)]
        if self.top is not None and (not isinstance(self.top, int) or self.top < 1):
            raise InputError(f"--top {self.top} is not valid. Write a count from 1 up.")
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} ask for different rows. Run `predict` once for each.")
        if (self.pairs or self.top) and OBJECTIVES[job.task].has_head:
            raise InputError(f"{given[0]} needs a run with --task link, and this one has --task {job.task}.")
        if self.pairs and not self.pairs.is_file():
            raise InputError(f"The pairs file {self.pairs} does not exist. Check the path.")


class Question:
    """Its answers wait in nameless files beside the output, so the launcher's memory does not limit them."""

    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        self._wishes, self._objective = wishes, setup.objective
        self._ids = setup.data.array("original_ids")
        self._answers: Arrays = {}
        self.given: Arrays = {"pairs": read_pairs(wishes.pairs, self._ids)} if wishes.pairs else {}
        self.count = len(self.given["pairs"]) if wishes.pairs else len(self._ids)
        self.order = Infer(
            wanted="pairs" if wishes.pairs else "top" if wishes.top else "nodes",
            embeddings=wishes.embeddings,
            top=min(wishes.top or 0, len(self._ids)),
        )

    def keep(self, arrays: Arrays) -> None:
        for name in arrays.keys() - {"positions"}:
            if name not in self._answers:
                self._answers[name] = self._new_array(arrays[name])
            self._answers[name][arrays["positions"]] = arrays[name]

    def predictions(self) -> Predictions:
        """Pairs come in the order in which they were given, and nodes by their ids."""
        if self._wishes.pairs:
            return Predictions(self.count, self._pair_rows)
        by_id = self._ids.argsort()
        if self._wishes.top:
            return Predictions(
                self.count, lambda rows: self._top_rows(by_id[rows]), flattened=_a_row_per_link
            )
        return Predictions(
            self.count, lambda rows: self._node_rows(by_id[rows]), self._objective.column_names()
        )

    def _new_array(self, sample: np.ndarray) -> np.ndarray:
        with tempfile.TemporaryFile(dir=self._wishes.out.parent) as file:
            os.posix_fallocate(
                file.fileno(), 0, self.count * sample.itemsize * math.prod(sample.shape[1:])
            )  # or a full disk is a SIGBUS
            return np.asarray(np.memmap(file, sample.dtype, "r+", shape=(self.count, *sample.shape[1:])))

    def _node_rows(self, nodes: np.ndarray) -> Arrays:
        outputs = self._answers["outputs"][nodes]
        rows = {"node_ids": self._ids[nodes], **self._objective.interpret(outputs)}
        if self._wishes.embeddings or not self._objective.has_head:
            rows["embeddings"] = (
                self._answers["embeddings"][nodes] if "embeddings" in self._answers else outputs
            )
        return rows

    def _pair_rows(self, rows: slice) -> Arrays:
        sources, destinations = self._ids[self.given["pairs"][rows].T]
        scores = self._answers.get("results", np.empty(0, np.float32))[rows]
        return {"sources": sources, "destinations": destinations, "scores": scores}

    def _top_rows(self, nodes: np.ndarray) -> Arrays:
        """Where a node has too few candidates, it stands for the rest itself, with a score of NaN."""
        scores = self._answers["scores"][nodes]
        partners = np.where(np.isneginf(scores), nodes[:, None], self._answers["partners"][nodes])
        scores[np.isneginf(scores)] = np.nan
        return {"node_ids": self._ids[nodes], "predictions": self._ids[partners], "scores": scores}


def _a_row_per_link(top: Arrays) -> Arrays:
    rows, ranks = np.nonzero(~np.isnan(top["scores"]))
    return {
        "sources": top["node_ids"][rows],
        "destinations": top["predictions"][rows, ranks],
        "ranks": ranks + 1,
        "scores": top["scores"][rows, ranks],
    }
