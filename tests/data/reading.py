"""Reading a file as a run would, and a partition's edges by the user's own ids."""

import numpy as np

from dgtp_launch.data.locate import source_of
from dgtp_launch.data.pipeline import read_graph
from dgtp_launch.spec.data.dataset import DataOptions


def read_file(path, **options):
    data = DataOptions(dataset=str(path), **options)
    return read_graph(source_of(data), data)


def user_pairs(folder, name):
    """The rows of an array of node numbers."""
    return list(map(tuple, np.load(folder / "original_ids.npy")[np.load(folder / f"{name}.npy")].tolist()))


def stored_edges(partition, folder):
    ids, edges = np.load(folder / "original_ids.npy"), set()
    for part, first in enumerate(partition.boundaries[:-1]):
        degrees = np.diff(np.load(folder / f"part{part}/indptr.npy"))
        destinations = np.repeat(ids[first : first + len(degrees)], degrees)
        edges |= set(
            zip(ids[np.load(folder / f"part{part}/indices.npy")].tolist(), destinations.tolist(), strict=True)
        )
    return edges
