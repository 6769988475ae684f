"""From the user's labels to class numbers, rows of 0 and 1, or a regression's targets."""

import re
from typing import Any

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import Columns, Words, are_names
from dgtp_launch.data.dataset import Targets
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.schema import LABEL_ROLES, TableSchema
from dgtp_launch.spec.data.dataset import DataOptions, Split
from dgtp_launch.spec.errors import InputError

MAX_CLASSES = 100_000
NO_CLASS = set(names.NO_LABEL) - {"none"}
"""Among words, "none" is more often a class than a gap."""
_TRUTHS = {"false": 0.0, "true": 1.0}


def label_tags(word: str) -> list[str]:
    """The classes that a cell lists: `a;b`, `a|b` or `['a', 'b']`."""
    return [tag for each in re.split(r"[;|,]", word.strip("[]")) if (tag := each.strip(" '\""))]


def label_number(word: str) -> float:
    """NaN for a word that is none."""
    try:
        return _TRUTHS[word.lower()] if word.lower() in _TRUTHS else float(word.replace("_", " "))
    except ValueError:
        return np.nan


class Labels:
    """The label of every node, as the user wrote it. Only those of nodes in a split have to make sense."""

    def __init__(self, columns: Columns, table: TableSchema, checker: Checker, options: DataOptions) -> None:
        chosen = table.with_role(*LABEL_ROLES)
        self._columns, self._chosen, self._checker, self._task = columns, chosen, checker, options.task
        self._missing, self._keeps_zeros = columns.missing(chosen[0]), not options.as_format_2
        self._tags: list[str] = []
        self._name = names.listed(chosen)
        self._text: Words | None = None
        self._booleans = False
        if len(chosen) > 1 and any(
            table.columns[n].role == "multilabel" or columns.kind(n) == "text" for n in chosen
        ):
            raise table.error(
                f"{self._name} are all labels, and not all are numbers. Keep one.", "columns", chosen[1]
            )
        read = [
            self._read_tags(n) if table.columns[n].role == "multilabel" else self._read(n) for n in chosen
        ]
        self._values = read[0] if len(read) == 1 else np.hstack(read)
        """[nodes, any], with NaN where there is no number."""

    def _read_tags(self, name: str) -> np.ndarray:
        text = self._columns.words(name)
        gaps = Words(np.arange(len(text.words)), text.words).gaps(self._missing, NO_CLASS)
        cells = [[] if is_gap else label_tags(word) for word, is_gap in zip(text.words, gaps, strict=True)]
        self._tags = sorted({tag for cell in cells for tag in cell})
        if len(self._tags) < 2:
            raise self._error(
                f"{name} lists fewer than two classes. Write each node's as a;b, or make it a label."
            )
        require_memory(8 * len(text.codes) * len(self._tags), f"Reading the classes in {name}")
        place, rows = (
            {tag: n for n, tag in enumerate(self._tags)},
            np.zeros((len(cells), len(self._tags)), np.float16),
        )
        for row, cell in zip(rows, cells, strict=True):
            row[[place[tag] for tag in cell]] = 1
        rows[gaps] = np.nan
        return rows[text.codes]

    def _read(self, name: str) -> np.ndarray:
        values = self._columns.values(name)
        if isinstance(values, Words) and len(self._chosen) == 1:
            self._text = values
        if isinstance(values, Words):
            self._booleans = bool(values.among(_TRUTHS).any())
            numbers = np.array([label_number(word) for word in values.words])[values.codes]
            values = np.where(values.gaps(self._columns.missing(name), ()), np.nan, numbers)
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
        return InputError(f"{self._columns.origin}: {problem}")

    def _node(self, number: Any) -> str:
        return f"{self._checker.noun} {self._checker.original_ids[number]}"

    def _is_text(self, among: Any) -> bool:
        """Whether the labels of these nodes are words, rather than numbers with some missing."""
        if self._text is None:
            return False
        present = ~self._text.gaps(self._missing, names.NO_LABEL)
        words = present & np.isnan(self._values[:, 0])
        count, total = int(words[among].sum()), int(present[among].sum())
        if count and (
            self._task == "regress"
            or (count < total and count <= max(1, total // 100) and self._missing is None)
        ):
            row = int(np.arange(len(words))[among][words[among]][0])
            problem = (
                f"{self._name} is {self._text.at(row)!r}, where a number is due. Correct it, or empty it."
            )
            raise self._columns.error(problem, row)
        return bool(count) or (self._task == "classify" and self._keeps_zeros and self._differ_by_zeros())

    def _differ_by_zeros(self) -> bool:
        """010 and 10 are then two codes."""
        digits = {word for word in self._text.words if word.isdecimal()} if self._text else set()
        return len({word.lstrip("0") for word in digits}) < len(digits)

    def _present(self, among: Any) -> np.ndarray:
        """A mask of the nodes that have a label, in the reading that fits the nodes `among`."""
        if self._text is not None and self._is_text(among):
            return ~self._text.gaps(self._missing, NO_CLASS)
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
                    f"{held}, which means none. Label it, take it out of the split, or say with --missing "
                    "what means none."
                )
        if self._task == "regress":
            targets, how = self._regression(ids)
        elif self._values.shape[1] > 1:
            targets, how = self._rows(ids)
        else:
            targets, how = self._classes(ids)
        without = np.count_nonzero(~present)
        nodes = self._checker.noun + (" has" if without == 1 else "s have")
        return targets, f"Label: {self._name}, {how}." + (f" {without:,} {nodes} none." if without else "")

    def numbers(self, ids: np.ndarray) -> np.ndarray:
        return self._values[ids].astype(np.float64)

    def classes(self, ids: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """These rows' different labels as they are written, and each row's place among them."""
        if self._values.shape[1] > 1:
            return self._column_names() or list(range(self._values.shape[1])), self._values[ids].argmax(
                axis=1
            )
        is_text = self._text is not None and self._is_text(ids)
        codes = self._text.codes[ids] if self._text and is_text else self._values[ids, 0]
        found, places = np.unique(codes, return_inverse=True)
        return [
            self._text.words[code] for code in found
        ] if self._text and is_text else found.tolist(), places

    def _column_names(self) -> list[str]:
        return self._tags or (self._chosen if len(self._chosen) == self._values.shape[1] else [])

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
        how = f"multi-label: each {self._checker.noun} has any number of {width:,} classes"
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
                f"{self._name} has {len(own):,} different values in {len(ids):,} {self._checker.noun}s, too "
                "many for classes. Choose another with --label, or use --task regress to predict a number."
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
