"""How likely each node is to be in a worker's batch, propagated hop by hop as in SALIENT++.

The time is linear in the graph, and the memory is a few values per node however many workers there are.
"""

from collections.abc import Callable, Sequence

import numpy as np

_LEAST_EDGES_PER_PASS = 1 << 22


def likelihood_of_nodes(
    array: Callable[[str], np.ndarray],
    boundaries: Sequence[int],
    seeds: np.ndarray,
    seeds_per_batch: int,
    fanouts: Sequence[int],
) -> np.ndarray:
    """`array` reads the partition. A node that is in `seeds` twice is twice as likely a seed."""
    log_missed = np.bincount(seeds, minlength=boundaries[-1]).astype(np.float32)
    log_missed *= np.log1p(-min(0.999999, seeds_per_batch / max(len(seeds), 1)))
    for fanout in reversed(fanouts):
        likelihood = -np.expm1(log_missed)
        for part, first in enumerate(boundaries[:-1]):
            indptr, indices = array(f"part{part}/indptr"), array(f"part{part}/indices")
            _add_draws(log_missed, indptr, indices, likelihood[first : boundaries[part + 1]], fanout)
    return -np.expm1(log_missed)


def _add_draws(
    log_missed: np.ndarray, indptr: np.ndarray, indices: np.ndarray, likelihood: np.ndarray, fanout: int
) -> None:
    from scipy.sparse import csc_array  # slow to import, and a cache that holds everything needs no ranking

    # Each pass makes a value for every node, so it takes at least as many edges.
    step = max(len(log_missed), _LEAST_EDGES_PER_PASS)
    cuts = np.searchsorted(indptr, np.arange(step, len(indices), step)).tolist()
    for start, stop in zip([0, *cuts], [*cuts, len(likelihood)], strict=True):
        if not likelihood[start:stop].any():
            continue
        offsets = indptr[start : stop + 1]
        degrees = np.maximum(np.diff(offsets), 1).astype(np.float32)
        drawn = likelihood[start:stop] * (1 if fanout < 0 else np.minimum(1, fanout / degrees))
        neighbours = indices[offsets[0] : offsets[-1]]
        edges = (
            np.ones(len(neighbours), np.float32),
            neighbours,
            (offsets - offsets[0]).astype(neighbours.dtype),
        )
        adjacency = csc_array(edges, shape=(len(log_missed), stop - start))
        log_missed += adjacency @ np.log1p(-np.minimum(drawn, np.float32(0.999999)))
