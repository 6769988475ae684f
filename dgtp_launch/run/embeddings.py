"""Learned embeddings at the launcher. They lie by node type and id, so that any partition can take them."""

from functools import cached_property

import numpy as np

from dgtp_launch.data.derived import node_array
from dgtp_launch.run.inputs.data import RunData
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.spec.state import LEARNED


class EmbeddingOrder:
    def __init__(self, data: RunData, learned_widths: list[int]) -> None:
        self._data = data
        self.learned = LearnedNodes(data.partition, learned_widths)

    def share(self, state: Arrays, part: int) -> Arrays:
        """That part's rows of the state's embeddings, if it has any."""
        return {name: rows[self._places[part]] for name, rows in state.items() if name.startswith(LEARNED)}

    def joined(self, shares: list[Arrays]) -> Arrays:
        """From every part's share, or from none."""
        state = {}
        for name, first in shares[0].items() if shares else ():
            state[name] = np.empty((sum(map(len, self._places)), first.shape[1]), first.dtype)
            for places, share in zip(self._places, shares, strict=True):
                state[name][places] = share[name]
        return state

    def nodes(self) -> np.ndarray:
        """The node of each row."""
        parts = range(self._data.partition.parts)
        return self.joined([{"": self.learned.of_part(part)[:, None]} for part in parts])[""][:, 0]

    @cached_property
    def _places(self) -> list[np.ndarray]:
        partition = self._data.partition
        ranks = np.load(node_array(partition, self._data.folder, "ranks")[0], mmap_mode="r")
        sizes = [each.nodes * (t in self.learned.types) for t, each in enumerate(partition.types.node_types)]
        firsts = np.cumsum(sizes) - sizes
        parts = map(self.learned.of_part, range(partition.parts))
        return [firsts[partition.types_of(nodes)] + ranks[nodes] for nodes in parts]
