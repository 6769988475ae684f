"""Named arrays as `Fields`: those of an .npz file, or DGL's node and edge data."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.fields import FieldKind, Fields, Words


class Arrays(Fields):
    noun = "array"

    def __init__(self, origin: object, present: Iterable[str], load: Callable[[str], np.ndarray]) -> None:
        self.origin, self.names, self._load = str(origin), list(present), cache(load)

    def kind(self, name: str) -> FieldKind:
        values = self._load(name)
        if values.dtype.kind in "US":
            return "text"
        return "list" if values.ndim > 1 and values.shape[1] > 1 else "number"

    def numbers(self, name: str) -> np.ndarray:
        return self._load(name)

    def words(self, name: str) -> Words:
        words, codes = np.unique(self.text(name).ravel(), return_inverse=True)
        return Words(codes, [word.strip() for word in words.tolist()])

    def text(self, name: str) -> np.ndarray:
        values = self._load(name)
        try:
            return np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values.astype(str)
        except UnicodeError:
            raise self.error(f"{name} is not UTF-8 text. Save it as an array of str.") from None

    def id_names(self) -> list[str]:
        """The array that holds the user's own ids, if there is one."""
        return names.find_all(names.NODE_IDS, self.names)[:1]

    def original_ids(self, nodes: int) -> np.ndarray:
        for name in self.id_names():
            ids = self.text(name) if self.kind(name) == "text" else self.numbers(name)
            if ids.shape not in ((nodes,), (nodes, 1)) or len(np.unique(ids)) < nodes:
                raise self.error(
                    f"{name} does not hold {nodes:,} different ids, one for each row of the features. "
                    "Save one id per node, or leave the array out."
                )
            return ids.ravel()
        return np.arange(nodes)


def no_arrays(origin: object) -> Arrays:
    none: dict[str, np.ndarray] = {}
    return Arrays(origin, none, none.__getitem__)
