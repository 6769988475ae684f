"""A published set has numbered nodes and classes, which are checked in case its files are damaged."""

from collections.abc import Mapping

import numpy as np

from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet, Targets
from dgtp_launch.data.ingest.checks import Checker, require_training_nodes, stored_type
from dgtp_launch.spec.data.dataset import Split


def checked_features(checker: Checker, features: np.ndarray) -> Features:
    return Features.of(checker.features(features).astype(stored_type(features.dtype), copy=False))


def labelled_nodes(
    checker: Checker,
    features: np.ndarray,
    labels: np.ndarray,
    splits: Mapping[Split, np.ndarray],
    classes: int,
    name: str = "",
) -> NodeSet:
    """Only nodes in a split keep their label. `classes` counts only if the labels show fewer."""
    members, kept = checker.splits(splits), np.full(checker.nodes, -1, np.int32)
    require_training_nodes(len(members["train"]), checker.origin)
    ids = np.concatenate([*members.values()])
    values = labels.reshape(checker.nodes)[ids]
    if not ((values >= 0) & (values < 2**16) & (values % 1 == 0)).all():
        raise ValueError("a node in a split has no class")
    kept[ids] = values
    targets = Targets(kept, max(classes, int(kept.max()) + 1))
    return NodeSet(name, checker.original_ids, checked_features(checker, features), targets, members)


def plain_set(
    origin: object,
    edges: np.ndarray,
    features: np.ndarray,
    labels: np.ndarray,
    splits: Mapping[Split, np.ndarray],
    classes: int,
) -> Dataset:
    checker = Checker(str(origin), np.arange(len(features)))
    return Dataset(
        [labelled_nodes(checker, features, labels, splits, classes)],
        [EdgeSet("", "", "", checker.pairs(edges))],
    )
