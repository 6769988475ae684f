"""From the user's labels to class numbers, rows of 0 and 1, or a regression's targets."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import MAX_CLASSES, Checker
from dgtp_launch.data.readers.meaning.fields import Fields, Words, are_names
from dgtp_launch.spec.data.dataset import Split, TaskKind
from dgtp_launch.spec.errors import InputError

_TRUTHS = {"false": 0.0, "true": 1.0}


@dataclass(frozen=True)
class Targets:
    labels: np.ndarray
    """As in `Graph.labels`."""
    classes: int
    class_labels: list[Any] | None = None
    target_names: list[str] = field(default_factory=list)


def no_targets(nodes: int) -> Targets:
    return Targets(np.full(nodes, -1, dtype=np.int32), 0)


def _number(word: str) -> float:
    """NaN for a word that is none."""
    try:
        return _TRUTHS[word.lower()] if word.lower() in _TRUTHS else float(word.replace("_", " "))
    except ValueError:
        return np.nan


class Labels:
    """The label of every node, as the user wrote it. Only those of nodes in a split have to make sense."""

    def __init__(self, fields: Fields, chosen: list[str], checker: Checker, task: TaskKind) -> None:
        self._fields, self._chosen, self._checker, self._task = fields, chosen, checker, task
        self._name = names.listed(chosen)
        self._text: Words | None = None
        self._booleans = False
        columns = [self._read(name) for name in chosen]
        self._values = columns[0] if len(columns) == 1 else np.hstack(columns)
        """[nodes, any], with NaN where there is no number."""

    def _read(self, name: str) -> np.ndarray:
        values = self._fields.values(name)
        if isinstance(values, Words) and len(self._chosen) == 1:
            self._text = values
        if isinstance(values, Words):
            self._booleans = bool(values.among(_TRUTHS).any())
            values = np.array([_number(word) for word in values.words])[values.codes]
        self._booleans |= values.dtype == bool
        nodes = self._checker.nodes
        if values.dtype.kind not in "biuf":
            raise self._error(f"{name} has the type {values.dtype}. Save numbers or text.")
        if values.ndim not in (1, 2) or values.size == 0 or len(values) != nodes:
            raise self._error(
                f"the labels have the shape {list(values.shape)}, for {nodes:,} nodes. "
                "Save one label, or one row of them, per node."
            )
        return values.reshape(nodes, -1)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._fields.origin}: {problem}")

    def _node(self, number: Any) -> str:
        return f"node {self._checker.original_ids[number]}"

    def _is_text(self, among: Any) -> bool:
        """Whether the labels of these nodes are words, rather than numbers with some missing."""
        if self._text is None:
            return False
        present = ~self._text.among(names.NO_LABEL)
        words = present & np.isnan(self._values[:, 0])
        count, total = int(words[among].sum()), int(present[among].sum())
        if count and (self._task == "regress" or (count < total and count <= max(1, total // 100))):
            row = int(np.arange(len(words))[among][words[among]][0])
            problem = (
                f"{self._name} is {self._text.at(row)!r}, where a number is due. Correct it, or empty it."
            )
            raise self._fields.error(problem, row)
        return bool(count)

    def _present(self, among: Any) -> np.ndarray:
        """A mask of the nodes that have a label, in the reading that fits the nodes `among`."""
        if self._text is not None and self._is_text(among):
            # Among words, "none" is more often a class than a gap.
            return ~self._text.among(set(names.NO_LABEL) - {"none"})
        present = ~np.isnan(self._values).any(axis=1)
        if self._task == "regress" or self._values.shape[1] > 1:
            return present
        signs = np.unique(self._values[among][present[among]]).tolist() == [-1, 1]
        return present if signs else present & (self._values[:, 0] >= 0)

    def labelled(self) -> np.ndarray:
        """The nodes that a random split draws from."""
        present = self._present(slice(None))
        if self._task == "classify" and self._values.shape[1] > 1:
            present &= (self._values >= 0).all(axis=1)
            ones = self._values.sum(axis=1)
            if (ones[present] <= 1).all():
                present &= ones == 1
        return np.flatnonzero(present)

    def encode(self, members: dict[Split, np.ndarray]) -> tuple[Targets, str]:
        """With a sentence on how the labels were taken."""
        ids = np.concatenate(list(members.values()))
        present = self._present(ids)
        for split, own in members.items():
            if len(lacking := own[~present[own]]):
                held = (
                    repr(self._text.at(lacking[0])) if self._text else names.listed(self._values[lacking[0]])
                )
                raise self._error(
                    f"{self._node(lacking[0])} is in the {split} split but has no label: {self._name} is "
                    f"{held}, which means none. Label it, or take it out of the split."
                )
        if self._task == "regress":
            targets, how = self._regression(ids)
        elif self._values.shape[1] > 1:
            targets, how = self._rows(ids)
        else:
            targets, how = self._classes(ids)
        without = np.count_nonzero(~present)
        nodes = "node has" if without == 1 else "nodes have"
        return targets, f"Label: {self._name}, {how}." + (f" {without:,} {nodes} none." if without else "")

    def _column_names(self) -> list[str]:
        return self._chosen if len(self._chosen) == self._values.shape[1] else []

    def _regression(self, ids: np.ndarray) -> tuple[Targets, str]:
        values = self._values[ids]
        if (infinite := np.isinf(values).any(axis=1)).any():
            raise self._error(f"the target of {self._node(ids[infinite][0])} is infinite. Give a number.")
        labels: np.ndarray = np.full(self._values.shape, np.nan)
        labels[ids] = values
        count = values.shape[1]
        how = f"{count} target{'s' * (count > 1)} from {values.min():.6g} to {values.max():.6g}"
        return Targets(labels, count, target_names=self._column_names()), how

    def _rows(self, ids: np.ndarray) -> tuple[Targets, str]:
        rows, width = self._values[ids], self._values.shape[1]
        if len(wrong := np.argwhere((rows != 0) & (rows != 1))):
            row, column = wrong[0]
            raise self._error(
                f"label {column} of {self._node(ids[row])} is {rows[row, column]}. Multi-label targets "
                "must be 0 or 1. To predict numbers, use --task regress."
            )
        if (rows.sum(axis=1) == 1).all():
            classes = self._spread(ids, rows.argmax(axis=1))
            return Targets(classes, width, self._column_names() or None), f"one-hot rows of {width:,} classes"
        labels = np.zeros(self._values.shape, dtype=np.uint8)
        labels[ids] = rows
        how = f"multi-label: each node has any number of {width:,} classes"
        return Targets(labels, width, target_names=self._column_names()), how

    def _spread(self, ids: np.ndarray, classes: np.ndarray) -> np.ndarray:
        labels = np.full(len(self._values), -1, dtype=np.int32)
        labels[ids] = classes
        return labels

    def _classes(self, ids: np.ndarray) -> tuple[Targets, str]:
        own: list[Any]
        if self._text is not None and self._is_text(ids):
            found, classes = np.unique(self._text.codes[ids], return_inverse=True)
            words, places = np.unique([self._text.words[code] for code in found], return_inverse=True)
            own, classes = words.tolist(), places[classes]
        else:
            values = self._whole_numbers(ids)
            found, classes = np.unique(values, return_inverse=True)
            own, count = found.tolist(), int(found[-1]) + 1
            if self._booleans and set(own) <= {0, 1}:
                own, classes = [False, True], values
            elif own[0] >= 0 and count <= MAX_CLASSES and self._numbered_from_zero(count):
                gaps = f", of which {len(own):,} occur in the splits" if len(own) < count else ""
                return Targets(self._spread(ids, values), count), f"{count:,} classes, 0 to {count - 1}{gaps}"
        if len(own) > MAX_CLASSES or are_names(len(own), len(ids)):
            raise self._error(
                f"{self._name} has {len(own):,} different values in {len(ids):,} nodes, too many for "
                "classes. Choose another with --label, or use --task regress to predict a number."
            )
        return Targets(
            self._spread(ids, classes), len(own), own
        ), f"{len(own):,} classes: {names.listed(own)}"

    def _whole_numbers(self, ids: np.ndarray) -> np.ndarray:
        values = self._values[ids, 0]
        if values.dtype.kind == "f":
            values = values.astype(np.float64)
            if (wrong := (values != np.floor(values)) | (np.abs(values) > 2**53)).any():
                raise self._error(
                    f"{self._node(ids[wrong][0])} has the label {values[wrong][0]:g}, which is no class. "
                    "To predict a number, use --task regress."
                )
        return values.astype(np.int64)

    def _numbered_from_zero(self, count: int) -> bool:
        """Such labels are their own class numbers, even if some are skipped. Sparser ones are codes."""
        values = self._values[:, 0].astype(np.float64)
        return 2 * len(np.unique(values[(values >= 0) & (values < count)])) >= count
