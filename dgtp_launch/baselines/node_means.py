"""A listed example gets the mean label, plus a bias for each of its nodes from their other examples."""

import numpy as np

from dgtp_launch.baselines.base import Answer, Question
from dgtp_launch.baselines.constant import mean_target, results_of, targets_of
from dgtp_launch.baselines.samples import Sample
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.learning.objectives.subjects import nodes_in
from dgtp_launch.spec.data.dataset import SPLITS

PRIORS = (1.0, 3.0, 10.0, 30.0)
"""As how many examples the mean counts, beside a node's own."""


def node_means(question: Question) -> Answer:
    """From the training labels. Where the model gets earlier edges' labels, so does this, from any split."""
    objective = question.objective
    splits = SPLITS if objective.job.past_labels else SPLITS[:1]
    count, width = sum(map(objective.count, splits)), objective.output_width
    question.allowance.spend(memory_bytes=count * (64 + 32 * width))
    nodes = np.vstack([_ends(objective.subjects(s, np.arange(objective.count(s)))) for s in splits])
    mean = mean_target(objective)
    rest = targets_of(objective, np.concatenate([objective.array(f"{s}_labels") for s in splits])) - mean
    times = np.concatenate([_times(objective, split) for split in splits])

    def results(sample: Sample, prior: float) -> np.ndarray:
        asked, left = _ends(sample.subjects), rest
        limits = _times(sample.objective, sample.split) + (not objective.job.past_labels)
        means = np.tile(mean, (len(asked), 1))
        for end in reversed(range(nodes.shape[1])):  # A source's bias is what its destinations' leave open.
            means += _biases(nodes[:, end], times, left, asked[:, end], limits, prior)
            if end:
                own_limits = times + (not objective.job.past_labels)
                left = left - _biases(nodes[:, end], times, left, nodes[:, end], own_limits, prior)
        return results_of(objective, means)

    priors = PRIORS if question.allowance.covers(4e-6 * count) else PRIORS[1:2]
    best = question.best([results(question.tuning, prior) for prior in priors], 1) if priors[1:] else 0
    return Answer(results(question.judged, priors[best]))


def _ends(subjects: np.ndarray) -> np.ndarray:
    return subjects[:, None] if subjects.ndim == 1 else nodes_in(subjects)


def _times(objective: Objective, split: str) -> np.ndarray:
    if objective.job.past_labels:
        return objective.array(f"{split}_times")
    return np.zeros(len(objective.array(f"{split}_labels")), np.int64)


def _biases(
    nodes: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    asked: np.ndarray,
    limits: np.ndarray,
    prior: float,
) -> np.ndarray:
    """For each asked node, the shrunk mean of its values before its limit."""
    moments = np.unique(times)
    size = len(moments) + 1
    codes = nodes.astype(np.int64) * size + moments.searchsorted(times)
    order, firsts = codes.argsort(), asked.astype(np.int64) * size
    sums = np.vstack([np.zeros((1, values.shape[1])), values[order].cumsum(axis=0, dtype=np.float64)])
    starts, stops = codes[order].searchsorted([firsts, firsts + moments.searchsorted(limits)])
    return (sums[stops] - sums[starts]) / (stops - starts + prior)[:, None]
