"""outcomes.json: where the model was right and wrong on the test split, condensed for the report."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel

from dgtp_launch.spec.files.stored import Stored

_MOST_CLASSES, _MOST_IN_MATRIX, _MOST_TARGETS, _MOST_POINTS, _BINS = 50, 12, 3, 600, 40


class ClassScore(BaseModel):
    name: str
    examples: int
    predicted: int
    right: int

    @property
    def f1(self) -> float:
        return 2 * self.right / max(1, self.examples + self.predicted)


class Residuals(BaseModel):
    """Of a random sample of the examples."""

    target: str
    actual: list[float]
    predicted: list[float]


class Outcomes(Stored):
    classes: list[ClassScore] = []
    """Classes or labels, the commonest first."""
    classes_left_out: int = 0
    confusion: list[list[int]] = []
    """A row for each true class, in the order of `classes`."""
    confusion_has_others: bool = False
    """Whether its last row and column stand for all further classes."""
    residuals: list[Residuals] = []
    score_bins: list[float] = []
    score_counts: dict[str, list[int]] = {}
    """Histograms of the scores of links and of negatives."""
    shares_within_rank: dict[int, float] = {}


def of_classes(names: Sequence[str], labels: np.ndarray, predicted: np.ndarray) -> Outcomes:
    """A class's number for each example, or else a row of 0 and 1."""
    if labels.ndim == 2:
        counts = [each.sum(axis=0, dtype=np.int64) for each in (labels, predicted, labels & predicted)]
    else:
        each_kind = labels, predicted, labels[labels == predicted]
        counts = [np.bincount(each, minlength=len(names)) for each in each_kind]
    order = np.argsort(-counts[0], kind="stable")
    order = order[(counts[0] + counts[1])[order] > 0]
    outcomes = Outcomes(classes_left_out=max(0, len(order) - _MOST_CLASSES))
    for number in order[:_MOST_CLASSES]:
        examples, said, right = (int(each[number]) for each in counts)
        outcomes.classes.append(
            ClassScore(name=names[number], examples=examples, predicted=said, right=right)
        )
    if labels.ndim == 1:
        size = min(len(order), _MOST_IN_MATRIX)
        places = np.zeros(len(names), np.int32)
        places[order] = np.arange(len(order)).clip(max=size - 1)
        cells = np.bincount(places[labels] * size + places[predicted], minlength=size * size)
        outcomes.confusion, outcomes.confusion_has_others = (
            cells.reshape(size, size).tolist(),
            len(order) > size,
        )
    return outcomes


def of_numbers(names: Sequence[str], actual: np.ndarray, predicted: np.ndarray) -> Outcomes:
    """Both have a column for each name."""
    rows = np.random.default_rng(0).choice(len(actual), min(len(actual), _MOST_POINTS), replace=False)
    residuals = [
        Residuals(
            target=name, actual=actual[rows, column].tolist(), predicted=predicted[rows, column].tolist()
        )
        for column, name in enumerate(names[:_MOST_TARGETS])
    ]
    return Outcomes(residuals=residuals)


def of_scores(links: np.ndarray, negatives: np.ndarray) -> Outcomes:
    """The outer bins also take the few scores beyond them."""
    kinds = {"held-out links": links, "negatives": negatives}
    ends = np.array([np.quantile(scores, [0.005, 0.995]) for scores in kinds.values()], np.float64)
    bins = np.histogram_bin_edges(ends, _BINS)
    counts = {
        name: np.histogram(each.clip(bins[0], bins[-1]), bins)[0].tolist() for name, each in kinds.items()
    }
    return Outcomes(score_bins=bins.tolist(), score_counts=counts)


def of_ranks(ranks: np.ndarray, last: int | None) -> Outcomes:
    """Ranks beyond `last` are not known exactly."""
    steps = np.unique(np.geomspace(1, last or np.ceil(ranks.max()), _BINS).round().astype(int))
    return Outcomes(shares_within_rank={int(step): float(np.mean(ranks <= step)) for step in steps})
