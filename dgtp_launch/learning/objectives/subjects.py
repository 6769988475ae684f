"""What a model is asked about: [any] nodes, [any, 2] pairs of them, or [any, 3] pairs with their relation."""

import numpy as np


def nodes_in(subjects: np.ndarray) -> np.ndarray:
    return subjects if subjects.ndim == 1 else subjects[:, :2]


def renumbered(subjects: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`places` has another number for each of `nodes_in(subjects)`."""
    changed = subjects.astype(np.int32)
    nodes_in(changed)[...] = places.reshape(nodes_in(changed).shape)
    return changed
