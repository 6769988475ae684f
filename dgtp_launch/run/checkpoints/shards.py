"""Learned rows lie on the launcher's disk in shards, each a few megabytes of one part's rows of one matrix.

A shard never changes once it is written. Checkpoints share those in which no row has changed between them.
"""

import os
import secrets
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, PositiveInt

from dgtp_launch.spec.errors import RunError

DAMAGE = (OSError, ValueError, KeyError, EOFError, TypeError, NotImplementedError, zipfile.BadZipFile)
"""What reading a damaged .npz file can raise."""
SHARD_BYTES = 4 << 20

Matrices = dict[str, list[str]]
"""The names of each matrix's shards, in order."""


class Extent(NamedTuple):
    """The rows of a part's table that one shard holds."""

    part: int
    start: int
    stop: int


class Layout(BaseModel, frozen=True):
    """It says which rows each shard holds."""

    part_rows: list[int]
    width: int
    shard_rows: PositiveInt

    @classmethod
    def of(cls, part_rows: list[int], width: int) -> "Layout":
        return cls(part_rows=part_rows, width=width, shard_rows=max(1, SHARD_BYTES // (4 * max(width, 1))))

    @cached_property
    def extents(self) -> list[Extent]:
        return [
            Extent(part, start, min(start + self.shard_rows, rows))
            for part, rows in enumerate(self.part_rows)
            for start in range(0, rows, self.shard_rows)
        ]

    @property
    def bounds(self) -> list[int]:
        """Where each shard starts and the last one ends, with the parts' tables laid end to end."""
        return np.cumsum([0, *(each.stop - each.start for each in self.extents)]).tolist()


@dataclass(frozen=True)
class ShardedRows:
    """Some matrices with a row for each node that learns. Only the shards' names are in memory."""

    folder: Path
    layout: Layout
    matrices: Matrices = field(default_factory=dict)

    def having(self, matrices: Matrices) -> "ShardedRows":
        return replace(self, matrices=matrices)

    def read(self, name: str) -> np.ndarray:
        path = self.folder / f"{name}.npz"
        try:
            with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
                return file["rows"]
        except DAMAGE:
            raise RunError(f"{path}, which holds learned embeddings, is missing or damaged.") from None

    def pieces(self, matrix: str) -> Iterator[np.ndarray]:
        return map(self.read, self.matrices[matrix])

    def write(self, rows: np.ndarray) -> str:
        """Returns the new shard's name. No checkpoint names it yet, so a crash leaves only a stray file."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / f"{(name := secrets.token_hex(8))}.npz").open("xb") as file:
            np.savez(file, rows=rows)
            file.flush()
            os.fsync(file.fileno())
        return name

    def write_all(self, pieces: Iterable[np.ndarray]) -> list[str]:
        return [*map(self.write, pieces)]

    def is_intact(self) -> bool:
        """Reads every shard, which tests its checksum."""
        sizes = np.diff(self.layout.bounds).tolist()
        try:
            return all([*map(len, self.pieces(matrix))] == sizes for matrix in self.matrices)
        except RunError:
            return False
