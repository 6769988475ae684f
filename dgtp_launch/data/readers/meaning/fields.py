"""A table's columns or a file's arrays, as the rules that give them a meaning see them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.spec.errors import InputError

FieldKind = Literal["number", "list", "text", "empty", "other"]
TAG_MARK = "|"


@dataclass(frozen=True)
class Words:
    """A text for each row, as its place among the different texts. A missing one is the empty text."""

    codes: np.ndarray
    words: list[str]

    def among(self, wanted: Iterable[str]) -> np.ndarray:
        """A mask of the rows whose text is wanted, in any case."""
        wanted = set(wanted)
        return np.array([word.lower() in wanted for word in self.words], dtype=bool)[self.codes]

    def at(self, row: int) -> str:
        return self.words[self.codes[row]][:40]


class Fields(ABC):
    origin: str
    noun: str
    """What the user calls one: "column" or "array"."""
    names: list[str]
    is_table = False
    """In a table, any column may be a feature, and cells may be empty."""

    @abstractmethod
    def kind(self, name: str) -> FieldKind: ...

    @abstractmethod
    def numbers(self, name: str) -> np.ndarray:
        """With NaN for a missing one."""

    @abstractmethod
    def words(self, name: str) -> Words: ...

    def values(self, name: str) -> np.ndarray | Words:
        return self.words(name) if self.kind(name) == "text" else self.numbers(name)

    def variety(self, name: str) -> tuple[int, int]:
        """How many different texts there are, and how many rows have one."""
        text = self.words(name)
        return len(set(text.words) - {""}), int(np.count_nonzero(~text.among([""])))

    def tags(self, name: str) -> int:
        """How many different tags a column of text has. 0 unless some cell lists several: `a|b`."""
        return 0

    def arranged(self, rows: np.ndarray) -> np.ndarray:
        """Rows that are in the file's order, in the order of the nodes."""
        return rows

    def error(self, problem: str, row: int | None = None) -> InputError:
        return InputError(f"{self.origin}{'' if row is None else f', row {row}'}: {problem}")

    def chosen(self, patterns: Iterable[str], flag: str, among: list[str]) -> list[str]:
        """What a flag's names and patterns stand for, each once."""
        found = []
        for pattern in patterns:
            if not (matches := names.matching(pattern, among)):
                raise InputError(
                    f"{flag} {pattern} matches no {self.noun} that {self.origin} has for it. "
                    f"Choose from: {names.listed(among, 20)}."
                )
            found += matches
        return list(dict.fromkeys(found))


@dataclass
class Account:
    """What a reader has to tell the user."""

    lines: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    files: set[str] = field(default_factory=set)
    """The names of optional files that were read."""


def are_names(different: int, rows: int) -> bool:
    """Whether texts vary too much to be classes or categories."""
    return different > max(rows / 2, 20) or different == rows > 8
