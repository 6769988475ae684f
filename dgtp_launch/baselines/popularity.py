"""Baselines for links that ignore how two nodes stand to each other: chance, and how many links each has."""

from typing import cast

import numpy as np

from dgtp_launch.baselines.base import Answer, Question
from dgtp_launch.baselines.ranking import candidate_counts, ranks_by
from dgtp_launch.data.arrays import row_chunks
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.learning.objectives.links import LinkPrediction
from dgtp_launch.learning.objectives.subjects import relations_in


def chance(question: Question) -> Answer:
    objective, random, count = question.objective, np.random.default_rng(0), len(question.judged.positions)
    if objective.ranks_among_all:
        return Answer(random.integers(candidate_counts(objective, question.judged.subjects).clip(1)) + 1.0)
    # A constant gives these two their expected value exactly. In a ranking it would lose every tie.
    return Answer(np.zeros(count) if objective.metric.name in ("auc", "ap") else random.random(count))


def keeps_one_end(objective: Objective) -> bool:
    """Whether a link competes with others from the same node, whose own degree then says nothing."""
    return objective.ranks_among_all or any(name.endswith("_rivals") for name in objective.data.arrays)


def popularity(question: Question) -> Answer:
    """The number of training links at the candidate, or the product of those at both ends of a pair."""
    objective, pairs = question.objective, question.judged.subjects
    degrees, tables, note = _degrees(question)
    if objective.ranks_among_all:

        def scorer(anchors: np.ndarray, candidates: np.ndarray, relation: int, side: int) -> np.ndarray:
            own = degrees[tables[relation], 1 - side, candidates].astype(np.float32)
            return np.tile(own, (len(anchors), 1))

        return Answer(ranks_by(scorer, question), note)
    leaving, entering = (degrees[tables[relations_in(pairs)], side, pairs[:, side]] for side in (0, 1))
    # Without the ones, an end that has only its held-out link would wipe out the other end's count.
    return Answer((entering + 1.0) * (1 if keeps_one_end(objective) else leaving + 1.0), note)


def _degrees(question: Question) -> tuple[np.ndarray, np.ndarray, str]:
    """[table, side, node], and each relation's table.

    Its time is not counted: one epoch passes over the same edges, and does far more with each.
    """
    objective, types = cast(LinkPrediction, question.objective), question.objective.partition.types
    targets, table_bytes = types.target_relations, 8 * objective.partition.nodes
    are_apart = len(targets) == 1 or question.allowance.covers(memory_bytes=2 * len(targets) * table_bytes)
    tables = np.zeros(len(types.relations), np.int64)
    tables[targets] = np.arange(len(targets)) * are_apart
    question.allowance.spend(memory_bytes=(tables.max() + 1) * table_bytes)
    degrees = np.zeros((tables.max() + 1, 2, objective.partition.nodes), np.uint32)
    question.allowance.memory_bytes -= degrees.nbytes
    undirected = np.array([*map(objective.is_undirected, range(len(types.relations)))])
    edges = objective.array("train_edges")
    for rows in row_chunks(edges):
        links = edges[rows]
        for some, ends in (links, (0, 1)), (links[undirected[relations_in(links)]], (1, 0)):
            for side, end in enumerate(ends):
                places = (2 * tables[relations_in(some)] + side) * degrees.shape[2] + some[:, end]
                np.add.at(degrees.reshape(-1), places, np.uint32(1))
    return (
        degrees,
        tables,
        "" if are_apart else "Links of all relations are counted together, to save memory.",
    )
