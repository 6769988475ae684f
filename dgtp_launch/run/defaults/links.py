"""The batches, loss and model for links follow the metric and how many links there are."""

import math

import numpy as np

from dgtp_launch.run.defaults.choices import Choices
from dgtp_launch.run.inputs.embedded import learned_widths

_MANY_LINKS = 1_000_000
_SHARED_NEGATIVES = {"softmax": 512, "bpr": 256}
_FEW_EDGES_A_ROW = 20
# How many times the mean degree the node at an edge's end has, where hubs take most links.
_HUBS = 5


def choose_link_loss(choices: Choices) -> None:
    """One negative a link teaches no list of the best K, so this holds for a tuned job too."""
    metric = choices.setup.objective.metric
    if metric.top and choices.is_open("negatives") and choices.job.built_in_model:
        choices.choose(f"for {metric.name}", link_loss="softmax")
    _choose_pool(choices)


def _choose_pool(choices: Choices) -> None:
    if (loss := choices.job.link_loss) in _SHARED_NEGATIVES:
        choices.choose(f"for {loss}, which shares them in a step", negatives=_SHARED_NEGATIVES[loss])


def choose_for_links(choices: Choices) -> None:
    reason, root = f"for {choices.examples:,} training links", math.sqrt(choices.examples)
    metric = choices.setup.objective.metric
    if metric.name in ("auc", "ap") and choices.is_open("link_loss", "negatives") and _is_left_to_us(choices):
        choices.choose(f"for {metric.name}", link_loss="bpr")
        _choose_pool(choices)
    if choices.job.link_loss not in _SHARED_NEGATIVES:
        choices.choose_schedule(reason, 4 * root, steps=1000, patient_steps=100)
        return
    # A step pays for its pools whatever its size, so it takes more links.
    # A score of the best K jumps from epoch to epoch by more than it gains in one, so it gets longer to gain.
    choices.choose_schedule(reason, 7 * root, steps=600, patient_steps=240 if metric.top else 120)
    if _is_left_to_us(choices):
        choices.choose(reason, fanout=[10, 10], hidden=64, dropout=0, lr=0.01)
        if choices.may_change_inputs:
            _choose_for_featureless_nodes(choices)


def _is_left_to_us(choices: Choices) -> bool:
    return bool(choices.job.built_in_model) and choices.examples <= _MANY_LINKS


def _choose_for_featureless_nodes(choices: Choices) -> None:
    """A hub's degree says much, while a wide row of a node with few links only learns those by heart."""
    types = choices.partition.types
    if all(types.feature_widths):
        return
    choices.choose("for nodes without features", degrees=True)
    widths = learned_widths(choices.job, types)
    rows = sum(each.nodes for each, width in zip(types.node_types, widths, strict=True) if width)
    edges = sum(each.edges for each in types.relations if widths[each.source]) / rows
    if edges < _FEW_EDGES_A_ROW and choices.job.degrees and _has_hubs(choices):
        slowly = {"embedding_lr": 0.0001} if choices.is_open("lr", "optimizer") else {}
        choices.choose(f"for a graph of hubs with {edges:.1f} edges a row", embedding_width=8, **slowly)


def _has_hubs(choices: Choices) -> bool:
    partition, array = choices.partition, choices.setup.data.array
    degrees = (np.diff(array(f"part{part}/indptr")).astype(float) for part in range(partition.parts))
    return bool(sum(each @ each for each in degrees) * partition.nodes > _HUBS * partition.edges**2)
