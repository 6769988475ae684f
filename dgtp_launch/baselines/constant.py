"""The same answer for every node: the commonest class, each label's commoner value, or the mean."""

import numpy as np

from dgtp_launch.baselines.base import Answer, Question
from dgtp_launch.data.arrays import row_chunks
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.learning.objectives.regression import Regression

_LEAST_SHARE = 1e-12


def targets_of(objective: Objective, labels: np.ndarray) -> np.ndarray:
    """A row for each label that can be averaged: one-hot classes, labels' 0 and 1, or standardised values."""
    if isinstance(objective, Regression):
        known = objective.data.statistics
        return (labels - known["target_means"]) / known["target_scales"]
    return (labels if labels.ndim == 2 else labels[:, None] == np.arange(objective.output_width)).astype("f")


def mean_target(objective: Objective) -> np.ndarray:
    labels, width = objective.array("train_labels"), objective.output_width
    if labels.ndim == 1:
        sums = [np.bincount(labels[rows], minlength=width) for rows in row_chunks(labels)]
    else:
        sums = [targets_of(objective, labels[rows]).sum(0, dtype=np.float64) for rows in row_chunks(labels)]
    return np.sum(sums, axis=0) / len(labels)


def results_of(objective: Objective, means: np.ndarray) -> np.ndarray:
    """From averaged targets to what a model with that opinion would report."""
    if isinstance(objective, Regression):
        return objective.condense(means)
    shares = means.astype(np.float64).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    return objective.condense(np.log(shares / (1 - shares) if objective.data.multilabel else shares))


def constant(question: Question) -> Answer:
    objective, means = question.objective, mean_target(question.objective)
    if (valid := question.tuning.objective.array("valid_labels")).ndim == 1:
        # Some training splits have equally many of each class. Validation then decides.
        nudge = 0.5 / objective.count("train") / (len(valid) + 1)
        means = means + nudge * np.bincount(valid, minlength=len(means))
    return Answer(results_of(objective, means[None]).repeat(len(question.judged.positions), axis=0))
