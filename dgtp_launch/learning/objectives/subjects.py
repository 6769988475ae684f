"""What a model is asked about: [any] nodes, [any, 2] pairs of them, or [any, 3] pairs with their relation."""

import numpy as np

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.types import GraphTypes

SEED_TIMES = "seed_times"


def nodes_in(subjects: np.ndarray) -> np.ndarray:
    return subjects if subjects.ndim == 1 else subjects[:, :2]


def relations_in(pairs: np.ndarray) -> np.ndarray:
    return pairs[:, 2] if pairs.shape[1] > 2 else np.zeros(len(pairs), pairs.dtype)


def renumbered(subjects: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`places` has another number for each of `nodes_in(subjects)`."""
    changed = subjects.astype(np.int32)
    nodes_in(changed)[...] = places.reshape(nodes_in(changed).shape)
    return changed


def instances(subjects: np.ndarray, times: np.ndarray | None) -> tuple[np.ndarray, Arrays]:
    """Each different node, or node at a time; and the subjects in those, with any `SEED_TIMES`."""
    if times is None:
        nodes, places = np.unique(nodes_in(subjects), return_inverse=True)
        return nodes, {"subjects": renumbered(subjects, places)}
    moments, ranks = np.unique(times, return_inverse=True)
    count = max(1, len(moments))
    codes, places = np.unique((nodes_in(subjects).astype(np.int64).T * count + ranks).T, return_inverse=True)
    return codes // count, {"subjects": renumbered(subjects, places), SEED_TIMES: moments[codes % count]}


def named_pairs(pairs: np.ndarray, ids: NodeIds, types: GraphTypes) -> Arrays:
    """In the user's terms. Relations and types are named only where the links to predict differ in them."""
    targets = [types.relations[each] for each in types.target_relations]
    named = {
        "sources": ids.ids(pairs[:, 0], [each.source for each in targets]),
        "destinations": ids.ids(pairs[:, 1], [each.destination for each in targets]),
    }
    if len(targets) > 1:
        named["relations"] = np.array([each.name for each in types.relations])[pairs[:, 2]]
    if len({(each.source, each.destination) for each in targets}) > 1:
        named |= {
            "source_types": ids.type_names(pairs[:, 0]),
            "destination_types": ids.type_names(pairs[:, 1]),
        }
    return named
