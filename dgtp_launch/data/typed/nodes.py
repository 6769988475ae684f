"""The nodes of all types, numbered type after type."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.labels import Targets
from dgtp_launch.data.typed.sets import NodeSet
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError


def width_of(nodes: NodeSet) -> int:
    return 0 if nodes.features is None else nodes.features.shape[1]


def sets_as_trained(sets: Sequence[NodeSet], trained: GraphTypes) -> list[NodeSet]:
    """In the model's order. A type that the graph lacks has no nodes."""
    given, known = {each.name: each for each in sets if len(each.ids)}, [t.name for t in trained.node_types]
    if unknown := [name for name in given if name not in known]:
        raise InputError(
            f"The model was not trained on the node type {unknown[0]}. Leave it out, or train again. "
            f"It knows: {names.listed(known, 50)}."
        )
    ordered = []
    for each in trained.node_types:
        none = NodeSet(each.name, np.empty(0, np.int64), np.empty((0, each.feature_width), np.float32))
        ordered.append(replace(given.get(each.name, none), targets=None, splits={}))
        if width_of(ordered[-1]) != each.feature_width:
            raise InputError(
                f"The model was trained with {each.feature_width:,} features for each {each.name}, and this "
                f"graph has {width_of(ordered[-1]):,}. Give it the same features as in training."
            )
    return ordered


def joined_ids(sets: Sequence[NodeSet]) -> tuple[np.ndarray, list[bool]]:
    """One array, and which types' integers became text in it."""
    present = [each.ids for each in sets if len(each.ids)]
    if all(ids.dtype.kind in "iu" and int(ids.max()) < 2**63 for ids in present):
        return np.concatenate([ids.astype(np.int64) for ids in present]), [False] * len(sets)

    def text(ids: np.ndarray) -> np.ndarray:
        if ids.dtype.kind not in "iu":
            return ids.astype(str, copy=False)
        return ids.astype(f"U{max(len(str(ids.min())), len(str(ids.max())))}")

    return np.concatenate([text(ids) for ids in present]), [each.ids.dtype.kind in "iu" for each in sets]


def features_of(sets: Sequence[NodeSet]) -> list[np.ndarray]:
    """In one dtype: the narrowest that holds them all, or else float32."""
    present = [each.features.dtype for each in sets if each.features is not None and each.features.size]
    dtype = np.result_type(*present) if present else np.dtype(np.float32)
    dtype = np.dtype(np.float32) if dtype == np.float64 else dtype
    return [
        np.empty((len(each.ids), 0), dtype) if each.features is None else np.asarray(each.features, dtype)
        for each in sets
    ]


def spread(targets: Targets, first: int, nodes: int) -> Targets:
    """One type's labels among all nodes. The others have none."""
    own = targets.labels
    none = np.nan if own.dtype.kind == "f" else -1 if own.ndim == 1 else 0
    labels = np.full((nodes, *own.shape[1:]), none, own.dtype)
    labels[first : first + len(own)] = own
    return replace(targets, labels=labels)
