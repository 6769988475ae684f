"""A user's arrays are checked here, and what is wrong with them is named."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.text_ids import Ids
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.errors import InputError

# The types that both torch and DGL can hold. Any other number becomes float32.
_KEPT_FEATURE_TYPES = ("uint8", "int8", "int16", "int32", "int64", "float16", "float32")


def stored_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(
        "uint8" if dtype.kind == "b" else dtype.name if dtype.name in _KEPT_FEATURE_TYPES else "float32"
    )


def require_training_nodes(count: int, origin: object, noun: str = "node") -> None:
    if count == 0:
        raise InputError(
            f"{origin}: there are no training {noun}s. Put at least one {noun} in the train split, "
            "or draw a random one with --split."
        )


@dataclass(frozen=True)
class Checker:
    """Checks the arrays of one data set. Errors name `origin`, and nodes by the user's own ids."""

    origin: str
    original_ids: Ids
    noun: str = "node"
    """What a row is. Edges and examples are named by their number, from 1."""

    @classmethod
    def of_rows(cls, origin: str, count: int, noun: str) -> "Checker":
        """For rows without ids. Their numbers lie on disk, since there may be one for each edge."""
        chunks = scratch.passing(np.broadcast_to(0, count))
        numbers = (np.arange(*rows.indices(count)) + 1 for rows in chunks)
        return cls(origin, scratch.collected(numbers, np.int64), noun)

    @property
    def nodes(self) -> int:
        return len(self.original_ids)

    def pairs(self, edges: np.ndarray, what: str = "an edge") -> np.ndarray:
        """[E, 2] node numbers, from [E, 2] or [2, E]."""
        if edges.size == 0:
            edges = np.empty((0, 2), dtype=np.int32)
        if edges.ndim != 2 or 2 not in edges.shape:
            subject = "the edges have" if what == "an edge" else f"{what} has"
            raise self._error(f"{subject} the shape {list(edges.shape)}. Save pairs as [E, 2] or [2, E].")
        return self.node_numbers(edges if edges.shape[1] == 2 else edges.T, what)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.origin}: {problem}")

    def _require_numbers(self, values: np.ndarray, what: str) -> None:
        if values.dtype.kind not in "biuf":
            raise self._error(
                f"{what} has the type {values.dtype}, which is not a real number. Save numbers."
            )

    def _by_text_id(self, values: np.ndarray, what: str) -> np.ndarray:
        order = np.argsort(ids := self.original_ids[:])
        numbers = order[np.searchsorted(ids, values, sorter=order) % self.nodes]
        if (unknown := ids[numbers] != values).any():
            raise self._error(f"{what} names node {values[unknown][0]}, which is no node's id. Correct it.")
        return numbers

    def node_numbers(self, values: np.ndarray, what: str) -> np.ndarray:
        """Numbers are row numbers already. Text is the user's own ids."""
        if values.dtype.kind == self.original_ids.dtype.kind == "U":
            values = self._by_text_id(values, what)
        self._require_numbers(values, what)
        if values.dtype.kind == "f" and (broken := values != np.floor(values)).any():
            raise self._error(f"{what} names node {values[broken][0]}. Node ids must be whole numbers.")
        if values.size and (values.min() < 0 or values.max() >= self.nodes):
            wrong = values.min() if values.min() < 0 else values.max()
            raise self._error(
                f"{what} names node {wrong}, but there are {self.nodes:,} nodes. "
                f"Number the nodes from 0 to {self.nodes - 1}."
            )
        return values.astype(index_type(self.nodes), copy=False)

    def features(self, features: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
        """As [nodes, width], not yet converted. `order` has each node's row, if those differ."""
        self._require_numbers(features, "a feature")
        if features.ndim not in (1, 2) or features.size == 0 or len(features) != self.nodes:
            raise self._error(
                f"the features have the shape {list(features.shape)}. Save one row of numbers per node."
            )
        features = features.reshape(self.nodes, -1)
        for rows in scratch.passing(features) if features.dtype.kind == "f" else ():
            with np.errstate(over="ignore"):
                values = features[rows].astype(stored_type(features.dtype), copy=False)
            if not (finite := np.isfinite(values)).all():
                row, column = np.argwhere(~finite)[0]
                node = rows.start + row if order is None else np.flatnonzero(order == rows.start + row)[0]
                raise self._error(
                    f"feature {column} of {self.noun} {self.original_ids[node]} is {values[row, column]}. "
                    "Replace missing and infinite values, for example with numpy.nan_to_num."
                )
        return features

    def splits(self, given: Mapping[Split, np.ndarray]) -> dict[Split, np.ndarray]:
        """From ids or masks."""
        members = {split: self._members(split, given.get(split, np.empty(0))) for split in SPLITS}
        for first, second in combinations(SPLITS, 2):
            shared = np.intersect1d(members[first], members[second], assume_unique=True)
            if len(shared):
                raise self._error(
                    f"the {first} and {second} splits overlap in {len(shared):,} of their {self.noun}s, "
                    f"such as {self.noun} {self.original_ids[shared[0]]}. Put each {self.noun} in one split "
                    "at most."
                )
        return members

    def _members(self, split: Split, values: np.ndarray) -> np.ndarray:
        what = f"the {split} split"
        if values.size and values.size not in (1, *values.shape):
            raise self._error(
                f"{what} has the shape {list(values.shape)}. Save one list of ids, or one mask."
            )
        values = values.ravel()
        if (
            len(values) == self.nodes
            and values.dtype.kind in "biuf"
            and ((values == 0) | (values == 1)).all()
        ):
            return np.flatnonzero(values)
        if values.dtype == bool and len(values):
            raise self._error(
                f"the {split} mask has {len(values):,} entries for {self.nodes:,} nodes. Save one per node."
            )
        mask = np.zeros(self.nodes, dtype=bool)
        mask[self.node_numbers(values, what)] = True
        return np.flatnonzero(mask)
