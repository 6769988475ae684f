"""The nodes that have learned embeddings. A part's table has a row for each of its own, in their order."""

from collections.abc import Sequence

import numpy as np

from dgtp_launch.spec.data.partition import Partition


class LearnedNodes:
    def __init__(self, partition: Partition, learned_widths: Sequence[int]) -> None:
        self._partition = partition
        self.types = [node_type for node_type, width in enumerate(learned_widths) if width]

    def rows(self, part: int, node_type: int) -> slice:
        """Where that type's nodes lie in the part's table."""
        first = sum(len(self._partition.owned(part, each)) for each in self.types if each < node_type)
        return slice(first, first + len(self._partition.owned(part, node_type)))

    def count(self, part: int) -> int:
        return sum(len(self._partition.owned(part, each)) for each in self.types)

    def of_part(self, part: int) -> np.ndarray:
        owned = [self._partition.owned(part, each) for each in self.types]
        return np.concatenate([np.arange(each.start, each.stop) for each in owned])
