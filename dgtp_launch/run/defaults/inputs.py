"""Which nodes learn embeddings, and how wide, follows what the graph can tell of them."""

import numpy as np

from dgtp_launch.baselines.linear import feature_rows
from dgtp_launch.run.defaults.choices import Choices
from dgtp_launch.run.inputs.embedded import learned_widths
from dgtp_launch.run.setup import Setup

# With the optimiser's state, this many take 200 MB.
_CHEAP_VALUES = 1 << 24
_VALUES_PER_EDGE, _NARROWEST = 2, 8
_FEW_COLUMNS, _ENOUGH_LABELS, _WEAK_SHARE = 32, 1000, 0.02
_SAMPLED_LABELS, _COMMON_CLASSES = 10_000, 100


def choose_inputs(choices: Choices) -> None:
    _embed_beside_weak_features(choices)
    _narrow_rows_of_leaves(choices)


def _embed_beside_weak_features(choices: Choices) -> None:
    """A few columns that say nothing of the label also keep the model from telling the nodes apart."""
    types = choices.partition.types
    target = types.node_types[types.target_type]
    is_of_nodes = choices.job.task != "link" and not (types.timeline or types.listed)
    has_few = 0 < target.feature_width <= _FEW_COLUMNS and choices.examples >= _ENOUGH_LABELS
    if is_of_nodes and has_few and not choices.is_tuned and _explained_share(choices.setup) < _WEAK_SHARE:
        choices.choose("for features that say little of the label", embed=[target.name or "all"])


def _explained_share(setup: Setup) -> float:
    """Returns the adjusted R² of least squares from some training nodes' features to their labels."""
    partition, node_type = setup.partition, setup.partition.types.target_type
    some = slice(None, None, -(-partition.split_sizes["train"] // _SAMPLED_LABELS))
    nodes, labels = (setup.data.array(name)[some] for name in ("train_ids", "train_labels"))
    rows = np.column_stack([np.ones(len(nodes)), feature_rows(setup.objective, nodes, node_type)])
    if setup.job.task == "classify" and labels.ndim == 1:
        labels = labels[:, None] == np.argsort(-np.bincount(labels))[:_COMMON_CLASSES]
    wanted = np.nan_to_num(labels - np.nanmean(labels, axis=0, dtype=float))
    left = np.square(wanted - rows @ np.linalg.lstsq(rows, wanted, rcond=None)[0]).sum()
    return (
        1 - left / (len(rows) - rows.shape[1]) / (np.square(wanted).sum() / (len(rows) - 1))
        if wanted.any()
        else 1.0
    )


def _narrow_rows_of_leaves(choices: Choices) -> None:
    """A row is learned from its node's edges, so a node with few of them cannot fill a wide one."""
    types = choices.partition.types
    widths = learned_widths(choices.job, types)
    rows = sum(each.nodes for each, width in zip(types.node_types, widths, strict=True) if width)
    # A --hidden that the user gave sets this width too.
    if rows * max(widths) <= _CHEAP_VALUES or not choices.is_open("hidden"):
        return
    degree = sum(each.edges for each in types.relations if widths[each.source]) / rows
    useful = max(_NARROWEST, _VALUES_PER_EDGE * degree, _CHEAP_VALUES / rows / 2)
    if (width := 1 << int(useful).bit_length() - 1) < max(widths):
        choices.choose(f"for {rows:,} learned rows with {degree:.1f} edges each", embedding_width=width)
