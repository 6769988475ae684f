"""One or several numbers for each node. The model learns them standardised; users see their own units."""

from typing import TYPE_CHECKING

import numpy as np

from dgtp_launch.learning.metrics import regression_score
from dgtp_launch.learning.objectives.base import ArrayReader, Examples, Loss, NodeObjective
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split

if TYPE_CHECKING:
    from torch import Tensor

    from dgtp_launch.learning.models.base import Model


class Regression(NodeObjective):
    metrics = ("r2", "rmse", "mae")

    @classmethod
    def statistics(cls, array: ArrayReader) -> dict[str, list[float]]:
        targets = array("train_labels")
        scales = np.where(np.ptp(targets, axis=0) > 0, targets.std(axis=0), 1)
        return {"target_means": targets.mean(axis=0).tolist(), "target_scales": scales.tolist()}

    @property
    def output_width(self) -> int:
        return self.data.classes

    def examples(self, rows: Arrays, positions: np.ndarray, key: int) -> Examples:
        nodes, targets = super().examples(rows, positions, key)
        known = self.data.statistics
        standardised = (targets["labels"] - known["target_means"]) / known["target_scales"]
        return Examples(nodes, {"values": standardised.astype(np.float32)})

    def loss(self, model: "Model", outputs: "Tensor", targets: "dict[str, Tensor]") -> Loss:
        return Loss((outputs - targets["values"]).square().mean(), len(outputs))

    def score(self, split: Split, results: np.ndarray) -> float:
        return regression_score(self.metric.name, self.array(f"{split}_labels"), self.predictions(results))

    def predictions(self, results: np.ndarray) -> np.ndarray:
        values = (
            results * np.array(self.data.statistics["target_scales"]) + self.data.statistics["target_means"]
        )
        return values[:, 0] if self.output_width == 1 else values

    def interpret(self, outputs: np.ndarray) -> Arrays:
        return {"predictions": self.predictions(outputs)}

    def column_names(self) -> dict[str, list[str]]:
        return {"predictions": self.data.target_names}
