"""One class for each node, or any number of labels."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dgtp_launch.data.named.ogb_package import import_ogb
from dgtp_launch.learning.metrics import Metric, accuracy, auc, average_precision, f1
from dgtp_launch.learning.objectives.base import Loss, NodeObjective
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.data.training_data import TrainingData

if TYPE_CHECKING:
    from torch import Tensor

    from dgtp_launch.learning.models.base import Model

MULTILABEL_DEFAULT = "micro-F1"


class Classification(NodeObjective):
    metrics = ("accuracy", "f1-micro", "f1-macro", "auc", "ap")
    weighs_classes = True

    @property
    def metric(self) -> Metric:
        return Metric(self.job.metric or (MULTILABEL_DEFAULT if self.data.multilabel else "accuracy"))

    @property
    def output_width(self) -> int:
        return self.data.classes

    @property
    def two_classes(self) -> bool:
        return self.data.classes == 2 and not self.data.multilabel

    @cached_property
    def data_for_hosts(self) -> TrainingData:
        if self.job.class_weights != "balanced" or not self.partition.split_sizes["train"]:
            return self.data
        weights = {"class_weights": self._balancing_weights().tolist()}
        return self.data.model_copy(update={"statistics": self.data.statistics | weights})

    @cached_property
    def _class_weights(self) -> np.ndarray:
        return np.array(self.data.statistics["class_weights"], np.float32)

    def _balancing_weights(self) -> np.ndarray:
        """scikit-learn's for classes. For labels, what makes the ones weigh as much as the zeros."""
        labels = self.array("train_labels")
        if self.data.multilabel:
            ones = labels.sum(axis=0, dtype=np.int64)
            return (np.maximum(len(labels) - ones, 1) / np.maximum(ones, 1)).astype(np.float32)
        counts = np.bincount(labels, minlength=self.data.classes)
        return (len(labels) / np.count_nonzero(counts) / np.maximum(counts, 1)).astype(np.float32)

    def loss(self, model: "Model", outputs: "Tensor", targets: "dict[str, Tensor]") -> Loss:
        from torch.nn import functional

        labels = targets["labels"]
        weights = outputs.new_tensor(self._class_weights) if self.job.class_weights == "balanced" else None
        if self.data.multilabel:
            mean = functional.binary_cross_entropy_with_logits(outputs, labels.float(), pos_weight=weights)
            return Loss(mean, len(labels))
        mean = functional.cross_entropy(outputs, labels.long(), weights)
        return Loss(mean, len(labels) if weights is None else weights[labels.long()].sum().item())

    def condense(self, outputs: np.ndarray) -> np.ndarray:
        return outputs if self._scores_probabilities else self._decided(outputs)

    def score(self, split: Split, results: np.ndarray) -> float:
        labels, name = self.array(f"{split}_labels"), self.metric.name
        if self._scores_probabilities:
            truth = labels if self.data.multilabel else labels[:, None] == np.arange(self.data.classes)
            judged = [self._rarer_class] if name == "ap" and self.two_classes else slice(None)
            probabilities = self._probabilities(results.astype(np.float64))
            return (auc if name == "auc" else average_precision)(truth[:, judged], probabilities[:, judged])
        if name != "accuracy":
            return f1(labels, results, "macro" if name == "f1-macro" else "micro")
        if not self.data.ogb_name:
            return accuracy(labels, results)
        evaluator = import_ogb("nodeproppred").Evaluator(self.data.ogb_name)
        columns = {"y_true": labels.reshape(-1, 1), "y_pred": results.reshape(-1, 1)}
        return float(evaluator.eval(columns)[evaluator.eval_metric])

    def predictions(self, results: np.ndarray) -> np.ndarray:
        return self._labelled(self._decided(results) if self._scores_probabilities else results)

    def interpret(self, outputs: np.ndarray) -> Arrays:
        return {"predictions": self._labelled(self._decided(outputs)), "scores": self._probabilities(outputs)}

    def column_names(self) -> dict[str, list[str]]:
        own = self.data.target_names if self.data.multilabel else self.data.class_labels
        names = [str(name) for name in own or range(self.data.classes)]
        return {"predictions": names, "scores": names}

    @property
    def _scores_probabilities(self) -> bool:
        return self.metric.name in ("auc", "ap")

    @cached_property
    def _rarer_class(self) -> int:
        """Of two, by the training labels. The second if they are level, as in scikit-learn."""
        first, second = np.bincount(self.array("train_labels"), minlength=2)
        return int(second <= first)

    def _decided(self, outputs: np.ndarray) -> np.ndarray:
        return (outputs > 0).astype(np.uint8) if self.data.multilabel else outputs.argmax(1).astype(np.int32)

    def _labelled(self, decided: np.ndarray) -> np.ndarray:
        own = self.data.class_labels
        return np.array(own)[decided] if own and not self.data.multilabel else decided

    def _probabilities(self, outputs: np.ndarray) -> np.ndarray:
        from scipy.special import expit, softmax

        return expit(outputs) if self.data.multilabel else softmax(outputs, axis=1)
