"""Turning a user's arrays into a `Graph`, or naming what is wrong with them."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dgtp_launch.data.graph import Graph, count_classes, in_neighbours, index_type
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.errors import InputError

MAX_CLASSES = 100_000
_CHUNK_VALUES = 1 << 22
# The types that both torch and DGL can hold. Any other number becomes float32.
_KEPT_FEATURE_TYPES = ("uint8", "int8", "int16", "int32", "int64", "float16", "float32")


def require_training_nodes(count: int, origin: object) -> None:
    if count == 0:
        raise InputError(
            f"{origin}: there are no training nodes. Put at least one node in the train split, "
            "or draw a random one with --split."
        )


@dataclass(frozen=True)
class Checker:
    """Checks the arrays of one data set. Errors name `origin`, and nodes by the user's own ids."""

    origin: str
    original_ids: np.ndarray

    @property
    def nodes(self) -> int:
        return len(self.original_ids)

    def graph(
        self,
        edges: np.ndarray,
        features: np.ndarray,
        labels: np.ndarray,
        splits: Mapping[Split, np.ndarray],
        directed: bool,
        classes: int = 0,
    ) -> Graph:
        """For a published set, with numbered classes. `classes` counts only if the labels show fewer."""
        features = self.features(features)
        members = self.splits(splits)
        require_training_nodes(len(members["train"]), self.origin)
        labels = self.labels(labels, members)
        sources, destinations = self.pairs(edges).T
        return Graph(
            *in_neighbours(sources, destinations, self.nodes, directed),
            features=features,
            labels=labels,
            classes=max(count_classes(labels), classes),
            splits=members,
            original_ids=self.original_ids,
            symmetric=not directed,
        )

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
        order = np.argsort(self.original_ids)
        numbers = order[np.searchsorted(self.original_ids, values, sorter=order) % self.nodes]
        if (unknown := self.original_ids[numbers] != values).any():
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

    def features(self, features: np.ndarray) -> np.ndarray:
        self._require_numbers(features, "a feature")
        if features.shape == (self.nodes, 0):
            return features.astype(np.float32)
        if features.ndim not in (1, 2) or features.size == 0 or len(features) != self.nodes:
            raise self._error(
                f"the features have the shape {list(features.shape)}. Save one row of numbers per node."
            )
        kept = features.dtype.name if features.dtype.name in _KEPT_FEATURE_TYPES else "float32"
        with np.errstate(over="ignore"):
            rows = np.ascontiguousarray(features, "uint8" if features.dtype == bool else kept)
        rows = rows.reshape(self.nodes, -1)
        step = max(1, _CHUNK_VALUES // rows.shape[1])
        for start in range(0, self.nodes if rows.dtype.kind == "f" else 0, step):
            finite = np.isfinite(rows[start : start + step])
            if not finite.all():
                row, column = np.argwhere(~finite)[0]
                row += start
                raise self._error(
                    f"feature {column} of node {self.original_ids[row]} is {rows[row, column]}. "
                    "Replace missing and infinite values, for example with numpy.nan_to_num."
                )
        return rows

    def splits(self, given: Mapping[Split, np.ndarray]) -> dict[Split, np.ndarray]:
        """From ids or masks."""
        members = {split: self._members(split, given.get(split, np.empty(0))) for split in SPLITS}
        for first, second in combinations(SPLITS, 2):
            shared = np.intersect1d(members[first], members[second], assume_unique=True)
            if len(shared):
                raise self._error(
                    f"the {first} and {second} splits overlap in {len(shared):,} of their nodes, such as "
                    f"node {self.original_ids[shared[0]]}. Put each node in one split at most."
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

    def labels(self, labels: np.ndarray, members: Mapping[Split, np.ndarray]) -> np.ndarray:
        """Only nodes in a split need a label: whatever the others hold is dropped."""
        self._require_numbers(labels, "a label")
        if labels.ndim not in (1, 2) or labels.size == 0 or len(labels) != self.nodes:
            raise self._error(
                f"the labels have the shape {list(labels.shape)}, for {self.nodes:,} nodes. "
                "Save one class, or one row of 0 and 1, per node."
            )
        multilabel = labels.size > self.nodes
        checked = np.zeros(labels.shape, np.uint8) if multilabel else np.full(self.nodes, -1, np.int32)
        for split, ids in members.items():
            if multilabel:
                checked[ids] = self._label_rows(labels[ids], ids)
            else:
                checked[ids] = self._class_numbers(labels[ids].ravel().astype(np.float64), ids, split)
        return checked

    def _label_rows(self, rows: np.ndarray, ids: np.ndarray) -> np.ndarray:
        wrong = np.argwhere((rows != 0) & (rows != 1))
        if len(wrong):
            row, column = wrong[0]
            raise self._error(
                f"label {column} of node {self.original_ids[ids[row]]} is {rows[row, column]}. "
                "Multi-label targets must be 0 or 1."
            )
        return rows

    def _class_numbers(self, values: np.ndarray, ids: np.ndarray, split: Split) -> np.ndarray:
        missing = np.isnan(values) | (values < 0)
        if missing.any():
            raise self._error(
                f"node {self.original_ids[ids[missing][0]]} is in the {split} split but has no label. "
                "Label it, or take it out of the split."
            )
        wrong = (values != np.floor(values)) | (values >= MAX_CLASSES)
        if wrong.any():
            raise self._error(
                f"node {self.original_ids[ids[wrong][0]]} has the label {values[wrong][0]:g}. Number the "
                f"classes 0, 1, 2 and so on, below {MAX_CLASSES:,}."
            )
        return values
