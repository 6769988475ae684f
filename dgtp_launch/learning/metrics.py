"""The figures by which a model is judged. scikit-learn takes a second to import, so only its users do."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ERRORS = ("rmse", "mae")


class Metric(NamedTuple):
    name: str

    @property
    def top(self) -> int | None:
        """The K of `recall@K` and `ndcg@K`, which judge each source's K best candidates."""
        kind, _, count = self.name.partition("@")
        return int(count) if kind in ("recall", "ndcg") else None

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

    return _mean_over_columns(roc_auc_score, truth, scores)


def average_precision(truth: np.ndarray, scores: np.ndarray) -> float:
    """The mean over the columns of 0 and 1 that have both. NaN if none has."""
    from sklearn.metrics import average_precision_score

    return _mean_over_columns(average_precision_score, truth, scores)


def _mean_over_columns(measure: Callable[..., float], truth: np.ndarray, scores: np.ndarray) -> float:
    columns = [(t, s) for t, s in zip(truth.T, scores.T, strict=True) if t.any() and not t.all()]
    return float(np.mean([measure(*column) for column in columns])) if columns else math.nan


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


def top_score(metric: Metric, askers: np.ndarray, ranks: np.ndarray) -> float:
    """`recall@K` or `ndcg@K`, as the mean over those who ask for recommendations.

    Each held-out link has its asker, as any integer, and its place from 1 in that asker's list of
    candidates. A place beyond K counts for nothing, so it need not be exact.
    """
    assert metric.top is not None
    _, askers, wanted = np.unique(askers, return_inverse=True, return_counts=True)
    is_hit = ranks <= metric.top
    if metric.name.startswith("recall"):
        return float(np.mean(np.bincount(askers, is_hit) / wanted))
    best_gains = np.cumsum(1 / np.log2(2 + np.arange(min(metric.top, wanted.max()))))
    gains = np.bincount(askers, is_hit / np.log2(1.0 + ranks.astype(np.float64)))
    return float(np.mean(gains / best_gains[np.minimum(wanted, metric.top) - 1]))
