"""Label propagation, which shows what the graph gives without features.

It is the label spreading of Zhou et al. (2004): F becomes a S F + (1 - a) Y, where S is the adjacency divided
by the roots of both ends' degrees. A last column spreads a 1 from each training node. Dividing by it gives a
weighted mean of the training targets, which serves classes, labels and numbers alike.
"""

import numpy as np

from dgtp_launch.baselines.adjacency import Adjacency, batches
from dgtp_launch.baselines.base import Answer, Question
from dgtp_launch.baselines.constant import mean_target, results_of, targets_of
from dgtp_launch.data.arrays import row_chunks
from dgtp_launch.learning.objectives import Objective

SPREAD = 0.9
STEPS = (1, 2, 4, 8, 16)
"""Validation chooses among these."""


def label_propagation(question: Question) -> Answer:
    objective, graph = question.objective, Adjacency(question.objective)
    columns = objective.output_width + 1
    step_seconds = 1e-9 * (graph.edges * (4 + 0.5 * columns) + graph.nodes * 3 * columns)
    memory_bytes = 4 * graph.nodes * (3 * columns + 1)
    if not (steps := [n for n in STEPS if question.allowance.covers(n * step_seconds, memory_bytes)])[1:]:
        note = "Only one step, from a node's own neighbours, since more would cost too much on this graph."
        return Answer(_one_step(question, graph), note)

    scales = np.empty((graph.nodes, 1), np.float32)
    for rows, piece in graph.pieces():
        scales[rows, 0] = _scales(np.diff(piece.indptr))
    known, ids = np.zeros((graph.nodes, columns), np.float32), objective.array("train_ids")
    for rows in row_chunks(np.broadcast_to(0, (len(ids), columns))):
        known[ids[rows]] = _with_ones(objective, objective.array("train_labels")[rows])
    spread, sent = known.copy(), np.empty_like(known)
    known *= 1 - SPREAD
    prior, tried = mean_target(objective), []
    best = np.empty(0)
    for step in range(1, steps[-1] + 1):
        np.multiply(spread, scales, out=sent)
        for rows, piece in graph.pieces():
            spread[rows] = SPREAD * scales[rows] * (piece @ sent) + known[rows]
        if step in steps:
            tried.append(_results(objective, spread[question.tuning.subjects], prior))
            if question.best(tried, len(tried) - 1) == len(tried) - 1:
                best = _results(objective, spread[question.judged.subjects], prior)
    return Answer(best, f"At most {steps[-1]} steps, to save time." if len(steps) < len(STEPS) else "")


def _one_step(question: Question, graph: Adjacency) -> np.ndarray:
    """This reads only the judged nodes' edges, and keeps nothing for each node."""
    objective, nodes = question.objective, question.judged.subjects
    ids, labels, prior = objective.array("train_ids"), objective.array("train_labels"), mean_target(objective)
    sizes, found = (graph.degrees(nodes) + 1) * (1 + objective.output_width // 8), []
    question.allowance.spend(1e-7 * sizes.sum(), 100 * sizes.max())
    for some in batches(sizes):
        edges = graph.rows(nodes[some])
        neighbours, columns = np.unique(edges.indices, return_inverse=True)
        edges = type(edges)((edges.data, columns, edges.indptr), shape=(edges.shape[0], len(neighbours)))
        places = ids.searchsorted(neighbours.astype(ids.dtype)).clip(max=len(ids) - 1)
        weights = (ids[places] == neighbours) * _scales(graph.degrees(neighbours))
        sums = edges @ (weights[:, None] * _with_ones(objective, labels[places]))
        found.append(_results(objective, sums, prior))
    return np.concatenate(found)


def _scales(degrees: np.ndarray) -> np.ndarray:
    return np.maximum(degrees, 1) ** -0.5


def _with_ones(objective: Objective, labels: np.ndarray) -> np.ndarray:
    return np.column_stack([targets_of(objective, labels), np.ones(len(labels), np.float32)])


def _results(objective: Objective, sums: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """A node that no label has reached gets the training nodes' mean."""
    means, weights = np.tile(prior, (len(sums), 1)), sums[:, -1:]
    return results_of(objective, np.divide(sums[:, :-1], weights, out=means, where=weights > 0))
