"""Named arrays are `Columns` too: those of an .npz file, or a graph's node and edge data."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import Columns, Kind, Words
from dgtp_launch.data.room import require_memory


class Arrays(Columns):
    noun = "array"

    def __init__(self, origin: object, present: Iterable[str], load: Callable[[str], Any]) -> None:
        """`load` gives an array or a sparse matrix."""
        self.origin, self.names, self.stored = str(origin), list(present), cache(load)

    @classmethod
    def of(cls, origin: object, arrays: Mapping[str, Any]) -> "Arrays":
        return cls(origin, arrays, arrays.__getitem__)

    def pieces(self, wanted: Sequence[str]) -> Iterator[Columns]:
        yield self

    def kind(self, name: str) -> Kind:
        values = self.stored(name)
        if values.dtype.kind in "US":
            return "text"
        return "list" if values.ndim > 1 and values.shape[1] > 1 else "number"

    def numbers(self, name: str) -> np.ndarray:
        if not sparse.issparse(values := self.stored(name)):
            return values
        values = values.astype(np.float32) if values.dtype == np.float64 else values
        size = values.shape[0] * values.shape[1] * values.dtype.itemsize
        require_memory(size, f"Making {name} of {self.origin} dense")
        return values.toarray()

    def words(self, name: str) -> Words:
        words, codes = np.unique(self.text(name).ravel(), return_inverse=True)
        return Words(codes, [word.strip() for word in words.tolist()])

    def text(self, name: str) -> np.ndarray:
        values = self.numbers(name)
        try:
            return np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values.astype(str)
        except UnicodeError:
            raise self.error(f"{name} is not UTF-8 text. Save it as an array of str.") from None

    def ids(self, name: str, nodes: int) -> np.ndarray:
        ids = self.text(name) if self.kind(name) == "text" else self.numbers(name)
        if ids.shape not in ((nodes,), (nodes, 1)) or len(np.unique(ids)) < nodes:
            raise self.error(
                f"{name} does not hold {nodes:,} different ids, one for each row of the features. "
                "Save one id per node, or leave the array out."
            )
        return ids.ravel()

    def id_name(self) -> str | None:
        return names.find(names.NODE_IDS, self.names)
