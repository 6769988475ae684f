"""A published set has numbered nodes and classes, which are checked in case its files are damaged."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from dgtp_launch.data.dataset import Dataset, EdgeSet, Features, NodeSet, Targets
from dgtp_launch.data.ingest.checks import Checker, require_training_nodes, stored_type
from dgtp_launch.data.locate import Source
from dgtp_launch.data.sources.pickles import DAMAGE
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.errors import InputError


@contextmanager
def explaining_damage(source: Source) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise  # A temporary file did not fit, which is no fault of the download.
        raise InputError(
            f"{source.path} is damaged: {str(error).strip()[:200]}. "
            f"Move the folder away, and {source.name} is downloaded again."
        ) from None


def checked_features(checker: Checker, features: np.ndarray) -> Features:
    return Features.of(checker.features(features).astype(stored_type(features.dtype), copy=False))


def labelled_nodes(
    checker: Checker,
    features: Features,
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
    return NodeSet(name, checker.original_ids, features, targets, members)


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
        [labelled_nodes(checker, checked_features(checker, features), labels, splits, classes)],
        [EdgeSet("", "", "", checker.pairs(edges))],
    )
