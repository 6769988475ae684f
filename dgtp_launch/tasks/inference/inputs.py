"""The input rows of a predictor's own nodes: their features, and then their learned embeddings."""

from collections.abc import Iterator

import numpy as np

from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.table import chunks


class OwnInputs:
    """Nodes are numbered from the part's first."""

    def __init__(self, context: TaskContext, embeddings: np.ndarray | None) -> None:
        """`embeddings` is the part's table, if there is one."""
        leg, part = context.leg, context.task.number
        first_node, types = leg.partition.boundaries[part], range(len(leg.partition.types.node_types))
        owned = [leg.partition.owned(part, node_type) for node_type in types]
        self.ranges = [range(each.start - first_node, each.stop - first_node) for each in owned]
        """By node type."""
        self._features = [context.array(features_name(part, node_type)) for node_type in types]
        learned = LearnedNodes(leg.partition, leg.model.learned_widths)
        self.learned = (
            {} if embeddings is None else {t: embeddings[learned.rows(part, t)] for t in learned.types}
        )

    def chunks(self, width: int, node_type: int | None = None) -> Iterator[slice]:
        """Of that type or of all, each within one type. A part without nodes has one empty chunk."""
        ranges = [each for each in self.ranges if each] or self.ranges[:1]
        for each in ranges if node_type is None else [self.ranges[node_type]]:
            for chunk in chunks(len(each), width):
                yield slice(each.start + chunk.start, each.start + chunk.stop)

    def __getitem__(self, chunk: slice) -> np.ndarray:
        node_type, own = self._locate(chunk)
        learned = [self.learned[node_type][own]] if node_type in self.learned else []
        return np.hstack([self._features[node_type][own], *learned], dtype=np.float32)

    def embeddings(self, chunk: slice, width: int) -> np.ndarray:
        """NaN for nodes that have none."""
        node_type, own = self._locate(chunk)
        if node_type in self.learned:
            return self.learned[node_type][own]
        return np.full((chunk.stop - chunk.start, width), np.nan, np.float32)

    def _locate(self, chunk: slice) -> tuple[int, slice]:
        node_type = next((t for t, each in enumerate(self.ranges) if chunk.start in each), 0)
        first = self.ranges[node_type].start
        return node_type, slice(chunk.start - first, chunk.stop - first)
