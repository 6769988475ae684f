"""`Columns` are a table's columns or a file's arrays, as the later steps see both."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.spec.errors import InputError

Kind = Literal["number", "list", "text", "date", "empty", "other"]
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

    def gaps(self, missing: Sequence[str] | None, usual: Iterable[str]) -> np.ndarray:
        """A mask of the rows that have no value: exactly as the user spells that, or else as is `usual`."""
        if missing is None:
            return self.among(usual)
        return np.array([word in ("", *missing) for word in self.words], dtype=bool)[self.codes]

    def numbered(self, known: dict[str, int]) -> np.ndarray:
        """Each row's place among the `known` texts, to which new ones are added."""
        return np.array([known.setdefault(word, len(known)) for word in self.words], np.int32)[self.codes]

    def at(self, row: int) -> str:
        return self.words[self.codes[row]][:40]


class Columns(ABC):
    origin: str
    noun: str
    """What the user calls one: "column" or "array"."""
    names: list[str]
    is_table = False
    """In a table, any column may be a feature, and cells may be empty."""
    has_header = True
    repeated: Mapping[str, str] = MappingProxyType({})
    """For a column whose name an earlier one has: the name that it gets here, and the written one."""
    order: np.ndarray | None = None
    """The file's row for each node, where the two orders differ. Whole columns come in the nodes' order."""

    @abstractmethod
    def kind(self, name: str) -> Kind: ...

    @abstractmethod
    def numbers(self, name: str) -> np.ndarray:
        """With NaN for a missing one."""

    @abstractmethod
    def words(self, name: str) -> Words: ...

    def values(self, name: str) -> np.ndarray | Words:
        return self.words(name) if self.kind(name) == "text" else self.numbers(name)

    @abstractmethod
    def pieces(self, wanted: Sequence[str]) -> Iterator["Columns"]:
        """Those columns, some rows at a time, in the file's order."""

    def missing(self, name: str) -> Sequence[str] | None:
        """How the user says that no value is written. None for the usual ways."""
        return None

    def variety(self, name: str, most: int = 100_000) -> tuple[int, int]:
        """How many different texts there are, and how many rows have one. Counting may stop above `most`."""
        text = self.words(name)
        return len(set(text.words) - {""}), int(np.count_nonzero(~text.among([""])))

    def tags(self, name: str, most: int) -> int:
        """The same for tags. 0 unless some cell lists several: `a|b`."""
        return 0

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


def are_names(different: int, rows: int) -> bool:
    """Whether texts vary too much to be classes or categories."""
    return different > max(rows / 2, 20) or different == rows > 8
