"""Logistic or ridge regression on an example's own features, which shows what they give without the graph."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from dgtp_launch.baselines.base import Answer, Question, Skipped
from dgtp_launch.baselines.constant import targets_of
from dgtp_launch.baselines.samples import Sample, at_random
from dgtp_launch.data.arrays import row_chunks
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.learning.objectives.regression import Regression
from dgtp_launch.spec.data.partition import features_name

PENALTIES = (100.0, 10.0, 1.0, 0.1)
"""Ridge's alpha, and 1 / C for logistic regression. Each fit starts from the one before."""
_USUAL_PENALTY = PENALTIES.index(1.0)
_MOST_STEPS, _TOLERANCE = 100, 1e-4
_NOMINAL_STEPS = 150  # over all penalties
_SPARSE_BELOW, _PROBED_ROWS, _FEWEST_ROWS = 0.25, 256, 200
_CERTAIN_LOGIT = 30.0
_Fit = tuple[np.ndarray, np.ndarray]
"""Weights as [outputs, features], and intercepts."""


def linear(question: Question) -> Answer:
    from sklearn.preprocessing import MaxAbsScaler, StandardScaler

    objective, count = question.objective, question.objective.count("train")
    if not _width(objective):
        raise Skipped(f"the {'nodes' if objective.has_head else 'edges and their ends'} have no features")
    probed = at_random(_PROBED_ROWS / count)(count)
    filled = sum(map(np.count_nonzero, _features(Sample(objective, "train", probed), probed)))
    density = filled / len(probed) / _width(objective)
    is_sparse = bool(density < _SPARSE_BELOW)
    rows = at_random(_affordable_rows(question, density if is_sparse else None) / count)(count)

    def pieces(sample: Sample, positions: np.ndarray) -> Iterator[Any]:
        return (sparse.csr_array(each) if is_sparse else each for each in _features(sample, positions))

    # Standardising would fill a sparse matrix, and make its rarest words the loudest.
    scaler = MaxAbsScaler() if is_sparse else StandardScaler()
    training = list(pieces(Sample(objective, "train", rows), rows))
    inputs = scaler.fit_transform((sparse.vstack if is_sparse else np.vstack)(training))
    del training
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it stopped early, or that classes are many for so few rows
        fits = list(_fits(objective, inputs, objective.array("train_labels")[rows]))

    def results(sample: Sample, some: list[_Fit]) -> list[np.ndarray]:
        scaled = map(scaler.transform, pieces(sample, np.arange(len(sample.positions))))
        found = [[objective.condense(x @ weights.T + bias) for weights, bias in some] for x in scaled]
        return [np.concatenate(each) for each in zip(*found, strict=True)]

    best = fits[question.best(results(question.tuning, fits), _USUAL_PENALTY)]
    note = f"Fitted on {len(rows):,} of the {count:,} training {objective.examples_are}."
    return Answer(results(question.judged, [best])[0], note * (len(rows) < count))


def _node_types(objective: Objective) -> list[int]:
    """Of a subject's nodes."""
    types = objective.partition.types
    relation = types.relations[types.target_relations[0]]
    return [relation.source, relation.destination] if types.listed == "edges" else [types.target_type]


def _width(objective: Objective) -> int:
    types = objective.partition.types
    return types.example_width + sum(types.feature_widths[each] for each in _node_types(objective))


def _features(sample: Sample, positions: np.ndarray) -> Iterator[np.ndarray]:
    """Those of the subjects' nodes, and an edge's own, some rows at a time."""
    objective, widest = sample.objective, max(_width(sample.objective), sample.objective.output_width)
    for some in row_chunks(np.broadcast_to(0, (len(positions), widest))):
        subjects = objective.subjects(sample.split, positions[some])
        ends = zip(subjects.reshape(len(subjects), -1).T, _node_types(objective), strict=False)
        own = [objective.array(f"{sample.split}_columns")[positions[some]]] if subjects.ndim == 2 else []
        yield np.hstack([*(feature_rows(objective, nodes, node_type) for nodes, node_type in ends), *own])


def feature_rows(objective: Objective, nodes: np.ndarray, node_type: int) -> np.ndarray:
    partition = objective.partition
    rows = np.empty((len(nodes), partition.types.feature_widths[node_type]))
    for part in range(partition.parts):
        owned = partition.owned(part, node_type)
        if (its := (owned.start <= nodes) & (nodes < owned.stop)).any():
            rows[its] = objective.array(features_name(part, node_type))[nodes[its] - owned.start]
    return rows


def _affordable_rows(question: Question, density: float | None) -> int:
    """`density` is None for a dense matrix."""
    objective, allowance = question.objective, question.allowance
    width, outputs = _width(objective), objective.output_width
    values = width if density is None else max(1.0, density * width)
    # Labels are fitted one by one, and only a product of dense matrices runs at full speed.
    is_fast = density is None and not objective.data.multilabel
    row_seconds = _NOMINAL_STEPS * 1e-9 * (values * (1 + outputs * (0.15 if is_fast else 1)) + 30 * outputs)
    row_bytes = 36 * values + 40 * outputs
    solver_bytes = 8 * 40 * width * outputs  # L-BFGS remembers some dozens of steps
    allowance.spend(_NOMINAL_STEPS * 5e-8 * width * outputs, solver_bytes)
    rows = int(min(allowance.seconds / row_seconds, (allowance.memory_bytes - solver_bytes) / row_bytes))
    rows = min(max(rows, _FEWEST_ROWS), objective.count("train"))
    allowance.spend(0.99 * rows * row_seconds, solver_bytes + rows * row_bytes)
    return rows


def _fits(objective: Objective, inputs: Any, labels: np.ndarray) -> Iterator[_Fit]:
    """One for each penalty."""
    from sklearn.linear_model import Ridge

    if isinstance(objective, Regression):
        for penalty in PENALTIES:
            model = Ridge(penalty, solver="lsqr", tol=1e-6, max_iter=_MOST_STEPS)
            model.fit(inputs, targets_of(objective, labels))
            yield model.coef_.reshape(labels.shape[1], -1), model.intercept_
    elif objective.data.multilabel:
        for fits in zip(*(_logistic(objective, inputs, column, 2) for column in labels.T), strict=True):
            weights, biases = map(np.array, zip(*fits, strict=True))
            yield weights[:, 1] - weights[:, 0], biases[:, 1] - biases[:, 0]
    else:
        yield from _logistic(objective, inputs, labels, objective.output_width)


def _logistic(objective: Objective, inputs: Any, labels: np.ndarray, classes: int) -> list[_Fit]:
    """With a logit for every class, also for those that `labels` lack."""
    from sklearn.linear_model import LogisticRegression

    balance = "balanced" if objective.job.class_weights == "balanced" else None
    model = LogisticRegression(tol=_TOLERANCE, max_iter=_MOST_STEPS, warm_start=True, class_weight=balance)
    present, fits = np.unique(labels), []
    for penalty in PENALTIES:
        weights, biases = np.zeros((classes, inputs.shape[1])), np.full(classes, -_CERTAIN_LOGIT)
        biases[present] = 0
        if len(present) > 1:
            model.set_params(C=1 / penalty).fit(inputs, labels)
            fitted = present[-len(model.coef_) :]  # of two classes, only the second has weights
            weights[fitted], biases[fitted] = model.coef_, model.intercept_
        fits.append((weights, biases))
    return fits
