"""Parts of a split, which the run's own objective scores as if each were the whole split."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgtp_launch.learning.objectives import Objective
from dgtp_launch.spec.data.dataset import Split

Choice = Callable[[int], np.ndarray]
"""From a count of rows to those that are kept, ascending."""


class Sample(NamedTuple):
    objective: Objective
    """One whose split has only the sample's examples."""
    split: Split
    positions: np.ndarray
    """Where its subjects are among those that it was taken from."""

    @property
    def subjects(self) -> np.ndarray:
        return self.objective.subjects(self.split, np.arange(len(self.positions)))

    def score(self, results: np.ndarray) -> float:
        return self.objective.score(self.split, results) if len(results) else math.nan


Sampler = Callable[[Objective, Split, Choice], Sample]


def at_random(share: float) -> Choice:
    def choose(count: int) -> np.ndarray:
        if share >= 1:
            return np.arange(count)
        return np.sort(np.random.default_rng(0).choice(count, math.ceil(share * count), replace=False))

    return choose


def without_group(group: int, groups: int) -> Choice:
    return lambda count: np.flatnonzero(np.random.default_rng(0).permutation(count) % groups != group)


def of_nodes(objective: Objective, split: Split, choose: Choice) -> Sample:
    """Or of any other examples with labels."""
    rows = choose(objective.count(split))
    kinds = (f"{split}_{kind}" for kind in ("ids", "edges", "labels", "times", "columns"))
    return Sample(
        _narrowed(objective, {n: rows for n in kinds if n in objective.partition.files}), split, rows
    )


def of_links(objective: Objective, split: Split, choose: Choice) -> Sample:
    """Whatever the metric compares an edge with stays with it."""
    name, edges = f"{split}_edges", objective.array(f"{split}_edges")
    if objective.metric.top:  # a mean over sources, so each keeps all of its edges
        sources = np.unique(edges[:, 0])
        rows = np.flatnonzero(np.isin(edges[:, 0], sources[choose(len(sources))]))
    else:
        rows = choose(len(edges))
    if objective.ranks_among_all or not len(edges):
        return Sample(_narrowed(objective, {name: rows}), split, rows)
    count = objective.count(split) - len(edges)
    if f"{split}_rivals" in objective.data.arrays:
        each = count // len(edges)
        negatives, kept = (rows[:, None] * each + np.arange(each)).ravel(), {f"{split}_rivals": rows}
    else:
        negatives = np.arange(count) if ranks_among_negatives(objective) else choose(count)
        kept = {f"{split}_negatives": negatives}
    return Sample(_narrowed(objective, kept | {name: rows}), split, np.append(rows, len(edges) + negatives))


def ranks_among_negatives(objective: Objective) -> bool:
    """Whether fewer negatives would give a better score."""
    return objective.metric.name.startswith(("mrr", "hits")) and not objective.ranks_among_all


def _narrowed(objective: Objective, rows: dict[str, np.ndarray]) -> Objective:
    kept = {name: objective.array(name)[its] for name, its in rows.items()}

    def array(name: str) -> np.ndarray:
        return kept[name] if name in kept else objective.array(name)

    return type(objective)(objective.job, objective.data, objective.partition, array)
