"""Whether two nodes are linked. An evaluation's subjects are the split's edges, then its negatives."""

from typing import TYPE_CHECKING

import numpy as np

from dgtp_launch.data.named.ogb_package import import_ogb
from dgtp_launch.learning.metrics import Metric, auc, ranking_score
from dgtp_launch.learning.objectives.base import Examples, Loss, Objective
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.schedule import derive_key

if TYPE_CHECKING:
    from torch import Tensor

    from dgtp_launch.learning.models.base import Model


class LinkPrediction(Objective):
    metrics = ("auc", "mrr", "hits@K")
    examples_are = "edges"
    has_head = False

    @property
    def metric(self) -> Metric:
        return Metric(self.job.metric or ("mrr" if self.data.ogb_name else "auc"))

    @property
    def output_width(self) -> int:
        return self.job.hidden

    def training_nodes(self) -> np.ndarray:
        return self.array("train_edges")[:, 0]

    def examples(self, positions: np.ndarray, key: int) -> Examples:
        """Each negative keeps one end of its edge, and draws the other from all nodes."""
        from dgtp_launch.learning.draws import integers

        edges, each = self.array("train_edges")[positions], self.job.negatives
        if self.data.symmetric:
            turned = integers(positions, derive_key(key, "ends"), 2)
            edges = np.where(turned[:, None], edges[:, ::-1], edges)
        counters = (positions[:, None] * each + np.arange(each)).ravel()
        drawn = integers(counters, derive_key(key, "negatives"), self.data.nodes)
        pairs = np.concatenate([edges, np.stack([edges[:, 0].repeat(each), drawn], axis=1)])
        nodes, ends = np.unique(pairs, return_inverse=True)
        linked = np.arange(len(pairs)) < len(edges)
        return Examples(nodes, {"pairs": ends.reshape(-1, 2).astype(np.int32), "linked": linked})

    def hidden_edges(self, positions: np.ndarray) -> np.ndarray:
        return self.array("train_edges")[positions]

    def loss(self, model: "Model", outputs: "Tensor", targets: "dict[str, Tensor]") -> Loss:
        from torch.nn import functional

        logits = model.decode(*(outputs.index_select(0, ends) for ends in targets["pairs"].T))
        return Loss(
            functional.binary_cross_entropy_with_logits(logits, targets["linked"].float()), len(logits)
        )

    def count(self, split: Split) -> int:
        edges = len(self.array(f"{split}_edges"))
        if split == "train" or not edges:
            return edges
        negatives = self._negatives(split)
        return edges + (negatives.size if self._has_rivals(split) else len(negatives))

    def subjects(self, split: Split, positions: slice) -> np.ndarray:
        edges, negatives = self.array(f"{split}_edges"), self._negatives(split)
        start, stop, _ = positions.indices(self.count(split))
        later = np.arange(max(start - len(edges), 0), max(stop - len(edges), 0))
        if self._has_rivals(split):
            wrong = np.stack([edges[later // negatives.shape[1], 0], negatives.reshape(-1)[later]], axis=1)
        else:
            wrong = negatives[later]
        return np.concatenate([edges[start:stop], wrong])

    def score(self, split: Split, results: np.ndarray) -> float:
        edges, name = len(self.array(f"{split}_edges")), self.metric.name
        if name == "auc":
            return auc(np.arange(len(results))[:, None] < edges, results[:, None])
        positives, negatives = results[:edges], results[edges:]
        negatives = negatives.reshape(edges, -1) if self._has_rivals(split) else negatives
        if self.data.ogb_name and name == "mrr":
            return _ogb_mrr(self.data.ogb_name, positives, negatives)
        return ranking_score(name, positives, negatives)

    def test_predictions(self, results: np.ndarray, original_ids: np.ndarray) -> Arrays:
        pairs = self.subjects("test", slice(None))
        return {
            "sources": original_ids[pairs[:, 0]],
            "destinations": original_ids[pairs[:, 1]],
            "scores": results,
            "linked": np.arange(len(pairs)) < len(self.array("test_edges")),
        }

    def _has_rivals(self, split: Split) -> bool:
        return f"{split}_rivals" in self.data.arrays

    def _negatives(self, split: Split) -> np.ndarray:
        return self.array(f"{split}_rivals" if self._has_rivals(split) else f"{split}_negatives")


def _ogb_mrr(name: str, positives: np.ndarray, negatives: np.ndarray) -> float:
    import torch  # OGB ranks only tensors rightly

    scores = {"y_pred_pos": torch.from_numpy(positives), "y_pred_neg": torch.from_numpy(negatives)}
    return float(import_ogb("linkproppred").Evaluator(name).eval(scores)["mrr_list"].mean())
