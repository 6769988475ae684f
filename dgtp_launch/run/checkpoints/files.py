"""A checkpoint is one .npz of named arrays and JSON, so that loading one runs no code.

It names the shards of its learned rows, which lie in a folder beside it. Those are on the disk before it is,
and go only after it has, so a crash at any moment leaves the last checkpoint whole.
"""

import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BaseModel, StringConstraints

from dgtp_launch.learning.optimisers import Adam
from dgtp_launch.run.checkpoints.history import History
from dgtp_launch.run.checkpoints.shards import DAMAGE, Layout, Matrices, ShardedRows
from dgtp_launch.run.checkpoints.streaming import stored_pieces
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import parse, replacing
from dgtp_launch.spec.model import TensorInfo
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.state import BUFFER, EMBEDDINGS, LEARNED, PARAMETERS

KEPT_CHECKPOINTS = 2
_STATE, _BEST, _SHARDS = "state/", "best/", "shards"
BEST_ROWS = _BEST + EMBEDDINGS
PLACES = "places"
"""It lies beside the matrices, and has each row's place in the order of node types and ids."""


class _Manifest(BaseModel):
    layout: Layout
    matrices: dict[str, list[Annotated[str, StringConstraints(pattern="^[0-9a-f]+$")]]]


class FormerRows(NamedTuple):
    """In format 2 the learned matrices lay whole in the checkpoint's own file, by type and id."""

    path: Path
    members: list[str]

    def pieces(self, count: int, layout: Layout) -> dict[str, Iterator[np.ndarray]]:
        return {name.removeprefix(_STATE): self._pieces(name, count, layout) for name in self.members}

    def _pieces(self, name: str, count: int, layout: Layout) -> Iterator[np.ndarray]:
        try:
            yield from stored_pieces(self.path, name, count, layout)
        except ValueError:
            raise other_model() from None


@dataclass(frozen=True)
class Checkpoint:
    history: History
    state: Arrays = field(default_factory=dict)
    """The servers', by the names of `spec/state.py`. Empty before the first iteration."""
    best: Arrays = field(default_factory=dict)
    """The best epoch's, without the optimiser's arrays."""
    rows: ShardedRows | None = None
    """The stores' matrices, with `BEST_ROWS` and `PLACES`."""
    former_rows: FormerRows | None = None

    @property
    def kept(self) -> Arrays:
        """The state of the model that the run leaves."""
        return self.state | self.best

    @property
    def kept_rows(self) -> ShardedRows | None:
        """The learned embeddings of the model that the run leaves."""
        if not (rows := self.rows):
            return None
        return rows.having({EMBEDDINGS: rows.matrices.get(BEST_ROWS, rows.matrices[EMBEDDINGS])})

    @property
    def training_rows(self) -> ShardedRows | None:
        """What the stores go on from."""
        if not (rows := self.rows):
            return None
        return rows.having({name: each for name, each in rows.matrices.items() if name.startswith(LEARNED)})


def shard_folder(folder: Path) -> Path:
    return folder / "rows"


def _newest_first(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("*.npz") if path.stem.isdigit()]
    return sorted(found, key=lambda path: int(path.stem), reverse=True)


def _as_bytes(document: BaseModel) -> np.ndarray:
    return np.frombuffer(document.model_dump_json().encode(), np.uint8)


def _sync_names(folder: Path) -> None:
    """Makes a folder's list of files outlast a power cut, where the file system can."""
    with suppress(OSError):
        fd = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(fd)
        finally:
            os.close(fd)


def save_checkpoint(checkpoint: Checkpoint, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    history = checkpoint.history.model_copy(update={"version": History.model_fields["version"].default})
    arrays = {"history": _as_bytes(history)}
    arrays |= {_STATE + name: array for name, array in checkpoint.state.items()}
    arrays |= {_BEST + name: array for name, array in checkpoint.best.items()}
    if rows := checkpoint.rows:
        arrays[_SHARDS] = _as_bytes(_Manifest(layout=rows.layout, matrices=rows.matrices))
        _sync_names(rows.folder)
    with replacing(folder / f"{history.updates:09d}.npz") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    _sync_names(folder)
    earlier = [other for other in _newest_first(folder) if int(other.stem) <= history.updates]
    for old in [*earlier[KEPT_CHECKPOINTS:], *folder.glob(".*.draft")]:
        old.unlink()


def remove_stray_shards(folder: Path, in_use: list[Matrices]) -> None:
    """Removes the shards that neither a checkpoint in the folder nor one of `in_use` names."""
    if not (shards := list(shard_folder(folder).glob("*.npz"))):
        return
    for path in _newest_first(folder):
        try:
            with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
                in_use = [*in_use, _Manifest.model_validate_json(file[_SHARDS].tobytes()).matrices]
        except OSError:
            return  # it may be whole, and readable again later
        except DAMAGE:
            continue
    needed = {name for matrices in in_use for names in matrices.values() for name in names}
    for shard in shards:
        if shard.stem not in needed:
            shard.unlink()


def load_history(folder: Path) -> History | None:
    """Of the newest checkpoint that has one, without the model."""
    for path in _newest_first(folder):
        try:
            with np.load(path, allow_pickle=False) as file:
                return parse(History, file["history"].tobytes(), path)
        except DAMAGE:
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
    rows = None
    try:
        with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
            former = [name for name in file if name.startswith((_STATE + LEARNED, _BEST + LEARNED))]
            arrays = {name: file[name] for name in file if name not in former}
        history = parse(History, arrays["history"].tobytes(), path)
        if history.version == 1:
            return _from_format_1(history, arrays["state"], arrays["best_values"], tensors)
        if _SHARDS in arrays:
            manifest = _Manifest.model_validate_json(arrays[_SHARDS].tobytes())
            rows = ShardedRows(shard_folder(path.parent), manifest.layout, manifest.matrices)
        if (rows and not rows.is_intact()) or (former and not _is_intact(path)):
            return None
    except DAMAGE:
        return None
    state, best = (
        {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        for prefix in (_STATE, _BEST)
    )
    if history.tensors != tensors:
        raise other_model()
    former_rows = FormerRows(path, former) if former else None
    return Checkpoint(history, state, best, rows, former_rows) if PARAMETERS in state else None


def _is_intact(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return archive.testzip() is None


def other_model() -> InputError:
    return InputError("The checkpoint does not fit this model. Resume with the model that wrote it.")


def _from_format_1(
    history: History, rows: np.ndarray, best: np.ndarray, tensors: list[TensorInfo]
) -> Checkpoint:
    """It held `float32` rows of values and Adam's moments, with every tensor in each."""
    values, *moments = rows
    sizes = [math.prod(tensor.shape) for tensor in tensors]
    if len(values) != sum(sizes):
        raise other_model()
    trained = np.repeat([tensor.trained for tensor in tensors], sizes)

    def named(vector: np.ndarray) -> Arrays:
        state = {PARAMETERS: vector[trained]}
        for tensor, piece in zip(tensors, np.split(vector, np.cumsum(sizes)), strict=False):
            if not tensor.trained:
                whole = piece if np.dtype(tensor.dtype).kind == "f" else np.rint(piece)
                state[BUFFER + tensor.name] = whole.astype(tensor.dtype).reshape(tensor.shape)
        return state

    state = named(values) | {name: row[trained] for name, row in zip(Adam.state_names, moments, strict=True)}
    history = history.model_copy(update={"tensors": tensors})
    return Checkpoint(history, state, named(best) if best.size else {})
