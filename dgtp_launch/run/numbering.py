"""A user's model may keep a row for each `n_id`, so a node has the same one at `predict` as in training.

In training it is the node's rank among its type's sorted ids. The run keeps a 64-bit key for each of those
ids, in that order, and `predict` looks up its own graph's ids among them.
"""

import zipfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dgtp_launch.data.arrays import write_array
from dgtp_launch.data.hashes import node_hashes
from dgtp_launch.run.inputs.data import RunData
from dgtp_launch.spec.data.partition import ArrayFile
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.stored import replacing
from dgtp_launch.spec.model import ModelTraits
from dgtp_launch.spec.progress import Progress

Keys = list[np.ndarray]
"""For each node type, in the order of `n_id`: whole ids as `int64`, or hashes of the text as `uint64`."""

_VERSION = 1
_IDS_AT_ONCE = 1 << 14
_ONE_TYPE = GraphTypes.plain(0, 0, 0)


def _pieces(values: np.ndarray) -> list[np.ndarray]:
    return [values[start : start + _IDS_AT_ONCE] for start in range(0, max(1, len(values)), _IDS_AT_ONCE)]


def _text_hashes(ids: np.ndarray) -> np.ndarray:
    return node_hashes(ids if ids.dtype == object else ids.astype(str), _ONE_TYPE, ())


def keys_of(data: RunData) -> Keys:
    """Names the graph's nodes, in 8 bytes each however long their ids are."""

    def of_type(node_type: int) -> np.ndarray:
        pieces = map(data.ids.ids, _pieces(data.ids.nodes_of(node_type)))
        keys = [ids.astype(np.int64) if ids.dtype.kind == "i" else _text_hashes(ids) for ids in pieces]
        # Ids that outgrow int64 come as such only in the pieces that hold one.
        return np.concatenate(keys if len({each.dtype for each in keys}) == 1 else [*map(_as_text, keys)])

    return [of_type(node_type) for node_type in range(len(data.partition.types.node_types))]


def _as_text(keys: np.ndarray) -> np.ndarray:
    return np.concatenate([*map(_text_hashes, _pieces(keys))]) if keys.dtype.kind == "i" else keys


def save_keys(keys: Keys, path: Path) -> None:
    with replacing(path) as file:
        np.savez(file, *keys, version=_VERSION)


def load_keys(path: Path) -> Keys:
    with suppress(OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        with path.open("rb") as opened, np.load(opened, allow_pickle=False) as file:
            if file["version"] > _VERSION:
                raise InputError(f"{path} was written by a newer dgtp-launch. Upgrade to open it.")
            keys = [file[f"arr_{node_type}"] for node_type in range(len(file.files) - 1)]
        if all(each.ndim == 1 and each.dtype in (np.int64, np.uint64) for each in keys):
            return keys
    raise InputError(f"{path} is damaged. `dgtp-launch --resume` writes it again.")


def _places(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Finds each key's place, or -1. The text "7" and the number 7 are the same id."""
    if keys.dtype != among.dtype:
        keys, among = _as_text(keys), _as_text(among)
    if np.array_equal(keys, among):
        return np.arange(len(keys))
    if not len(among):
        return np.full(len(keys), -1)
    order = among.argsort()
    places = order.take(among[order].searchsorted(keys), mode="clip")
    return np.where(among[places] == keys, places, -1)


@dataclass(frozen=True)
class Numbering:
    """It says how the nodes of the graph at `predict` are numbered for a user's model."""

    trained_counts: list[int]
    """How many nodes of each type the model is built for."""
    highest_ids: list[int]
    """Each type's highest `n_id` in this graph."""
    files: dict[str, tuple[Path, ArrayFile]] = field(default_factory=dict)
    """The node arrays that take the place of the partition's own."""
    news: str = ""
    """In words, the nodes that are new since training."""
    doubt: str = ""
    """Why the training nodes are unknown, and what to do about it."""
    differs: bool = False
    """Whether the nodes are other ones for certain, although the training ones are unknown."""

    def check(self, traits: ModelTraits, progress: Progress) -> None:
        """Refuses a model that this numbering would break or mislead, once its trial has shown that."""
        if not traits.follows_ids:
            return
        if self.differs:
            raise InputError(
                f"The model uses n_id, and this graph has other nodes than in training. {self.doubt}"
            )
        if self.doubt:
            progress.note(
                "Warning: the model uses n_id, so its predictions are wrong unless this graph has the very "
                f"nodes of training. {self.doubt}"
            )
        elif self.news and traits.id_obstacle:
            raise InputError(
                f"{self.news}, and the model fails on a new node's n_id: {traits.id_obstacle}\n"
                "Train again on this graph, or leave the new nodes out. Or train with --embed in place of "
                "the model's own table: it gives a new node zeros."
            )
        elif self.news:
            progress.note(f"{self.news}. A new node's n_id is {sum(self.trained_counts):,} or more.")


def renumbered(data: RunData, trained: Keys, scratch: Path) -> Numbering:
    """Gives known nodes their training `n_id`, and new ones the numbers after all the training nodes'.

    Those are beyond every type's, so a model with one table for all types finds no other node's row there.
    """
    total = free = sum(map(len, trained))
    numbers = np.empty(data.partition.nodes, np.int32 if total + data.partition.nodes < 2**31 else np.int64)
    highest, examples = [], []
    for node_type, (keys, known) in enumerate(zip(keys_of(data), trained, strict=True)):
        nodes, places = data.ids.nodes_of(node_type), _places(keys, known)
        new = np.flatnonzero(places < 0)
        places[new], free = free + np.arange(len(new)), free + len(new)
        numbers[nodes] = places
        highest.append(int(places.max(initial=0)))
        name = data.partition.types.node_types[node_type].name
        examples += [f"{name} {each}".strip() for each in data.ids.ids(nodes[new[:1]])]
    count = "1 node is" if free - total == 1 else f"{free - total:,} nodes are"
    news = f"{count} new since training, such as {examples[0]}" if examples else ""
    path = scratch / "ranks.npy"
    try:
        files = {"ranks": (path, write_array(numbers, path))}
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}. Make room there, or set TMPDIR.") from None
    return Numbering([len(each) for each in trained], highest, files, news)
