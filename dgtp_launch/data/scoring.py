"""The figure that a run reports as its accuracy."""

import math

import numpy as np

from dgtp_launch.data.named.ogb_package import import_ogb
from dgtp_launch.spec.partition import Partition


def score(partition: Partition, labels: np.ndarray, predictions: np.ndarray) -> float:
    """OGB's own metric for its sets, micro-F1 for rows of 0 and 1, else accuracy. NaN for no nodes."""
    if len(labels) == 0:
        return math.nan
    if partition.multilabel:
        positives = int(np.count_nonzero(labels) + np.count_nonzero(predictions))
        return float(2 * np.count_nonzero(np.logical_and(labels, predictions)) / max(positives, 1))
    columns = {"y_true": labels.reshape(-1, 1), "y_pred": predictions.reshape(-1, 1)}
    if partition.ogb_name:
        evaluator = import_ogb("nodeproppred").Evaluator(partition.ogb_name)
        return float(evaluator.eval(columns)[evaluator.eval_metric])
    return float(np.mean(columns["y_true"] == columns["y_pred"]))
