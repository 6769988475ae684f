"""Whether a link comes about at a time, from the graph as it was before.

A link is set against other destinations for its source at that time. `recall@K` and `ndcg@K` rank all
candidates once for a split, from the graph as it was when the split begins.
"""

import numpy as np

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.learning.objectives.base import Examples
from dgtp_launch.learning.objectives.links import LinkPrediction
from dgtp_launch.learning.objectives.listed import check_events, users_times
from dgtp_launch.learning.objectives.subjects import instances
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelTraits
from dgtp_launch.spec.schedule import derive_key


class TimedLinks(LinkPrediction):
    hides_edges = False

    def check_model(self, traits: ModelTraits) -> None:
        check_events(self, traits)
        if self._shares_negatives:
            raise InputError(
                f"--link-loss {self.job.link_loss} shares negatives among a step's links, and under time "
                "each link has a graph of its own. Use --link-loss bce, with more --negatives."
            )

    @property
    def ranks_among_all(self) -> bool:
        return bool(self.metric.top)

    def rows(self, split: Split, positions: np.ndarray) -> Arrays:
        return super().rows(split, positions) | {"times": self._times(split, positions)}

    def examples(self, rows: Arrays, positions: np.ndarray, key: int) -> Examples:
        edges, each = rows["edges"], self.job.negatives
        wrong, counters = edges.repeat(each, axis=0), (positions[:, None] * each + np.arange(each)).ravel()
        wrong[:, 1] = self._others_like(wrong[:, 1], counters, derive_key(key, "negatives"))
        nodes, targets = instances(
            np.vstack([edges, wrong]), np.append(rows["times"], rows["times"].repeat(each))
        )
        pairs = targets.pop("subjects")
        return Examples(nodes, targets | {"pairs": pairs, "linked": np.arange(len(pairs)) < len(edges)})

    def test_predictions(self, results: np.ndarray, ids: NodeIds) -> Arrays:
        timeline = self.partition.types.timeline
        assert timeline
        times = self._times("test", np.arange(self.count("test")))
        return super().test_predictions(results, ids) | {"times": users_times(times, timeline)}

    def _times(self, split: Split, positions: np.ndarray) -> np.ndarray:
        """A rival has its link's."""
        times = self.array(f"{split}_times")
        each = 1 if split == "train" else self._negatives(split).shape[1]
        return times[np.where(positions < len(times), positions, (positions - len(times)) // each)]

    def _negatives(self, split: Split) -> np.ndarray:
        """These two metrics take as many negatives as links, as they do without time."""
        return super()._negatives(split)[:, : 1 if self.metric.name in ("auc", "ap") else None]
