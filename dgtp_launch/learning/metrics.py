"""The figures by which a model is judged. scikit-learn takes a second to import, so only its users do."""

import math
from typing import NamedTuple

import numpy as np

_ERRORS = ("rmse", "mae")


class Metric(NamedTuple):
    name: str

    def gain(self, score: float, over: float) -> float:
        """How much better `score` is. Negative if it is worse."""
        return over - score if self.name in _ERRORS else score - over


def accuracy(labels: np.ndarray, predictions: np.ndarray) -> float:
    """A row of several labels counts only if all are right."""
    return float((labels == predictions).reshape(len(labels), -1).all(axis=1).mean())


def f1(labels: np.ndarray, predictions: np.ndarray, average: str) -> float:
    from sklearn.metrics import f1_score

    if labels.shape[1:] == (1,):  # scikit-learn would take one column for two classes
        labels, predictions, average = labels[:, 0], predictions[:, 0], "binary"
    return float(f1_score(labels, predictions, average=average, zero_division=0))


def auc(truth: np.ndarray, scores: np.ndarray) -> float:
    """The mean over the columns of 0 and 1 that have both. NaN if none has."""
    from sklearn.metrics import roc_auc_score

    columns = [(t, s) for t, s in zip(truth.T, scores.T, strict=True) if t.any() and not t.all()]
    return float(np.mean([roc_auc_score(*column) for column in columns])) if columns else math.nan


def regression_score(name: str, targets: np.ndarray, predictions: np.ndarray) -> float:
    """The mean over the targets."""
    from sklearn import metrics

    if name == "r2":
        return float(metrics.r2_score(targets, predictions)) if len(targets) > 1 else math.nan
    error = metrics.root_mean_squared_error if name == "rmse" else metrics.mean_absolute_error
    return float(error(targets, predictions))


def ranking_score(name: str, positives: np.ndarray, negatives: np.ndarray) -> float:
    """`mrr` or `hits@K`, with ties as OGB settles them.

    `negatives` has a row for each positive, or else is one list against which all are ranked.
    """
    if negatives.ndim == 2:
        above, level = (negatives > positives[:, None]).sum(1), (negatives == positives[:, None]).sum(1)
    else:
        ordered = np.sort(negatives)
        below, not_above = (np.searchsorted(ordered, positives, side) for side in ("left", "right"))
        above, level = len(ordered) - not_above, not_above - below
    ties_lose = negatives.ndim == 1 and name != "mrr"
    return score_of_ranks(name, 1 + above + (level if ties_lose else level / 2))


def score_of_ranks(name: str, ranks: np.ndarray) -> float:
    return float(np.mean(1 / ranks if name == "mrr" else ranks <= int(name.removeprefix("hits@"))))
