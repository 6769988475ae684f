"""Which baselines each kind of task has. A new objective gets its own with a line in `_SUITES`."""

from collections.abc import Callable
from typing import NamedTuple

from dgtp_launch.baselines import samples
from dgtp_launch.baselines.base import Allowance, Baseline
from dgtp_launch.baselines.constant import constant
from dgtp_launch.baselines.linear import linear
from dgtp_launch.baselines.neighbours import common_neighbours
from dgtp_launch.baselines.node_means import node_means
from dgtp_launch.baselines.popularity import chance, keeps_one_end, popularity
from dgtp_launch.baselines.propagation import label_propagation
from dgtp_launch.baselines.ranking import SECONDS_PER_COMPARISON
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.learning.objectives.classification import Classification
from dgtp_launch.learning.objectives.links import LinkPrediction
from dgtp_launch.learning.objectives.listed import (
    EdgeClassification,
    EdgeRegression,
    ListedClassification,
    ListedRegression,
)
from dgtp_launch.learning.objectives.regression import Regression
from dgtp_launch.learning.objectives.timed_links import TimedLinks

_MOST_SUBJECTS = 200_000
_LONGER = "more --epochs or a smaller --batch-size"
_CHECK = "Check the label and the features with `dgtp-launch inspect`"
_LINEAR = Baseline(
    "linear",
    linear,
    f"Features alone do better. Try {_LONGER}. If the gap stays, the edges may not bear on the label.",
)


class Suite(NamedTuple):
    baselines: list[Baseline]
    """The first learns nothing. A model that does not beat it has not learned."""
    sampler: samples.Sampler
    most_subjects: float
    """How many of a split's subjects they can answer within an allowance."""


def _remedies(objective: Objective) -> str:
    """Nodes without features have embeddings already."""
    could_embed = any(objective.partition.types.feature_widths) and not objective.job.embed
    return "--embed all, " * could_embed + _LONGER


def _of_nodes(first: Baseline, objective: Objective, allowance: Allowance) -> Suite:
    most = min(_MOST_SUBJECTS, allowance.memory_bytes / (200 * objective.output_width))
    advice = f"The graph alone does better. Try {_remedies(objective)}, or one more hop in --fanout."
    baselines = [first, _LINEAR, Baseline("label propagation", label_propagation, advice)]
    if (types := objective.partition.types).listed:  # Propagation would cross edges from the future.
        may_see = types.timeline and types.listed == "edges" and not objective.job.past_labels
        remedy = "--past-labels, " if may_see else "--embed all, " * (not objective.job.embed)
        advice = f"Each node's own earlier labels do better. Try {remedy}{_LONGER}."
        baselines[2] = Baseline("node means", node_means, advice)
    return Suite(baselines, samples.of_nodes, min(most, 1e7 / objective.output_width))


def _of_classes(objective: Objective, allowance: Allowance) -> Suite:
    rare = " If a class is rare, use --metric ap or f1-macro, with --class-weights balanced."
    advice = f"{_CHECK}, then try {_LONGER}, or a lower --lr." + rare * (objective.job.metric is None)
    return _of_nodes(Baseline("majority", constant, advice), objective, allowance)


def _of_numbers(objective: Objective, allowance: Allowance) -> Suite:
    advice = f"{_CHECK}, then try --scale standard, a lower --lr, or {_LONGER}."
    return _of_nodes(Baseline("mean", constant, advice), objective, allowance)


def _of_links(objective: Objective, allowance: Allowance) -> Suite:
    partition = objective.partition
    if objective.ranks_among_all:  # both ends, with a half left for the scores themselves
        seconds_each = 4 * SECONDS_PER_COMPARISON * partition.nodes
    else:
        seconds_each = 3e-7 * max(1, partition.edges / partition.nodes)
    baselines = [
        Baseline("chance", chance, f"Check the edges with `dgtp-launch inspect`, then try {_LONGER}."),
        Baseline(
            "popularity" if keeps_one_end(objective) else "product of degrees",
            popularity,
            f"Counting links does better. Try {_remedies(objective)}, or more --negatives.",
        ),
        Baseline(
            "common neighbours",
            common_neighbours,
            f"Counting paths does better. Try {_remedies(objective)}, or a larger --hidden.",
        ),
    ]
    baselines = baselines[: 2 if partition.types.timeline else None]  # Paths would cross the future.
    return Suite(baselines, samples.of_links, min(_MOST_SUBJECTS, allowance.seconds / seconds_each))


# By the exact class: a subclass may have rules, such as an order in time, that these baselines would break.
_SUITES: dict[type[Objective], Callable[[Objective, Allowance], Suite]] = {
    Classification: _of_classes,
    Regression: _of_numbers,
    LinkPrediction: _of_links,
    ListedClassification: _of_classes,
    EdgeClassification: _of_classes,
    ListedRegression: _of_numbers,
    EdgeRegression: _of_numbers,
    TimedLinks: _of_links,
}


def suite_for(objective: Objective, allowance: Allowance) -> Suite | None:
    make = _SUITES.get(type(objective))
    return make(objective, allowance) if make else None
