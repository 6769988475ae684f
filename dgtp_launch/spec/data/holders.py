"""Which part holds each example of a split."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Holders:
    """A split's examples are of one kind, or they are its edges and then its negatives.

    Each part holds a range of each kind, and counts its own examples from 0, kind after kind.
    """

    starts: list[list[int]]
    """For each kind, the position in the split at which each part's range starts, and where the last ends."""

    def count(self, part: int) -> int:
        return sum(kind[part + 1] - kind[part] for kind in self.starts)

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For positions in the split, their parts and their positions within those."""
        firsts, own_firsts = (each.ravel() for each in self._firsts())
        ranges = firsts.searchsorted(positions, "right") - 1
        return ranges % (len(self.starts[0]) - 1), positions + (own_firsts - firsts)[ranges]

    def in_split(self, part: int, positions: np.ndarray) -> np.ndarray:
        """For positions within a part, those in the split."""
        firsts, own_firsts = (each[:, part] for each in self._firsts())
        return positions + (firsts - own_firsts)[own_firsts.searchsorted(positions, "right") - 1]

    def _firsts(self) -> tuple[np.ndarray, np.ndarray]:
        """[kinds, parts]: each range's first position in the split, and within its part."""
        starts = np.array(self.starts, np.int64)
        sizes = np.diff(starts)
        return starts[:, :-1], sizes.cumsum(axis=0) - sizes
