"""A cut is improved and balanced by label propagation among the parts."""

from typing import Protocol

import numpy as np

from dgtp_launch.data.arrays import row_chunks
from dgtp_launch.data.partition.streaming import loops
from dgtp_launch.data.partition.streaming.level import Level, Run

SLACK = 1.03
"""How much more than the mean a part may have of anything, which is METIS's own tolerance."""
# While some part is too heavy, each round lets nodes give up a larger share of their edges to leave it.
_SACRIFICES = (0.0, 0.1, 0.3, 0.6, 1.0, 1.0)
_SETTLED_SHARE = 0.0005


class Weights(Protocol):
    def __getitem__(self, nodes: slice, /) -> np.ndarray:
        """[nodes, constraints] int64."""


def totals_by(labels: np.ndarray, count: int, weights: Weights) -> np.ndarray:
    """[count, constraints]: the weights of the nodes with each label."""
    totals = np.zeros((count, weights[:1].shape[1]), np.int64)
    for rows in row_chunks(np.broadcast_to(0, (len(labels), 8))):
        for column, values in enumerate(weights[rows].T):
            np.add.at(totals[:, column], labels[rows], values)
    return totals


def refine(level: Level, labels: np.ndarray, weights: Weights, parts: int, rounds: int) -> float:
    """Change `labels` in place. It gives the heaviest load over its limit."""
    loads = totals_by(labels, parts, weights)
    limits = np.maximum(np.floor(SLACK * loads.mean(axis=0)), np.ceil(loads.mean(axis=0)))

    def sweep(sacrifice: float, salt: int) -> int:
        def propose(run: Run) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            first, own, totals = run.nodes.start, weights[run.nodes], np.zeros(parts, np.int64)
            wishes, gains = np.empty(len(own), np.int32), np.empty(len(own))
            state = labels, own, loads, limits, sacrifice, salt
            loops.propose_parts(first, run.offsets, run.seen, run.strengths, *state, totals, wishes, gains)
            moving = np.flatnonzero(wishes != loops.STAY)
            return first, moving[np.argsort(-gains[moving], kind="stable")], wishes, gains, own

        return sum(
            loops.move_to_parts(first, order, wishes, gains, labels, own, loads, limits, sacrifice)
            for wave in level.waves(labels, propose)
            for first, order, wishes, gains, own in wave
        )

    sacrifices, salt = iter(_SACRIFICES), 0
    while rounds:
        sacrifice = next(sacrifices, 0.0) if (loads > limits).any() else 0.0
        gaining = sweep(sacrifice, salt := salt + level.nodes)
        rounds -= sacrifice == 0
        if sacrifice == 0 and gaining <= _SETTLED_SHARE * level.nodes and (loads <= limits).all():
            break
    return float((loads / limits).max())
